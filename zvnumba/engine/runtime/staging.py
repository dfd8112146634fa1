"""Make a store whole or visibly unfinished, and replace nothing before its successor is complete.

A job keeps its lock and state in the store's `.zvnumba` folder. A new store is written in place,
root last. Whatever replaces existing data is written inside that folder and then swapped in by a
recorded plan, which the next job completes if this one is cut short. Each step is on disk before
the next one relies on it.
"""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from zvnumba.errors import StoreError
from zvnumba.store.backends import durable, fence, overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.lock import exclusive

WORK = ".zvnumba"
ROOT = "zarr.json"

_LOCK, _STATE, _PLAN, _NEW, _OLD = "lock", "job.json", "swap.json", "new", "old"
_INTERIM, _DROPPING = "interim.json", f"{_OLD}/dropping"


class Claim:
    """The right to write one store. Made by `claim`.

    `unflushed` is what this process has changed since, the job's `scratch` folder included.
    """

    def __init__(
        self,
        store: Backend,
        confirm: Callable[[], None],
        unflushed: durable.Changes,
        scratch: str | None,
    ) -> None:
        self.store, self.work, self._confirm = store, store.child(WORK), confirm
        self.unflushed, self._scratch = unflushed, scratch
        self.finished: str | None = None
        """The identity of an interrupted job whose swap has now been completed."""
        left, root = overlap.both(store, self.work.children, partial(store.size, ROOT))
        fence.close_gates(self.work, left)
        if _PLAN in left and (plan := _load(self.work, _PLAN)) is not None:
            if self.work.size(_DROPPING) is not None:
                self._drop(plan)
            self._move_in(plan)
            self.finished, root = plan["identity"], store.size(ROOT)
        self.previous = _load(self.work, _STATE) if _STATE in left else None
        self.in_place = root is None
        if self.previous and self.previous["in_place"] and not self.in_place:
            self._tidy()
            self.previous = None
        self.target = store if self.in_place else self.work.child(_NEW)
        self._staged, self._identity = _NEW, ""
        self._untouched = _NEW not in left and not self.previous

    @property
    def attempt(self) -> bytes:
        """Names what has been written since the job last started from nothing."""
        return str((self.previous or {}).get("attempt")).encode()

    def resumes(self, identity: str) -> bool:
        """Say whether the unfinished work here is that of the job `identity`."""
        return bool(self.previous and self.previous["identity"] == identity)

    def name(self, identity: str) -> None:
        """Start a job that keeps no state: one that `adopt`s its target, in a store that exists."""
        self._identity = identity

    def begin(self, identity: str, *, resume: bool) -> None:
        """Start the job `identity`, from nothing unless `resume`."""
        self._identity = identity
        if resume:
            self.target.sweep()
            return
        if self.previous:
            self._save(_STATE, {**self.previous, "identity": None})
        if not self._untouched:
            self._clear()
        self._untouched = False
        attempt = os.urandom(8).hex()
        self.previous = {"identity": identity, "in_place": self.in_place, "attempt": attempt}
        self._save(_STATE, self.previous)

    def abandon(self) -> None:
        """Remove all that the job has written, unless it is being swapped in."""
        if self.work.size(_PLAN) is None:
            self._clear()
            self._tidy()

    def adopt(self, folder: str) -> None:
        """Take this folder in `work` for the target of a store that exists."""
        self._staged, self.target = folder, self.work.child(folder)

    def publish(self, root: bytes) -> None:
        """Make the target, with this root, the whole store."""
        if self.in_place:
            self.swap(root, [], [])
        else:
            self.swap(root, _contents(self.store), [k for k in self.target.children() if k != ROOT])

    def swap(
        self, root: bytes, drop: Sequence[str], move: Sequence[str], interim: bytes | None = None
    ) -> None:
        """Remove the keys `drop`, move in the target's keys `move`, then write `root`.

        Meanwhile the store has the root `interim`, or none.
        """
        # With nothing to remove, the old root can stand in for the interim one.
        drops = not self.in_place and (bool(drop) or interim is None)
        # All is written beforehand, so that a full disk cannot stop the swap half way.
        with overlap.Writes(self.work) as writes:
            writes.put(ROOT, root, atomic=True)
            if drops and interim:
                writes.put(_INTERIM, interim, atomic=True)
            if drops:
                writes.put(_DROPPING, b"", atomic=True)
            writes.start(self._flush)
            writes.start(self._confirm)
        plan = {
            "identity": self._identity,
            "interim": bool(interim),
            "drop": list(drop),
            "move": list(move),
            "from": self._staged,
        }
        self._save(_PLAN, plan)
        if drops:
            self._drop(plan)
        self._move_in(plan)

    def _drop(self, plan: dict[str, Any]) -> None:
        store = self.store
        if plan["interim"]:
            store.move(f"{WORK}/{_INTERIM}", ROOT)
        else:
            store.delete_key(ROOT)
        self._flush()

        def drop(number: int) -> None:
            key = plan["drop"][number]
            if store.is_local:  # One rename, so that no half of it is ever seen.
                store.move(key, f"{WORK}/{_OLD}/{number}")
            else:
                store.delete_key(f"{key}/{ROOT}")
                store.delete(key)

        overlap.gather(store, drop, range(len(plan["drop"])))
        self._flush()
        self.work.delete_key(_DROPPING)
        self._flush()

    def _move_in(self, plan: dict[str, Any]) -> None:
        store, staged = self.store, f"{WORK}/{plan.get('from', _NEW)}"
        overlap.gather(store, lambda key: store.move(f"{staged}/{key}", key), plan["move"])
        self._flush()
        store.move(f"{WORK}/{ROOT}", ROOT)
        self._flush()
        self._tidy()

    def _flush(self) -> None:
        if self.store.is_local:
            self.unflushed.flush(but=self._scratch)

    def _clear(self) -> None:
        self.work.delete(_NEW)
        if self.in_place and self.previous:
            for name in (ROOT, *_contents(self.store)):
                self.store.delete(name)

    def _tidy(self) -> None:
        names = set(self.work.children())
        overlap.gather(self.work, self.work.delete, sorted(names - {_LOCK, _PLAN}))
        if _PLAN in names:
            self.work.delete_key(_PLAN)
        self.work.sweep()

    def _save(self, key: str, state: dict[str, Any]) -> None:
        self.work.put_durably(key, json.dumps(state).encode())
        self._flush()


def check_replaceable(store: Backend, overwrite: bool) -> None:
    """Refuse an output that holds anything but our own unfinished work or, if asked, a store."""
    _check_folder(store)
    root, contents = overlap.both(store, partial(store.get, ROOT), partial(_contents, store))
    if root is None:
        work = store.child(WORK)
        if not contents or _load(work, _PLAN) or (_load(work, _STATE) or {}).get("in_place"):
            return
    if not _is_store(root):
        raise _not_a_store(store)
    if not overwrite:
        raise StoreError(f"{store.url} exists already. Give --overwrite to replace it.")


def is_swapping(store: Backend) -> bool:
    """Say whether a job was cut short in its swap, which the next claim will complete."""
    return store.size(f"{WORK}/{_PLAN}") is not None


@contextmanager
def claim(store: Backend, scratch: Backend | None = None) -> Iterator[Claim]:
    """Lock `store`, which need not exist. Publishing does not wait for what lies in `scratch`."""
    but = scratch.url if scratch and scratch.is_local else None
    _check_folder(store)
    try:
        with (
            exclusive(store, f"{WORK}/{_LOCK}") as confirm,
            durable.recording(store.url if store.is_local else None) as unflushed,
            durable.flushing_ahead(unflushed, but),
        ):
            yield Claim(store, confirm, unflushed, but)
    finally:
        if store.is_local:
            with suppress(OSError):
                os.rmdir(store.child(WORK).url)


def _contents(store: Backend) -> list[str]:
    return [name for name in store.children() if name not in (WORK, ROOT)]


def _load(work: Backend, key: str) -> dict[str, Any] | None:
    data = work.get(key)
    try:
        state: dict[str, Any] | None = None if data is None else json.loads(data)
        plan = state or {}
        keys = [*(plan.get("drop") or ()), *plan.get("move", ()), plan.get("from", _NEW)]
        if any(not key.strip("/") or ".." in key.replace("\\", "/").split("/") for key in keys):
            raise ValueError("it names a path outside the store")
    except (ValueError, AttributeError, TypeError) as error:
        raise StoreError(f"{work.url}/{key} is damaged: {error}.") from None
    return state


def _check_folder(store: Backend) -> None:
    if store.is_local and os.path.lexists(store.url) and not os.path.isdir(store.url):
        raise _not_a_store(store)


def _is_store(root: bytes | None) -> bool:
    try:
        return "zarr_vectors" in json.loads(root or b"")["attributes"]
    except (ValueError, KeyError, TypeError):
        return False


def _not_a_store(store: Backend) -> StoreError:
    return StoreError(
        f"{store.url} exists and is not a Zarr Vectors store, so not even --overwrite replaces "
        "it. Choose another output."
    )

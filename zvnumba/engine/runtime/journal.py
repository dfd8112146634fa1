"""The record of finished tasks, from which an interrupted job resumes.

Entries are appended as tasks end, each with the seal of the one before. So nothing that follows a
torn or lost entry is believed: a later task may have undone an earlier one's writes. A machine
that fails loses the writes it had not flushed, so after a restart only the entries from before
the last flush are believed.
"""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import psutil

from zvnumba import scratch
from zvnumba.errors import ZVError
from zvnumba.scratch import storable
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.durable import Changes
from zvnumba.tasks import TaskId

_UPLOAD_SECONDS = 2.0
_FLUSH_SECONDS = 120.0
_BOOT_DRIFT_SECONDS = 10
"""The boot time moves a little when the clock is adjusted."""


@storable
@dataclass(frozen=True)
class Finished:
    stage: str
    number: int
    result: Any


@storable
@dataclass(frozen=True)
class Started:
    """A run began, on a machine that had booted at this time."""

    boot_time: float


@storable
@dataclass(frozen=True)
class Flushed:
    """What the first `entries` entries stand for is on disk."""

    entries: int


Entry = Finished | Started | Flushed


class Journal:
    """Used by the driver alone, but for `wrote`."""

    def __init__(self, folder: Backend, cached: Sequence[Backend]) -> None:
        """`cached` are the places to which the job writes through this machine's file cache."""
        self._folder, self.on_disk = folder, bool(cached)
        self._pending: list[bytes] = []
        self._uploaded = self._flush_began = time.monotonic()
        self._changes, self._changing = Changes(), threading.Lock()
        self._flusher: threading.Thread | None = None
        self._flushed: Flushed | None = None
        self._believed: list[Entry] = []
        self._last_seal = ""
        segments = [name for name in folder.children() if name.isdecimal()]
        # A fresh segment for each run, so that nothing is appended behind a torn entry.
        self._segment = 1 + max(map(int, segments), default=0)
        for segment in segments:
            self._read(folder.get(segment) or b"")
        self._append(Started(psutil.boot_time()))
        # Which files an earlier run left unflushed is not known.
        self._inherited = cached if segments else ()
        self.results = {
            TaskId(entry.stage, entry.number): entry.result
            for entry in self._believed
            if isinstance(entry, Finished)
        }
        """What earlier runs finished."""

    def wrote(self, changes: Changes) -> None:
        """Hear, in any thread, of the files of a task that is about to be recorded."""
        with self._changing:
            self._changes.update(changes)

    def record(self, task: TaskId, result: Any) -> None:
        self._append(Finished(task.stage, task.number, result))
        if self._flusher and not self._flusher.is_alive():
            if self._flushed:
                self._append(self._flushed)
            self._flusher = self._flushed = None
        now = time.monotonic()
        if self.on_disk and not self._flusher and now - self._flush_began > _FLUSH_SECONDS:
            self._flush_began = now
            self._start_flush()
        if self._folder.is_local or now - self._uploaded > _UPLOAD_SECONDS:
            self.save()

    def save(self) -> None:
        """Write out the entries that are still buffered."""
        data, self._pending = b"".join(self._pending), []
        if data and self._folder.is_local:
            self._folder.append(f"{self._segment:08d}", data)
        elif data:
            self._folder.put(f"{self._segment:08d}", data)
            self._segment += 1
        self._uploaded = time.monotonic()

    def _start_flush(self) -> None:
        with self._changing:
            changes, self._changes = self._changes, Changes()
        mark = Flushed(len(self._believed))

        def flush() -> None:
            try:
                for place in self._inherited:
                    place.flush()
                changes.flush()
            except ZVError:  # No mark is left, so the work would be done again after a restart.
                self.wrote(changes)
            else:
                self._flushed, self._inherited = mark, ()

        self._flusher = threading.Thread(target=flush, daemon=True)
        self._flusher.start()

    def _append(self, entry: Entry) -> None:
        sealed = scratch.seal((self._last_seal, entry))
        self._pending.append(sealed)
        self._believe(entry, sealed)

    def _read(self, data: bytes) -> None:
        at = 0
        while size := scratch.sealed_size(data[at : at + scratch.SEAL_BYTES]):
            sealed = data[at : at + size]
            found = scratch.unseal(sealed)
            if found is None or found[0] != self._last_seal:
                return
            self._believe(found[1], sealed)
            at += size

    def _believe(self, entry: Entry, sealed: bytes) -> None:
        self._last_seal = sealed[: scratch.SEAL_BYTES].hex()
        if isinstance(entry, Started) and self.on_disk and self._restarted(entry):
            marks = [each.entries for each in self._believed if isinstance(each, Flushed)]
            # Later marks go too, so what is kept is marked again.
            del self._believed[max(marks, default=0) :]
            self._believed.append(Flushed(len(self._believed)))
        self._believed.append(entry)

    def _restarted(self, now: Started) -> bool:
        boots = [entry.boot_time for entry in self._believed if isinstance(entry, Started)]
        return bool(boots) and abs(boots[-1] - now.boot_time) > _BOOT_DRIFT_SECONDS

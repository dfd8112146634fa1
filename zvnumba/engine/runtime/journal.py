"""The record of finished tasks, from which an interrupted job resumes.

Entries are appended as tasks end, each with the seal of the one before. So nothing that follows a
torn or lost entry is believed: a later task may have undone an earlier one's writes. A machine
that fails loses the writes it had not flushed, so after a restart only the entries from before
the last flush are believed.
"""

import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import psutil

from zvnumba import scratch
from zvnumba.errors import ZVError
from zvnumba.scratch import storable
from zvnumba.store.backends import durable, overlap
from zvnumba.store.backends.backend import Backend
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
    host: str = ""


@storable
@dataclass(frozen=True)
class Flushed:
    """What the first `entries` entries stand for is on disk."""

    entries: int


Entry = Finished | Started | Flushed


class Journal:
    """Used by the driver alone."""

    def __init__(
        self, folder: Backend, unflushed: durable.Changes | None, *, on_cluster: bool = False
    ) -> None:
        """`unflushed` is what this process changes, if the store is written through a file cache.

        A cluster's tasks flush their own files. Little is then left, so every entry is flushed.
        """
        self._folder, self._unflushed, self._on_cluster = folder, unflushed, on_cluster
        self._pending: list[bytes] = []
        self._uploaded = self._flush_began = time.monotonic()
        self._flusher: threading.Thread | None = None
        self._flushed: Flushed | None = None
        self._believed: list[Entry] = []
        self._last_seal = ""
        segments = [name for name in folder.children() if name.isdecimal()]
        # A fresh segment for each run, so that nothing is appended behind a torn entry.
        self._segment = 1 + max(map(int, segments), default=0)
        for data in overlap.in_order(folder, folder.get, segments):
            self._read(data or b"")
        self._append(Started(psutil.boot_time(), socket.gethostname()))
        self.results = {
            TaskId(entry.stage, entry.number): entry.result
            for entry in self._believed
            if isinstance(entry, Finished)
        }
        """What earlier runs finished."""
        since = self._believed[self._flushed_entries() :]
        self.inherits_unflushed = any(isinstance(entry, Finished) for entry in since)
        """Whether some of that may be in this machine's file cache alone."""

    def record(self, task: TaskId, result: Any) -> None:
        self._append(Finished(task.stage, task.number, result))
        if self._unflushed is not None and self._on_cluster:
            self._unflushed.flush()
            self._append(Flushed(len(self._believed)))
        elif self._unflushed is not None:
            self._flush_now_and_then(self._unflushed)
        if self._folder.is_local or time.monotonic() - self._uploaded > _UPLOAD_SECONDS:
            self.save()

    def save(self) -> None:
        """Write out the entries that are still buffered."""
        data, self._pending = b"".join(self._pending), []
        if data and self._folder.is_local:
            with durable.recording():  # A lost entry only costs work, so none is flushed.
                self._folder.append(f"{self._segment:08d}", data)
        elif data:
            self._folder.put(f"{self._segment:08d}", data)
            self._segment += 1
        self._uploaded = time.monotonic()

    def _flush_now_and_then(self, unflushed: durable.Changes) -> None:
        if self._flusher and not self._flusher.is_alive():
            if self._flushed:
                self._append(self._flushed)
            self._flusher = self._flushed = None
        if self._flusher or time.monotonic() - self._flush_began <= _FLUSH_SECONDS:
            return
        mark = Flushed(len(self._believed))

        def flush() -> None:
            with suppress(ZVError):  # No mark is left, and publishing fails with the same error.
                unflushed.flush()
                self._flushed = mark

        self._flush_began = time.monotonic()
        self._flusher = threading.Thread(target=flush, name="zvnumba-flush", daemon=True)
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
        if isinstance(entry, Started) and self._unflushed and self._other_cache(entry):
            # Later marks go too, so what is kept is marked again.
            del self._believed[self._flushed_entries() :]
            self._believed.append(Flushed(len(self._believed)))
        self._believed.append(entry)

    def _flushed_entries(self) -> int:
        marks = (entry.entries for entry in self._believed if isinstance(entry, Flushed))
        return max(marks, default=0)

    def _other_cache(self, now: Started) -> bool:
        """Say whether the run before was on another machine, or on this one before a restart."""
        runs = [entry for entry in self._believed if isinstance(entry, Started)]
        if not runs:
            return False
        restarted = abs(runs[-1].boot_time - now.boot_time) > _BOOT_DRIFT_SECONDS
        return restarted or runs[-1].host != now.host

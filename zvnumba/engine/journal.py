"""The record of finished tasks, from which an interrupted job resumes.

Entries are appended as tasks end. Each checksum goes on from the one before, so nothing that
follows a torn or lost entry is believed: a later task may have undone an earlier one's writes.
A machine that fails loses the writes it had not flushed, so after a restart only the entries
from before the last flush are believed.
"""

import os
import struct
import threading
import time
import zlib

import numpy as np
import psutil

from zvnumba.engine import tables
from zvnumba.engine.tables import Table
from zvnumba.store.backends.backend import Backend

_HEAD = struct.Struct("<QII")  # Bytes of the table, bytes of the name, checksum of both.
_UPLOAD_SECONDS = 2.0
_SYNC_SECONDS = 120.0
_BOOT, _SYNCED = "~boot", "~synced"


class Journal:
    """Results by name. Used by the driver alone."""

    def __init__(self, folder: Backend, on_disk: bool) -> None:
        """`on_disk` says that the job writes through this machine's file cache."""
        self._folder, self._on_disk = folder, on_disk and hasattr(os, "sync")
        self._pending: list[bytes] = []
        self._uploaded = self._sync_began = time.monotonic()
        self._synced: list[int] = []
        self._checksum = 0
        segments = [name for name in folder.children() if name.isdecimal()]
        # A fresh segment for each run, so that nothing is appended behind a torn entry.
        self._segment = 1 + max(map(int, segments), default=0)
        self._log: list[tuple[str, Table]] = []
        for segment in segments:
            self._read(folder.get(segment) or b"")
        boot = {"time": np.array([psutil.boot_time()])}
        self._note(_BOOT, boot)
        self.entries = {name: table for name, table in self._log if not name.startswith("~")}
        self._queue(_BOOT, boot)

    def record(self, name: str, table: Table) -> None:
        """Note that the work `name` is done, with this result."""
        self.entries[name] = table
        self._note(name, table)
        self._queue(name, table)
        if self._synced:
            mark = {"entries": np.array([self._synced.pop()])}
            self._note(_SYNCED, mark)
            self._queue(_SYNCED, mark)
        now = time.monotonic()
        if self._on_disk and now - self._sync_began > _SYNC_SECONDS:
            self._sync_began = now
            threading.Thread(target=self._sync, args=(len(self._log),), daemon=True).start()
        if self._folder.is_local or now - self._uploaded > _UPLOAD_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Write out what is still buffered."""
        data, self._pending = b"".join(self._pending), []
        if data and self._folder.is_local:
            self._folder.append(f"{self._segment:08d}", data)
        elif data:
            self._folder.put(f"{self._segment:08d}", data)
            self._segment += 1
        self._uploaded = time.monotonic()

    def _sync(self, entries: int) -> None:
        os.sync()
        self._synced.append(entries)

    def _queue(self, name: str, table: Table) -> None:
        label = name.encode() + b" " * (-len(name.encode()) % 8)
        body = label + np.concatenate(tables.pack(table)).tobytes()
        self._checksum = zlib.crc32(body, self._checksum)
        self._pending += [_HEAD.pack(len(body) - len(label), len(label), self._checksum), body]

    def _read(self, data: bytes) -> None:
        at = 0
        while at + _HEAD.size <= len(data):
            size, label, checksum = _HEAD.unpack_from(data, at)
            body = data[at + _HEAD.size : at + _HEAD.size + label + size]
            whole = size and len(body) == label + size
            if not whole or zlib.crc32(body, self._checksum) != checksum:
                return
            self._checksum = checksum
            table = tables.unpack(np.frombuffer(body, np.uint8)[label:].copy())
            self._note(body[:label].decode().rstrip(), table)
            at += _HEAD.size + len(body)

    def _note(self, name: str, table: Table) -> None:
        if name == _BOOT and self._on_disk and self._restarted(table["time"][0]):
            marks = [int(mark["entries"][0]) for label, mark in self._log if label == _SYNCED]
            # Later marks go too, so what is kept is marked again.
            del self._log[max(marks, default=0) :]
            self._log.append((_SYNCED, {"entries": np.array([len(self._log)])}))
        self._log.append((name, table))

    def _restarted(self, boot: float) -> bool:
        boots = [table["time"][0] for name, table in self._log if name == _BOOT]
        # The boot time moves a little when the clock is adjusted.
        return bool(boots) and abs(boots[-1] - boot) > 10

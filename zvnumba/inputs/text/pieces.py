"""Stretches of a file that workers read side by side, and copies of files that allow none."""

from dataclasses import dataclass
from functools import partial

from zvnumba.errors import StoreError
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.staged import folder
from zvnumba.inputs.tables.table import file_stamp
from zvnumba.inputs.text.decode import TextFile
from zvnumba.inputs.text.rows import MAX_LINE
from zvnumba.store.backends.backend import Backend

_PEEK_BYTES = 1 << 12
_COPY_BYTES = 1 << 22


@dataclass(frozen=True)
class Piece:
    """The lines of a file that start in `[start, stop)`; byte `first` starts a line."""

    backend: Backend
    key: str
    first: int
    start: int
    stop: int

    def load(self) -> bytes:
        start = self.start if self.start == self.first else self._line_start(self.start)
        length = self._line_start(self.stop) - start
        data = self.backend.get(self.key, start, length) if length > 0 else b""
        if data is None:
            raise StoreError(f"{self.backend.url}/{self.key} has gone. Run the command again.")
        return data if data.endswith(b"\n") or not data else data + b"\n"

    def _line_start(self, at: int) -> int:
        """Give up past the line limit: the piece before then holds a line that is too long."""
        for length in (_PEEK_BYTES, MAX_LINE + 2):
            data = self.backend.get(self.key, at - 1, length) or b""
            if b"\n" in data or len(data) < length:
                break
        return at + data.find(b"\n") if b"\n" in data else at - 1 + len(data)


def plain_copy(file: TextFile, context: Context) -> str:
    """Write a file's stream, unzipped and decoded, to scratch; return its key there."""
    key = f"{folder(file_stamp(file.backend, file.key))}/plain"
    context.map(f"Unpacking {file.name}", partial(_copy, context.scratch, key), [file])
    return key


def _copy(scratch: Backend, key: str, file: TextFile) -> None:
    scratch.put_parts(key, file.stream(_COPY_BYTES))

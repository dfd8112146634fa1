"""The lines of a large text file by number, for formats whose headers say how many follow.

One parallel pass counts the lines of each piece. Blank lines and `#` comments do not count.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from zvnumba.inputs.source import Context
from zvnumba.inputs.text.decode import TextFile
from zvnumba.inputs.text.pieces import Piece, plain_copy
from zvnumba.inputs.text.words import Words, split_block

_PIECE_BYTES = 1 << 22


@dataclass(frozen=True)
class Run:
    """Lines `[start, stop)` of a piece, which begins on line `line` of the file `name`."""

    piece: Piece
    name: str
    comma: bytes
    line: int = 1
    start: int = 0
    stop: int = 0

    def load(self) -> tuple[Words, np.ndarray]:
        """Return the words of the piece, and which of its lines are this run's."""
        return self.split()[0], np.arange(self.start, self.stop)

    def split(self) -> tuple[Words, int]:
        return split_block(self.piece.load().replace(b",", self.comma), self.name, self.line)


class Lines:
    """The `count` lines of `file`, in which every comma is read as `comma`."""

    def __init__(self, file: TextFile, context: Context, comma: bytes) -> None:
        backend, key, first = file.backend, file.key, file.mark
        if not file.addressable:
            backend, key, first = context.scratch, plain_copy(file, context), 0
        size = backend.size(key) or 0
        self._pieces = [
            Piece(backend, key, first, start, min(start + _PIECE_BYTES, size))
            for start in range(first, size, _PIECE_BYTES)
        ]
        self._name, self._comma = file.name, comma
        count = partial(_count, file.name, comma)
        counts = context.map(f"Indexing {file.name}", count, self._pieces)
        self._starts, self._numbers = np.cumsum([(0, 1), *counts], axis=0).T
        self.count = int(self._starts[-1])

    def runs(self, start: int, stop: int) -> Iterator[Run]:
        """Yield lines `[start, stop)`, which must be there, piece by piece."""
        while start < stop:
            at = int(np.searchsorted(self._starts, start, "right")) - 1
            first, until = int(self._starts[at]), min(stop, int(self._starts[at + 1]))
            line = int(self._numbers[at])
            yield Run(self._pieces[at], self._name, self._comma, line, start - first, until - first)
            start = until

    def each(self, start: int, stop: int) -> Iterator[tuple[Words, int]]:
        """Yield a few lines one by one, each as a line of some words."""
        for run in self.runs(start, stop):
            words, lines = run.load()
            yield from ((words, line) for line in lines.tolist())


def _count(name: str, comma: bytes, piece: Piece) -> tuple[int, int]:
    words, ends = Run(piece, name, comma).split()
    return len(words.firsts), ends

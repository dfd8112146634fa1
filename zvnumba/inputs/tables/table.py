"""Named columns that can be read by range: what every tabular input becomes first."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import Column
from zvnumba.inputs.tables.meaning import Meaning
from zvnumba.inputs.tables.values import Encoder, Profile, Text, Values, column_for
from zvnumba.store.backends.backend import Backend

MAX_COLUMNS = 10_000
SPREAD = 16
"""With fewer breaks than this, the rows at them are a poor sample of a table."""

Block = dict[str, Values]
"""The same rows of several columns."""


class Part(ABC):
    """Consecutive rows of a table. Picklable, and safe to read from many threads."""

    rows: int
    cheap: bool = True
    """Any range costs no more than copying it."""
    lasting: bool = False
    """Blocks stay valid after this thread's next read."""
    lazy: bool = False
    """Reading computes a Dask graph."""

    @abstractmethod
    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        """Yield rows `[start, stop)` in order; a block holds until the next is asked for."""

    def breaks(self) -> Sequence[int] | None:
        """Return the rows at which a read starts cheaply; None if any row does."""
        return None


def file_stamp(backend: Backend, key: str) -> str:
    """Return text that changes when the file does."""
    return f"{backend.url}/{key} {backend.stamp(key)}"


def numbered_row(row: int) -> str:
    return f"row {row}"


@dataclass
class Table:
    """`profiles` describe all rows of each column, in the table's order.

    The `spelled` columns were parsed from bare text, so in them `true` and `false` are booleans.
    """

    name: str
    profiles: dict[str, Profile]
    parts: Sequence[Part]
    fingerprint: Callable[[], str]
    locate: Callable[[int], str] = numbered_row
    spelled: Collection[str] = ()
    crs: dict[str, Any] | None = None
    meanings: Mapping[str, Meaning] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.profiles)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each part, then the row count."""
        return np.cumsum([0, *(part.rows for part in self.parts)])

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def describe(self, name: str) -> Column:
        """Return the column that holds all values of `name`."""
        profile = self.profiles[name]
        bare_words = profile.words and not profile.gaps and name in self.spelled
        if bare_words and all(word.casefold() in ("true", "false") for word in profile.words):
            return Column(name, np.dtype(bool), label=True)
        column, meaning = column_for(name, profile), self.meanings.get(name, Meaning())
        return replace(column, label=True if meaning.label else column.label, ticks=meaning.ticks)

    def spans(self, start: int, stop: int) -> Iterator[tuple[Part, int, int]]:
        """Yield each part that has rows in `[start, stop)`, and the range of its own rows."""
        while start < stop:
            index = int(np.searchsorted(self.starts, start, "right")) - 1
            first, until = int(self.starts[index]), min(stop, int(self.starts[index + 1]))
            yield self.parts[index], start - first, until - first
            start = until

    def blocks(self, start: int, stop: int, names: Sequence[str]) -> Iterator[tuple[slice, Block]]:
        """Yield the blocks of rows `[start, stop)`, each with its place in that range."""
        done = expected = 0
        for part, low, high in self.spans(start, stop):
            for block in part.read(low, high, names):
                rows = len(block[names[0]])
                yield slice(done, done + rows), block
                done += rows
            expected += high - low
            if done != expected:
                raise InputError(f"{self.name} has changed, or has fewer rows than it declares.")

    def codes(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Return a column, or some of its rows, as `describe` says it is stored."""
        column, stop = self.describe(name), self.count if stop is None else min(stop, self.count)
        out, encoder = np.empty((stop - start, *column.shape), column.dtype), Encoder(column)
        for rows, block in self.blocks(start, stop, [name]):
            encoder.fill(out[rows], block[name])
        return out

    def column(self, name: str) -> np.ndarray:
        """Return a whole column; text as str, with "" where it is absent."""
        categories, codes = self.describe(name).categories, self.codes(name)
        return codes if categories is None else Text(codes, categories).strings()


def unique_names(given: Sequence[object], name: str, note: Callable[[str], None]) -> list[str]:
    """Return a distinct name for each column: `column_3` if unnamed, `a_2` for a second `a`."""
    if len(given) > MAX_COLUMNS:
        raise InputError(f"{name} has {len(given):,} columns; the limit is {MAX_COLUMNS:,}.")
    texts = [" ".join(str(entry).split()) for entry in given]
    reserved, names = set(texts), dict[str, None]()
    for number, text in enumerate(texts, 1):
        stem = chosen = text or f"column_{number}"
        copy = 1
        while chosen in names or (chosen != text and chosen in reserved):
            copy += 1
            chosen = f"{stem}_{copy}"
        if text and chosen != text:
            note(f"{name}: two columns are named {text!r}; column {number} is now {chosen!r}.")
        names[chosen] = None
    return list(names)

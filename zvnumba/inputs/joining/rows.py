"""Some ranges of a source's rows, as a source of their own."""

from collections.abc import Iterator

import numpy as np

from zvnumba.format.ragged import offsets_of
from zvnumba.inputs.source import Source
from zvnumba.model import Batch


class Rows(Source):
    """The plain points `starts[r]:stops[r]` of `source`, range after range."""

    def __init__(self, source: Source, name: str, starts: np.ndarray, stops: np.ndarray) -> None:
        apart = starts[1:] != stops[:-1]
        starts, stops = starts[np.append(True, apart)], stops[np.append(apart, True)]
        self._source, self._starts, self._offsets = source, starts, offsets_of(stops - starts)
        self.name, self.schema, self.count = name, source.schema, int(self._offsets[-1])
        self.lazy, self.resolution = source.lazy, source.resolution

    def read(self, start: int, stop: int) -> Batch:
        batches = [self._source.read(*span) for span in self._spans(start, stop)]
        if len(batches) <= 1:
            return batches[0] if batches else self._source.read(0, 0)
        names = batches[0].attributes
        return Batch(
            np.concatenate([batch.positions for batch in batches]),
            {name: np.concatenate([batch.attributes[name] for batch in batches]) for name in names},
        )

    def breaks(self) -> np.ndarray | None:
        rows = self._source.breaks()
        if rows is None:
            return None
        ranges = (np.searchsorted(self._starts, rows, "right") - 1).clip(min=0)
        own = rows - self._starts[ranges] + self._offsets[ranges]
        inside = (own >= self._offsets[ranges]) & (own < self._offsets[ranges + 1])
        return np.union1d(own[inside], self._offsets[:-1])

    def fingerprint(self) -> str:
        return self._source.fingerprint()

    def locate(self, row: int) -> str:
        return self._source.locate(next(self._spans(row, row + 1))[0])

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield the ranges of the source that hold the rows `[start, stop)`."""
        while start < min(stop, self.count):
            number = int(np.searchsorted(self._offsets, start, "right")) - 1
            shift = int(self._starts[number] - self._offsets[number])
            until = min(stop, int(self._offsets[number + 1]))
            yield start + shift, until + shift
            start = until

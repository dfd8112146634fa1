"""Fixed-size binary records in a file, as a table: the rows of NPY, binary PLY and scratch."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from zvnumba.buffers import reuse
from zvnumba.errors import InputError, ZVError
from zvnumba.inputs.tables.meaning import meaning_of
from zvnumba.inputs.tables.table import Block, Part, Table, file_stamp
from zvnumba.inputs.tables.values import Profile, Values, as_values, merged, profile_of
from zvnumba.store.backends.backend import Backend

BLOCK_BYTES = 1 << 20
_COSTLY_BLOCK_BYTES = 1 << 24
"""Where each block costs a request, or the translation of many words."""

MIN_BLOCK_ROWS = 256


class Place(NamedTuple):
    """A column's type (with its row shape), its first byte, and the bytes between its rows."""

    dtype: np.dtype[Any]
    first: int
    stride: int

    def end(self, rows: int) -> int:
        """Return the byte after the column's value in the last of `rows` rows."""
        return self.first + (rows - 1) * self.stride + self.dtype.itemsize


class RecordPart(Part):
    def __init__(
        self, backend: Backend, key: str, name: str, rows: int, places: Mapping[str, Place]
    ) -> None:
        self.rows, self.cheap, self.places = rows, backend.is_local, places
        self.backend, self.key, self.name = backend, key, name

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        for views in self.views(start, stop, {name: self.places[name] for name in names}):
            yield {name: self.values(name, view) for name, view in views.items()}

    def values(self, name: str, view: np.ndarray) -> Values:
        """Return what some stored rows of a column stand for."""
        return as_values(view, f"{self.name}: {name!r}")

    def views(
        self, start: int, stop: int, places: Mapping[str, Place]
    ) -> Iterator[dict[str, np.ndarray]]:
        """Yield what is stored at `places`, in blocks that fit the cache and are then reused."""
        groups = _interleaved(places)
        size = BLOCK_BYTES if self.cheap else _COSTLY_BLOCK_BYTES
        step = max(size // sum(places[names[0]].stride for names in groups), MIN_BLOCK_ROWS)
        for row in range(start, stop, step):
            rows, views = min(step, stop - row), {}
            for index, names in enumerate(groups):
                _, low, stride = places[names[0]]
                raw = reuse(f"records {index}", places[names[-1]].end(rows) - low, np.uint8)
                self.load(raw, low + row * stride)
                for name in names:
                    place = places[name]
                    views[name] = strided(raw, rows, place._replace(first=place.first - low))
            yield views

    def load(self, out: np.ndarray, start: int) -> None:
        """Fill the uint8 array `out` from byte `start` of the file."""
        if len(out) and self.backend.read_into(self.key, start, out) != len(out):
            raise self.cut_short()

    def cut_short(self) -> ZVError:
        return InputError(f"{self.name} was cut short while it was being read.")


def _interleaved(places: Mapping[str, Place]) -> list[list[str]]:
    """Group the columns that share records. Each column of a column-major array stands alone."""
    groups: list[list[str]] = []
    record_end = 0
    for name in sorted(places, key=lambda name: places[name].first):
        if places[name].first >= record_end:
            groups.append([])
            record_end = places[name].first + places[name].stride
        groups[-1].append(name)
    return groups


def strided(memory: np.ndarray, rows: int, place: Place) -> np.ndarray:
    """View one column of the records in the uint8 array `memory`."""
    dtype, first, stride = place
    strides = (stride, *(dtype.base.itemsize for _ in dtype.shape))
    return np.ndarray((rows, *dtype.shape), dtype.base, memory, first, strides)


def record_table(
    backend: Backend,
    key: str,
    name: str,
    rows: int,
    places: Mapping[str, Place],
    locate: Callable[[int], str],
) -> Table:
    """Return the table of `rows` records, having checked that the file holds them all."""
    size = backend.size(key) or 0
    end = max(place.end(rows) for place in places.values())
    if rows and size < end:
        raise InputError(
            f"{name} is truncated: its {rows:,} rows need {end:,} bytes, but it has {size:,}."
        )
    part = RecordPart(backend, key, name, rows, places)
    profiles = {}
    for column, (dtype, _, _) in places.items():
        what = f"{name}: {column!r}"
        if len(dtype.shape) > 1 or not dtype.itemsize:
            raise InputError(f"{what} has rows of shape {dtype.shape}, which a store cannot hold.")
        if not rows or (dtype.base.kind in "biuf" and dtype.base.itemsize <= 8):
            profiles[column] = Profile(dtype.base.newbyteorder("<"), dtype.shape)
        else:
            blocks = part.read(0, rows, [column])
            profiles[column] = merged((profile_of(block[column]) for block in blocks), what)
    meanings = {column: meaning_of(np.empty(0, place.dtype)) for column, place in places.items()}
    stamp = partial(str, file_stamp(backend, key))
    return Table(name, profiles, [part], stamp, locate, meanings=meanings)

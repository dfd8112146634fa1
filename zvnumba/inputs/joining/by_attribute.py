"""Group the points of a scan or a store into objects by one of their attributes, which is kept."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.schema import OWN_IDS
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import find_column
from zvnumba.inputs.tables.source import renumbered_note
from zvnumba.model import Batch, Objects

_SURVEY_ROWS = 500_000


class _Grouped(Source):
    """An object's id is the value of `attribute`, or else that value's place in `keys`."""

    def __init__(self, points: Source, attribute: str, keys: np.ndarray | None) -> None:
        self.name, self.count = points.name, points.count
        provenance = points.schema.provenance | ({} if keys is None else {OWN_IDS: attribute})
        self.schema = replace(points.schema, has_objects=True, provenance=provenance)
        self.rereadable, self.resolution = points.rereadable, points.resolution
        self._points, self._attribute, self._keys = points, attribute, keys

    def read(self, start: int, stop: int) -> Batch:
        batch = self._points.read(start, stop)
        values = batch.attributes[self._attribute]
        ids = values if self._keys is None else np.searchsorted(self._keys, values)
        return replace(batch, object_ids=ids.astype(np.int64))

    def objects(self) -> Objects | None:
        if self._keys is None:
            return None
        words = next(c.categories for c in self.schema.columns if c.name == self._attribute)
        values = self._keys if words is None else np.array([*words, ""])[_places(self._keys, words)]
        return Objects(np.arange(len(values)), {self._attribute: values})

    def fingerprint(self) -> str:
        return f"{self._points.fingerprint()} by {self._attribute}"

    def breaks(self) -> np.ndarray | None:
        return self._points.breaks()

    def locate(self, row: int) -> str:
        return self._points.locate(row)


def open(points: Source, wanted: str, context: Context) -> Source:
    """Return `points` with an object for each value of the attribute `wanted`."""
    columns = {column.name: column for column in points.schema.columns}
    column = columns[find_column(wanted, list(columns), points.name, "--object-id")]
    if column.shape:
        raise OptionError(f"--object-id: {column.name!r} has {column.width} values a point, not 1.")
    numeric = column.categories is None
    if numeric and column.dtype.kind in "bu" and column.dtype.itemsize < 8:
        return _Grouped(points, column.name, None)
    spans = list(pairwise([*range(0, points.count, _SURVEY_ROWS), points.count]))
    found = context.map("Finding objects", partial(_distinct, points, column.name), spans)
    keys = np.unique(np.concatenate(found))
    with np.errstate(invalid="ignore"):
        whole = keys.astype(np.int64)
    if numeric and ((whole >= 0) & (whole == keys)).all():
        return _Grouped(points, column.name, None)
    context.note(renumbered_note(column.name))
    return _Grouped(points, column.name, keys)


def _distinct(points: Source, attribute: str, span: tuple[int, int]) -> np.ndarray:
    return np.unique(points.read(*span).attributes[attribute])


def _places(codes: np.ndarray, words: tuple[str, ...]) -> np.ndarray:
    """Return `codes`, with -1 for those that stand for no word."""
    codes = codes.astype(np.int64)
    return np.where((codes >= 0) & (codes < len(words)), codes, -1)

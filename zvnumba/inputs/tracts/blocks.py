"""What the tractogram readers share: RAS axes, byte ranges of files, and reading by block.

A streamline's object id is its number in the file, from 0. One without vertices keeps its id.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from zvnumba.errors import InputError
from zvnumba.format.schema import Axis, Column, Schema
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.text.decode import TextFile
from zvnumba.inputs.text.pieces import plain_copy
from zvnumba.model import Batch, Objects
from zvnumba.store.backends.backend import Backend

BLOCK_ROWS = 1 << 14
"""Vertices between the places from which a reader can start."""


def tract_schema(
    dtype: DTypeLike, columns: tuple[Column, ...], provenance: dict[str, Any]
) -> Schema:
    """Return the schema of streamlines in RAS millimetres."""
    axes = tuple(Axis(name, unit="millimeter") for name in "xyz")
    return Schema("streamline", np.dtype(dtype), axes, columns, True, provenance=provenance)


def unzipped(backend: Backend, key: str, name: str, context: Context) -> tuple[Backend, str, str]:
    """Return where a file can be read by range, which is in scratch if it is gzipped.

    Also returns the fingerprint of the file itself.
    """
    stamp = f"{backend.url}/{key}:{backend.stamp(key)}"
    if backend.get(key, 0, 2) != b"\x1f\x8b":
        return backend, key, stamp
    return context.scratch, plain_copy(TextFile(backend, key, name, gzipped=True), context), stamp


@dataclass(frozen=True)
class Region:
    """Values of one `dtype`, in either byte order, from byte `start` of a file."""

    backend: Backend
    key: str
    name: str
    start: int
    dtype: np.dtype[Any]

    def read(self, first: int, stop: int) -> np.ndarray:
        """Return values `[first, stop)` in this machine's byte order."""
        values = np.empty(stop - first, self.dtype)
        at = self.start + first * self.dtype.itemsize
        if values.size and self.backend.read_into(self.key, at, values.view("u1")) < values.nbytes:
            raise InputError(
                f"{self.name} is truncated: it ends before byte {at + values.nbytes:,}."
            )
        if self.dtype.isnative:
            return values
        return values.byteswap(inplace=True).view(self.dtype.newbyteorder())


@dataclass
class TractSource(Source):
    """Streamlines in blocks: block b starts at vertex `rows[b]`, and `rows` ends with the count."""

    name: str
    schema: Schema
    stamp: str
    region: Region
    rows: np.ndarray
    tracks: np.ndarray
    """The streamline in which each block starts, then the number of streamlines."""

    def __post_init__(self) -> None:
        self.count = int(self.rows[-1])

    @abstractmethod
    def read_blocks(self, first: int, stop: int) -> Batch:
        """Return all the vertices of blocks `[first, stop)`."""

    def read(self, start: int, stop: int) -> Batch:
        last = int(np.searchsorted(self.rows, stop))
        first = min(int(np.searchsorted(self.rows, start, "right")) - 1, last)
        whole = self.read_blocks(first, last)
        assert whole.object_ids is not None
        if len(whole.positions) != self.rows[last] - self.rows[first]:
            raise self.changed()
        part = slice(start - self.rows[first], stop - self.rows[first])
        attributes = {key: values[part] for key, values in whole.attributes.items()}
        return Batch(whole.positions[part], attributes, whole.object_ids[part])

    def changed(self) -> InputError:
        return InputError(f"{self.name} changed while it was being read.")

    def fingerprint(self) -> str:
        return self.stamp

    def objects(self) -> Objects:
        return Objects(np.arange(self.tracks[-1]))

    def locate(self, row: int) -> str:
        ids = self.read(row, row + 1).object_ids
        assert ids is not None
        return f"streamline {ids[0]} (vertex {row} of the file)"

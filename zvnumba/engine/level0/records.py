"""A source's vertices as fixed-size records, the form in which they are sorted and spilled.

A source that has such records already hands them over undecoded; they become columns only once,
in their final order.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zvkernels import records as kernels
from zvnumba import buffers
from zvnumba.engine.plan.steps import Grid
from zvnumba.errors import InputError, OptionError
from zvnumba.format.ragged import as_bytes, plain
from zvnumba.inputs.source import Field, Source
from zvnumba.model import Batch

_PACK_ROWS = 1 << 15
_KINDS = {
    "<f4": kernels.FLOAT32,
    "<f8": kernels.FLOAT64,
    "<i8": kernels.INT64,
    "<u8": kernels.UINT64,
}


@dataclass(frozen=True)
class Form:
    """How kernels find positions in records; see `zvkernels.records`."""

    form: np.ndarray
    affine: np.ndarray

    def bin_numbers(
        self, records: np.ndarray, grid: Grid, chunks: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, int | None]:
        """Return each record's bin, in a reused array, and any chunk that has a record outside it.

        Chunk c of the (n, D) `chunks` has the records `offsets[c]:offsets[c + 1]`.
        """
        numbers = buffers.reuse("bins", len(records) // int(self.form[0]), np.int32)
        if offsets[-1] != len(numbers):
            raise ValueError(f"{len(numbers)} records are not the {offsets[-1]} of their chunks")
        bins, sides = np.array(grid.bins, np.int64), np.array(grid.bin_shape)
        stray = kernels.bin_numbers_by_chunk(
            records, self.form, self.affine, sides, bins * chunks, plain(offsets), bins, numbers
        )
        return numbers, None if stray < 0 else stray


def bin_numbers(
    positions: np.ndarray, grid: Grid, chunks: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, int | None]:
    """As `Form.bin_numbers`, for an (n, D) array."""
    wide = np.require(positions, _carrier(positions.dtype), ["C", "W"])
    words = np.array([wide.itemsize * wide.shape[1], _KINDS[wide.dtype.str], 0])
    form = Form(words, np.zeros((3, wide.shape[1])))
    return form.bin_numbers(as_bytes(wide), grid, chunks, offsets)


class Records:
    """Reads `source` with positions as they will be stored. Small when pickled."""

    def __init__(self, source: Source, dtype: np.dtype[Any] | None, compact: bool) -> None:
        self.source = source
        self.schema = replace(source.schema, dtype=source.schema.dtype if dtype is None else dtype)
        schema, layout = self.schema, source.layout
        self._carrier = _carrier(schema.dtype)
        affine = np.zeros((3, schema.ndim))
        if compact:
            affine[2] = _snap_steps(source)
        self._raw = layout is not None and schema.dtype.char in "fd" and not schema.has_objects
        if layout is not None and not layout.scale:
            self._raw &= schema.dtype == source.schema.dtype
        if layout is not None and self._raw:
            kind, self.size, self._fields = _KINDS[self._carrier.str], layout.size, layout.fields
            if layout.scale:
                kind, affine[:2] = kernels.SCALED, (layout.scale, layout.offset)
        else:
            kind, self._fields = _KINDS[self._carrier.str], {}
            # Objects add two int64 after the position: the object's id and the source row.
            self.size = self._position_bytes + (16 if schema.has_objects else 0)
            for column in schema.columns:
                self._fields[column.name] = Field(self.size)
                self.size += column.row_bytes
        self.form = Form(np.array([self.size, kind, self._carrier == np.float32]), affine)
        self._widths, self._moves = self._plan_moves()

    @property
    def read_bytes(self) -> int:
        """Memory per row that `read` needs beside its output."""
        return 0 if self._raw else 2 * self.size

    @property
    def rereadable(self) -> bool:
        """Whether reading records again beats copying them: with objects, they are built anew."""
        return self.source.rereadable and not self.schema.has_objects

    @property
    def reads_runs(self) -> bool:
        """Whether the source's `read_runs` gives these records."""
        return self._raw and self.source.reads_runs

    @property
    def column_bytes(self) -> list[int]:
        """Bytes per row of each array that `columns` makes."""
        return list(self._widths)

    def read(self, start: int, stop: int, out: np.ndarray) -> None:
        """Fill the uint8 array `out` with the records of rows `[start, stop)`."""
        if self._raw:
            self.source.read_records(start, stop, out)
            return
        batch, schema = self.source.read(start, stop), self.schema
        arrays = [(self._convert(batch.positions, start), self._position_bytes)]
        if schema.has_objects:
            ids = np.asarray(batch.object_ids, np.int64)
            arrays += [(ids, 8), (np.arange(start, stop, dtype=np.int64), 8)]
        arrays += [
            (np.asarray(batch.attributes[c.name], c.dtype), c.row_bytes) for c in schema.columns
        ]
        if any(array.nbytes != (stop - start) * width for array, width in arrays):
            raise InputError(f"{self.source.name} has changed since it was opened.")
        for first in range(0, stop - start, _PACK_ROWS):
            offset = 0
            for array, width in arrays:
                block = as_bytes(array[first : first + _PACK_ROWS])
                block.flags.writeable = False  # One compiled variant for all inputs.
                kernels.interleave(block, width, offset, self.size, out[first * self.size :])
                offset += width

    def columns(self, records: np.ndarray, order: np.ndarray) -> tuple[Batch, np.ndarray | None]:
        """Return the records in `order` as reused columns, and with objects their source rows."""
        schema, count = self.schema, len(order)
        block, starts = buffers.carve("columns", [count * width for width in self._widths])
        moves = self._moves.copy()
        moves[:, 2] += np.array(starts, np.int64)[moves[:, 6]]
        decoded = starts[0] if self._carrier.kind == "f" else -1
        kernels.unpack(records, self.form.form, self.form.affine, order, moves, decoded, block)
        arrays = [block[at : at + count * w] for at, w in zip(starts, self._widths, strict=True)]
        positions = arrays.pop(0).view(self._carrier).reshape(count, schema.ndim)
        ids = rows = None
        if schema.has_objects:
            ids, rows = arrays.pop(0).view(np.int64), arrays.pop(0).view(np.int64)
        attributes = {
            column.name: array.view(column.dtype).reshape(count, *column.shape)
            for column, array in zip(schema.columns, arrays, strict=True)
        }
        return Batch(positions.astype(schema.dtype, copy=False), attributes, ids), rows

    def bin_numbers(
        self, records: np.ndarray, grid: Grid, chunks: np.ndarray, offsets: np.ndarray
    ) -> np.ndarray:
        """As `Form.bin_numbers`, for records that were counted into their chunks before."""
        numbers, stray = self.form.bin_numbers(records, grid, chunks, offsets)
        if stray is not None:
            raise InputError(f"{self.source.name} changed while it was being read.")
        return numbers

    def batch(self, records: np.ndarray) -> Batch:
        """Return the records as reused columns, in their own order."""
        return self.columns(records, np.arange(len(records) // self.size))[0]

    def object_keys(self, records: np.ndarray) -> np.ndarray:
        """Return each record's (object id, source row)."""
        start = self._position_bytes
        return records.reshape(-1, self.size)[:, start : start + 16].copy().view(np.int64)

    def refuse_non_finite(self, start: int, stop: int) -> InputError:
        """Return the error for rows of which one has a stored position that is not finite."""
        positions = self.source.read(start, stop).positions
        with np.errstate(over="ignore", invalid="ignore"):
            sound = np.isfinite(positions.astype(self.schema.dtype)).all(axis=1)
        row = int(np.argmin(sound))
        return self._bad_position(start + row, positions[row])

    @property
    def _position_bytes(self) -> int:
        return self.schema.ndim * self._carrier.itemsize

    def _convert(self, positions: np.ndarray, start: int) -> np.ndarray:
        dtype = self.schema.dtype
        if positions.dtype != dtype and dtype.kind != "f":
            whole = np.rint(positions) if positions.dtype.kind == "f" else positions
            limits = np.iinfo(dtype)
            fits = ((whole >= limits.min) & (whole < limits.max + 1)).all(axis=1)
            if not fits.all():
                row = int(np.argmin(fits))
                raise self._bad_position(start + row, positions[row])
            positions = whole
        with np.errstate(over="ignore"):
            return positions.astype(dtype, copy=False).astype(self._carrier, copy=False)

    def _bad_position(self, row: int, position: np.ndarray) -> InputError:
        cause = "is NaN or infinite, so it has no place on a grid. Leave it out with --skip-invalid"
        if np.isfinite(position).all():
            cause = f"does not fit --dtype {self.schema.dtype}"
        return InputError(f"{self.source.locate(row)}: the position {position.tolist()} {cause}.")

    def _plan_moves(self) -> tuple[list[int], np.ndarray]:
        """Return each output array's row size, and `unpack`'s moves with the array's number."""
        start = self._position_bytes
        fields = [(Field(0), start)]
        if self.schema.has_objects:
            fields += [(Field(start), 8), (Field(start + 8), 8)]
        fields += [(self._fields[c.name], c.row_bytes) for c in self.schema.columns]
        moves = []
        for number, (field, width) in enumerate(fields):
            at = width if number == 0 and self._carrier.kind == "f" else 0
            while at < width:
                word = min(8, 1 << (width - at).bit_length() - 1)
                mask = (1 << (field.bits or 8)) - 1
                moves.append((field.offset + at, word, at, width, field.shift, mask, number))
                at += word
        return [width for _, width in fields], np.array(moves, np.int64).reshape(-1, 7)


def _carrier(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type, one of four that the kernels know, that holds positions of `dtype`."""
    if dtype.kind == "f":
        return np.dtype("<f8" if dtype.itemsize == 8 else "<f4")
    return np.dtype("<u8" if dtype == np.uint64 else "<i8")


def _snap_steps(source: Source) -> np.ndarray:
    """Return powers of two so much finer than the source's steps that rounding undoes them."""
    if source.resolution is None or source.schema.dtype != np.float64 or 0 in source.resolution:
        raise OptionError(
            f"--compact needs positions that were scaled integers, as in LAS; those of "
            f"{source.name} are not. --dtype float32 also halves them, with loss."
        )
    return 2.0 ** np.floor(np.log2(np.array(source.resolution) / 4))

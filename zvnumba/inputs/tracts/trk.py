"""TrackVis `.trk` files as RAS millimetres, equal to nibabel's bit for bit.

Records vary in length, so opening walks the file once and keeps a sparse index of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from zvkernels.shapes import gather_track_rows, walk_tracks
from zvnumba.errors import InputError, require
from zvnumba.format.schema import Column
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tracts.blocks import BLOCK_ROWS, Region, TractSource, tract_schema, unzipped
from zvnumba.model import Batch, Objects
from zvnumba.store.backends.backend import Backend

HEADER_BYTES = 1000
_WINDOW_WORDS = 1 << 20
_WINDOW_BLOCKS = 16
_FLOAT = np.dtype("<f4")


@dataclass
class _Trk(TractSource):
    words: np.ndarray
    """Where each block starts, in words after the header, then where the data ends."""
    affine: np.ndarray
    properties: tuple[Column, ...]

    def read_blocks(self, first: int, stop: int) -> Batch:
        words, lengths = self._records(first, stop)
        count, tail = int(lengths.sum()), _width(self.properties)
        positions = np.empty((count, 3), _FLOAT)
        gather_track_rows(words, lengths, tail, 0, positions.view(np.int32))
        self._to_ras(positions, self.rows[first : stop + 1] - self.rows[first])
        attributes, at = {}, 3
        for column in self.schema.columns:
            values = np.empty((count, column.width), np.int32)
            gather_track_rows(words, lengths, tail, at, values)
            attributes[column.name] = values.view(_FLOAT).reshape(count, *column.shape)
            at += column.width
        ids = np.repeat(np.arange(self.tracks[first], self.tracks[stop]), lengths)
        return Batch(positions, attributes, ids)

    def objects(self) -> Objects:
        table = super().objects()
        tail = _width(self.properties)
        if not tail:
            return table
        values = np.empty((len(table.ids), tail), _FLOAT)
        blocks = len(self.rows) - 1
        for first in range(0, blocks, _WINDOW_BLOCKS):
            stop = min(first + _WINDOW_BLOCKS, blocks)
            words, lengths = self._records(first, stop)
            ends = np.cumsum(1 + lengths * (3 + _width(self.schema.columns)) + tail)
            tails = words.view(_FLOAT)[ends[:, None] + np.arange(-tail, 0)]
            values[self.tracks[first] : self.tracks[stop]] = tails
        attributes, at = {}, 0
        for column in self.properties:
            part = values[:, at : at + column.width]
            attributes[column.name] = np.ascontiguousarray(part).reshape(len(part), *column.shape)
            at += column.width
        return replace(table, attributes=attributes)

    def _records(self, first: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        words = self.region.read(int(self.words[first]), int(self.words[stop]))
        lengths = np.empty(self.tracks[stop] - self.tracks[first], np.int64)
        row_words = 3 + _width(self.schema.columns)
        walked = walk_tracks(words, row_words, _width(self.properties), lengths)
        if walked != (len(lengths), len(words)):
            raise self.changed()
        return words, lengths

    def _to_ras(self, positions: np.ndarray, cuts: np.ndarray) -> None:
        """Apply the affine with nibabel's own arithmetic: a float32 matrix product, then a sum.

        Block by block, the product stays in cache and on one thread, and does not depend on the
        range asked for.
        """
        if (self.affine == np.eye(4)).all():
            return
        shifts = np.tile(self.affine[:3, 3], (np.diff(cuts).max(initial=0), 1))
        for start, stop in pairwise(cuts):
            block = positions[start:stop]
            # BLAS rounds a lone row differently from the same row in a matrix.
            turned = np.dot(block if len(block) > 1 else block.repeat(2, 0), self.affine[:3, :3].T)
            np.add(turned[: len(block)], shifts[: len(block)], out=block)


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Open a TRK file: scalars become vertex attributes, properties object attributes."""
    trk = require("nibabel.streamlines.trk", "tracts", "Reading TRK files")
    backend, key, stamp = unzipped(backend, key, name, context)
    header, order = _header(backend.get(key, 0, HEADER_BYTES) or b"", trk.header_2_dtype, name)
    _assume_defaults(header, name, context)
    affine = _affine(header, trk.get_affine_trackvis_to_rasmm, name)
    scalars = _columns(header["scalar_name"], int(header["nb_scalars_per_point"]), "scalars", name)
    properties = _columns(
        header["property_name"], int(header["nb_properties_per_streamline"]), "properties", name
    )
    region = Region(backend, key, name, HEADER_BYTES, np.dtype(f"{order}i4"))
    rows, tracks, words = _index(region, 3 + _width(scalars), _width(properties))
    promised = int(header["nb_streamlines"])
    if promised and promised != tracks[-1]:
        cause = "is truncated" if tracks[-1] < promised else "is damaged"
        raise InputError(
            f"{name} {cause}: its header promises {promised:,} streamlines, "
            f"but it holds {tracks[-1]:,}."
        )
    facts = {
        "affine": header["voxel_to_rasmm"].tolist(),
        "dimensions": header["dimensions"].tolist(),
        "voxel_sizes": header["voxel_sizes"].tolist(),
        "voxel_order": header["voxel_order"].decode("latin-1"),
        "origin": np.nan_to_num(header["origin"]).tolist(),
        "image_orientation_patient": np.nan_to_num(header["image_orientation_patient"]).tolist(),
    }
    schema = tract_schema(_FLOAT, scalars, {"trk": facts})
    return _Trk(name, schema, stamp, region, rows, tracks, words, affine, properties)


def _header(raw: bytes, layout: np.dtype[Any], name: str) -> tuple[dict[str, Any], str]:
    """Return the header's fields and the file's byte order."""
    if not raw.startswith(b"TRACK"):
        raise InputError(f"{name} is not a TRK file: it does not start with 'TRACK'.")
    if len(raw) < HEADER_BYTES:
        raise InputError(f"{name} is truncated: it ends inside the {HEADER_BYTES}-byte header.")
    for order, ordered in [("<", layout.newbyteorder("<")), (">", layout.newbyteorder(">"))]:
        record = np.frombuffer(raw, ordered)[0]
        if record["hdr_size"] == HEADER_BYTES:
            if record["version"] not in (1, 2, 3):
                raise InputError(f"{name} has the unknown TRK version {record['version']}.")
            return {field: record[field] for field in layout.names or ()}, order
    raise InputError(f"{name} is damaged: its header does not give its size as {HEADER_BYTES}.")


def _assume_defaults(header: dict[str, Any], name: str, context: Context) -> None:
    if header["version"] == 1 or header["voxel_to_rasmm"][3, 3] == 0:
        header["voxel_to_rasmm"] = np.eye(4, dtype=np.float32)
        context.note(f"{name} records no voxel-to-RAS matrix; the identity is assumed.")
    if not header["voxel_order"]:
        header["voxel_order"] = b"LPS"
        context.note(f"{name} records no voxel order; TrackVis's default, LPS, is assumed.")


def _affine(header: dict[str, Any], derive: Callable[..., np.ndarray], name: str) -> np.ndarray:
    sizes, matrix = header["voxel_sizes"], header["voxel_to_rasmm"]
    if not (np.isfinite(sizes).all() and sizes.all()):
        raise InputError(f"{name} is damaged: its voxel sizes are {sizes.tolist()}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} is damaged: its voxel-to-RAS matrix is not finite.")
    try:
        return derive(header)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} is damaged: the voxel order {header['voxel_order'].decode('latin-1')!r} and "
            f"the voxel-to-RAS matrix {matrix.tolist()} do not give three axis directions."
        ) from error


def _columns(fields: np.ndarray, total: int, rest: str, name: str) -> tuple[Column, ...]:
    """Name `total` values. A field is a name, perhaps with NUL and a width; `rest` is any left."""
    if total < 0:
        raise InputError(f"{name} is damaged: its header gives {total} as the number of {rest}.")
    widths: dict[str, int] = {}
    for field in fields:
        label, _, suffix = field.decode("latin-1").partition("\0")
        if label.strip() and sum(widths.values()) < total:
            if label.strip() in widths:
                raise InputError(f"{name}: two of its {rest} are named {label!r}.")
            widths[label.strip()] = int(suffix) if suffix.isdecimal() else 1
    left = total - sum(widths.values())
    if left < 0 or (left and rest in widths):
        raise InputError(f"{name} is damaged: the names of its {rest} do not fit {total} values.")
    if left:
        widths[rest] = left
    return tuple(
        Column(label, _FLOAT, (width,) if width > 1 else ())
        for label, width in widths.items()
        if width
    )


def _width(columns: tuple[Column, ...]) -> int:
    return sum(column.width for column in columns)


def _index(region: Region, row_words: int, tail_words: int) -> np.ndarray:
    """Return the vertex, the streamline and the word at which each block starts, and the ends."""
    total, stray = divmod((region.backend.size(region.key) or 0) - HEADER_BYTES, 4)
    marks = [np.zeros((1, 3), np.int64)]
    track = at = 0
    window = _WINDOW_WORDS
    while at < total:
        words = region.read(at, min(at + window, total))
        lengths = np.empty(len(words), np.int64)
        found, _ = walk_tracks(words, row_words, tail_words, lengths)
        if not found:
            window = 1 + int(words[0]) * row_words + tail_words
            if words[0] < 0 or at + window > total:
                raise InputError(
                    f"{region.name} is truncated or damaged: streamline {track}, at byte "
                    f"{HEADER_BYTES + 4 * at:,}, claims {words[0]:,} vertices, but "
                    f"{4 * (total - at - 1) + stray:,} bytes are left."
                )
            continue
        rows = np.cumsum(lengths[:found])
        lasts = np.append(np.flatnonzero(np.diff(rows // BLOCK_ROWS)), found - 1)
        rows, tracks = rows[lasts], lasts + 1
        ends = np.column_stack([rows, tracks, rows * row_words + tracks * (1 + tail_words)])
        marks.append(marks[-1][-1] + ends)
        _, track, at = marks[-1][-1].tolist()
        window = _WINDOW_WORDS
    if stray:
        raise InputError(f"{region.name} is truncated: it ends inside streamline {track}.")
    return np.concatenate(marks).T.copy()

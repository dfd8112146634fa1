"""TRX tractograms, zipped or as a folder: flat arrays named `<name>[.<width>].<dtype>`.

float16 positions are widened to float32, which is exact; all other data keeps its dtype.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import Column
from zvnumba.inputs.arrays.objects import objects_from
from zvnumba.inputs.joining.unify import join_tables
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tracts.blocks import BLOCK_ROWS, Region, TractSource, tract_schema
from zvnumba.inputs.tracts.trx_archive import Member, list_members
from zvnumba.model import Batch, Objects
from zvnumba.store.backends.backend import Backend

_DTYPES = {
    "bit": np.dtype(bool),
    "ushort": np.dtype("<u2"),
    **{
        np.dtype(code).name: np.dtype(f"<{code}")
        for code in ("?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8")
    },
}
_MAX_JSON_BYTES = 1 << 20
_OFFSETS_WINDOW = 1 << 20


@dataclass(frozen=True)
class _Array:
    region: Region
    rows: int
    shape: tuple[int, ...]

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.rows if stop is None else stop
        width = self.shape[0] if self.shape else 1
        return self.region.read(start * width, stop * width).reshape(stop - start, *self.shape)


_Folders = dict[str, dict[str, _Array]]


@dataclass
class _Trx(TractSource):
    folders: _Folders

    def read_blocks(self, first: int, stop: int) -> Batch:
        start, end = int(self.rows[first]), int(self.rows[stop])
        low, high = int(self.tracks[first]), int(self.tracks[stop])
        starts = self.folders[""]["offsets"].read(low, high).astype(np.int64)
        lengths = np.diff(starts, append=end)
        if lengths.sum() != end - start or lengths.min(initial=0) < 0:
            raise self.changed()
        return Batch(
            self.folders[""]["positions"].read(start, end).astype(self.schema.dtype, copy=False),
            {key: array.read(start, end) for key, array in self.folders["dpv"].items()},
            np.repeat(np.arange(low, high), lengths),
        )

    def objects(self) -> Objects:
        rows = [
            (f"{self.name}, group {group}", 1, _group_data(self.folders, group))
            for group in self.folders["groups"]
        ]
        return objects_from(
            np.arange(self.tracks[-1]),
            object_attributes={key: array.read() for key, array in self.folders["dps"].items()},
            groups={key: array.read() for key, array in self.folders["groups"].items()},
            group_attributes=join_tables(rows, "group"),
            name=self.name,
        )


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    """Open a TRX: dpv, dps and dpg become vertex, object and group attributes."""
    members, stamp = list_members(backend, key, name, context)
    notes = {
        path: _json(members.pop(path), f"{name}: {path}")
        for path in list(members)
        if path.endswith(".json")
    }
    header = notes.pop("header.json")
    folders = _arrays(members, name, context)
    for needed in ("positions", "offsets"):
        if needed not in folders[""]:
            raise InputError(f"{name} holds no {needed}: it is empty or damaged.")
    positions, offsets = folders[""]["positions"], folders[""]["offsets"]
    if positions.shape != (3,) or positions.region.dtype.kind != "f":
        raise InputError(f"{positions.region.name} must be floating-point and 3 wide.")
    if offsets.shape or offsets.region.dtype.kind not in "iu":
        raise InputError(f"{offsets.region.name} must be integers, one a row.")
    vertices, tracks = (_count(header, field, name) for field in ("NB_VERTICES", "NB_STREAMLINES"))
    for array in (positions, *folders["dpv"].values()):
        _check_rows(array, vertices, "vertices")
    for array in folders["dps"].values():
        _check_rows(array, tracks, "streamlines")
    if offsets.rows != tracks + 1:  # Early writers leave out the closing entry.
        _check_rows(offsets, tracks, "streamlines")
    columns = tuple(Column(key, a.region.dtype, a.shape) for key, a in folders["dpv"].items())
    facts = {
        "affine": header.pop("VOXEL_TO_RASMM", None),
        "dimensions": header.pop("DIMENSIONS", None),
        "dtype": positions.region.dtype.name,
        "header": {field: value for field, value in header.items() if not field.startswith("NB_")},
        "json": notes,
        "group_data": {
            group: sorted(folders.get(f"dpg/{group}", ())) for group in folders["groups"]
        },
    }
    dtype = np.promote_types(positions.region.dtype, np.float32)
    schema = tract_schema(dtype, columns, {"trx": facts})
    return _Trx(name, schema, stamp, positions.region, *_index(offsets, tracks, vertices), folders)


def _json(member: Member, what: str) -> Any:
    if member.size > _MAX_JSON_BYTES:
        raise InputError(f"{what} is larger than the limit of {_MAX_JSON_BYTES:,} bytes.")
    try:
        raw = member.backend.get(member.key, member.start, member.size) or b""
        return json.loads(raw, parse_constant=str)
    except ValueError as error:
        raise InputError(f"{what} is not valid JSON: {error}.") from error


def _count(header: Any, field: str, name: str) -> int:
    value = header.get(field) if isinstance(header, dict) else None
    if not isinstance(value, int) or value < 0:
        raise InputError(f"{name}: header.json gives no count for {field}.")
    return value


def _arrays(members: dict[str, Member], name: str, context: Context) -> _Folders:
    """Sort the members by folder, then by name less its width, dtype and padding."""
    folders: _Folders = {"": {}, "dpv": {}, "dps": {}, "groups": {}}
    for path, member in members.items():
        folder, _, file = path.rpartition("/")
        label, _, suffix = file.rpartition(".")
        stem, _, digits = label.rpartition(".")
        width = 1
        if stem and digits.isdecimal() and len(digits) < 10:
            label, width = stem, int(digits)
        label, folder, what = label.strip(), folder.strip(), f"{name}: {path}"
        belongs = label in ("positions", "offsets") if not folder else folder in folders
        if not (belongs or folder.startswith("dpg/")):
            context.note(f"{what} is no part of the TRX format and is left out.")
            continue
        if suffix not in _DTYPES:
            raise InputError(f"{what} ends in {suffix!r}, which is no dtype that TRX allows.")
        if not width or member.size % (width * _DTYPES[suffix].itemsize):
            raise InputError(f"{what} is truncated: {member.size:,} bytes are not whole rows.")
        if label in folders.setdefault(folder, {}):
            raise InputError(f"{what} repeats the name {label!r}.")
        region = Region(member.backend, member.key, what, member.start, _DTYPES[suffix])
        rows = member.size // (width * region.dtype.itemsize)
        folders[folder][label] = _Array(region, rows, (width,) if width > 1 else ())
    for folder in folders:
        if folder.startswith("dpg/") and folder[4:] not in folders["groups"]:
            raise InputError(f"{name}: {folder} holds data for a group that does not exist.")
    # A folder and a zip file list their members differently, but must give the same store.
    return {folder: dict(sorted(arrays.items())) for folder, arrays in folders.items()}


def _check_rows(array: _Array, expected: int, kind: str) -> None:
    if array.rows != expected:
        raise InputError(
            f"{array.region.name} has {array.rows:,} rows, but header.json promises "
            f"{expected:,} {kind}."
        )


def _index(offsets: _Array, tracks: int, vertices: int) -> tuple[np.ndarray, np.ndarray]:
    """Check the offsets; return the vertex and the streamline at which each block starts."""
    rows, numbers, before = [], [], 0
    for first in range(0, offsets.rows, _OFFSETS_WINDOW):
        raw = offsets.read(first, min(first + _OFFSETS_WINDOW, offsets.rows))
        starts = raw.astype(np.int64)
        wrong = (starts < np.append(before, starts[:-1])) | (starts > vertices)
        wrong[0] |= first == 0 and starts[0] != 0
        wrong[-1] |= first + len(starts) > tracks and starts[-1] != vertices
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(
                f"{offsets.region.name}, row {first + row}: {raw[row]} is out of place; offsets "
                f"must rise from 0 to the {vertices:,} vertices."
            )
        marks = np.flatnonzero(np.diff(starts // BLOCK_ROWS, prepend=-1))
        rows.append(starts[marks])
        numbers.append(first + marks)
        before = starts[-1]
    if vertices and not tracks:
        raise InputError(f"{offsets.region.name} names no streamline for {vertices:,} vertices.")
    return np.concatenate([*rows, [vertices]]), np.concatenate([*numbers, [tracks]])


def _group_data(folders: _Folders, group: str) -> dict[str, np.ndarray]:
    """Return one row of each of a group's attributes."""
    flat = {key: array.read().ravel() for key, array in folders.get(f"dpg/{group}", {}).items()}
    return {key: values if len(values) == 1 else values[None] for key, values in flat.items()}

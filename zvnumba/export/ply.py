"""Export binary PLY: vertices with their attributes, a mesh's faces, and a graph's edges.

PLY has neither text nor 64-bit integers; `inputs.ply.comments` says how those are kept.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from zvnumba.errors import UnsupportedError
from zvnumba.export.flat import Flat, absent
from zvnumba.export.request import ExportRequest
from zvnumba.format.schema import LINKED_GEOMETRIES, Column
from zvnumba.inputs.names import distinct
from zvnumba.inputs.ply.comments import comments_for, halves
from zvnumba.inputs.ply.header import TYPES
from zvnumba.inputs.tables.values import EXACT
from zvnumba.model import Links
from zvnumba.query.fields import channel_columns, channels

_TYPE_NAMES = {np.dtype(code): name for name, code in TYPES.items()}
_COUNT_DIGITS = 20
_STEP = 1 << 18


class _TooWideError(Exception):
    """A layout's column, given by its index, holds an integer that a double would round."""


class _Layout:
    """The properties that hold `columns`. Those in `wide` take two, the others one."""

    def __init__(self, columns: Sequence[Column], reserved: Sequence[str] = ()) -> None:
        plain = [re.sub(r"[^!-~]", "_", column.name) for column in columns]
        names = distinct(plain, reserved, fold=str)
        self.renamed = [(c.name, n) for c, n in zip(columns, names, strict=True) if c.name != n]
        self.columns = [replace(c, name=name) for c, name in zip(columns, names, strict=True)]
        self.wide: set[int] = set()

    @property
    def fields(self) -> list[tuple[str, np.dtype[Any]]]:
        fields: list[tuple[str, np.dtype[Any]]] = []
        for index, column in enumerate(self.columns):
            if index in self.wide:
                fields += [(name, np.dtype("<u4")) for name in halves(column.name)]
            elif column.dtype in _TYPE_NAMES:
                fields.append((column.name, column.dtype))
            else:
                nearest = {"b1": "u1", "f2": "<f4"}.get(column.dtype.str[1:], "<f8")
                fields.append((column.name, np.dtype(nearest)))
        return fields

    @property
    def lines(self) -> list[str]:
        return [f"property {_TYPE_NAMES[dtype]} {name}" for name, dtype in self.fields]

    def fill(self, records: np.ndarray, arrays: Sequence[np.ndarray]) -> None:
        for index, (column, values) in enumerate(zip(self.columns, arrays, strict=True)):
            if index in self.wide:
                low, high = halves(column.name)
                records[low], records[high] = values & 0xFFFFFFFF, values >> 32
                continue
            large = values.dtype.kind in "iu" and values.dtype.itemsize == 8 and len(values)
            if large and max(-int(values.min()), int(values.max())) > EXACT:
                raise _TooWideError(self, index)
            records[column.name] = values
            gaps = absent(column, values)
            if gaps is not None and records.dtype[column.name].kind == "f":
                records[column.name][gaps] = np.nan


def write(request: ExportRequest) -> int:
    flat, geometry = Flat(request), request.schema.geometry
    vertices, links, of_links = _Layout(flat.columns), None, _Layout(())
    if geometry in LINKED_GEOMETRIES:
        linked = request.linked()
        links = linked.links
        if len(linked.vertices.positions) >= 1 << 31:
            raise UnsupportedError("PLY indexes fewer than 2^31 vertices. Export a smaller --bbox.")
        described = [
            links.columns.get(name) or Column(name, values.dtype, values.shape[1:])
            for name, values in links.attributes.items()
        ]
        columns = [flat for column in described for flat in channel_columns(column, column.name)]
        of_links = _Layout(columns, ("vertex_indices", "vertex1", "vertex2"))
    while True:
        blocks = flat.blocks() if links is None else [flat.arrays(linked.vertices)]
        try:
            with request.path.open("wb") as file:
                count = _write(file, request, vertices, blocks, links, of_links)
            break
        except _TooWideError as error:
            layout, index = error.args
            layout.wide.add(index)
    for layout in (vertices, of_links):
        for old, new in layout.renamed:
            request.note(f"PLY allows only plain names: {old!r} is written as {new}.")
        for index, column in enumerate(layout.columns):
            if index in layout.wide:
                parts = " and ".join(halves(column.name))
                request.note(f"PLY has no 64-bit integers: {column.name} is split into {parts}.")
            if column.categories is not None:
                request.note(f"PLY has no text: {column.name} holds codes that the header lists.")
    return count


def _write(
    file: BinaryIO,
    request: ExportRequest,
    vertices: _Layout,
    blocks: Iterable[list[np.ndarray]],
    links: Links | None,
    of_links: _Layout,
) -> int:
    schema = request.schema
    lines = ["ply", "format binary_little_endian 1.0"]
    lines += comments_for("vertex", vertices.columns, vertices.wide, schema.ndim, schema.crs)
    lines += comments_for("link", of_links.columns, of_links.wide)
    file.write("".join(f"{line}\n" for line in lines).encode())
    # The count is known only at the end; a comment takes up the room that it leaves.
    place = file.tell()
    file.write(_count_lines(0))
    lines, mesh = vertices.lines, schema.geometry == "mesh"
    if links is not None:
        ends = ["property int vertex1", "property int vertex2"]
        lines.append(f"element {'face' if mesh else 'edge'} {len(links.rows)}")
        lines += ["property list uchar int vertex_indices"] if mesh else ends
        lines += of_links.lines
    file.write("".join(f"{line}\n" for line in (*lines, "end_header")).encode())

    count = 0
    for block in blocks:
        for first in range(0, len(block[0]), _STEP):
            arrays = [values[first : first + _STEP] for values in block]
            records = np.empty(len(arrays[0]), vertices.fields)
            vertices.fill(records, arrays)
            file.write(records.data)
            count += len(records)
    if links is not None:
        _write_links(file, links, of_links, mesh)
    file.seek(place)
    file.write(_count_lines(count))
    return count


def _count_lines(count: int) -> bytes:
    padding = " " * (_COUNT_DIGITS - len(str(count)))
    return f"comment written by zvnumba{padding}\nelement vertex {count}\n".encode()


def _write_links(file: BinaryIO, links: Links, layout: _Layout, mesh: bool) -> None:
    width = links.rows.shape[1]
    # The space keeps these two names apart from every property's.
    fields = [(" rows", np.dtype(("<i4", (width,)))), *layout.fields]
    if mesh:
        fields.insert(0, (" size", np.dtype("u1")))
    columns = [channel for values in links.attributes.values() for channel in channels(values)]
    for first in range(0, len(links.rows), _STEP):
        rows = links.rows[first : first + _STEP]
        records = np.empty(len(rows), fields)
        records[" rows"] = rows
        if mesh:
            records[" size"] = width
        layout.fill(records, [values[first : first + _STEP] for values in columns])
        file.write(records.data)

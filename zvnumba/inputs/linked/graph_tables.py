"""A graph from a table of nodes and a table of edges, whose other columns are link attributes.

Edges name nodes by the node table's id column, or else by row, counting from 0.
"""

import os
from itertools import cycle
from typing import Any
from unicodedata import normalize

import numpy as np

from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import Column
from zvnumba.inputs.arrays.links import IdIndex, Where, check_range
from zvnumba.inputs.arrays.memory import object_table
from zvnumba.inputs.finding import FileType, find, listing
from zvnumba.inputs.linked.loaded import LinkedSource, check_fits
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.table import Table
from zvnumba.inputs.tables.values import words_of
from zvnumba.model import Links

_ID_NAMES = ("id", "nodeid", "vertexid", "node", "vertex", "key", "name", "index", "column1")
_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("start", "end"),
    ("pre", "post"),
    ("parent", "child"),
    ("u", "v"),
    ("1", "2"),
    ("a", "b"),
)
_FILLERS = ("id", "node", "vertex", "index")
_BYTES_PER_NODE, _BYTES_PER_EDGE = 32, 64
_READ_ROWS = 1 << 20
_FIRST_ACCENT = 0x300


def open(nodes: Source, edges: Any, context: Context) -> Source:
    """Return `nodes` joined by `edges`: a file, a data frame, a mapping of columns or an array."""
    if nodes.schema.geometry != "point_cloud":
        raise OptionError(f"--edges needs a table of nodes, but {nodes.name} has links of its own.")
    table = _edge_table(edges, context)
    check_fits(context, table.name, _BYTES_PER_NODE * nodes.count + _BYTES_PER_EDGE * table.count)
    chosen = _end_columns(table)
    ends = [table.column(name) for name in chosen]
    ends = ends if len(ends) == 2 else list(ends[0].T)

    def where(row: int) -> str:
        return f"{table.name}, {table.locate(row)}"

    for name, end in zip(cycle(chosen), ends):
        absent = (end == "") if end.dtype.kind == "U" else np.isnan(end)
        if absent.any():
            raise InputError(f"{where(int(absent.argmax()))}: {name!r} has no value.")
    if not table.count:
        context.note(f"{table.name} holds no edges.")
    column = _id_column(nodes)
    if column is None:
        rows = np.column_stack([_whole(end, where, nodes) for end in ends])
        check_range(rows, nodes.count, where, "node")
    else:
        rows = _rows_by_id(nodes, column, ends, where)
        if set(chosen) <= set(column.categories or ()):
            raise InputError(
                f"{table.name} seems to have no header, as {' and '.join(chosen)} are nodes. "
                "Add the first line: source,target"
            )
    named = f"their {column.name!r}" if column else "row, counting from 0"
    context.note(f"{table.name}: edges are from {', '.join(chosen)}, naming nodes by {named}.")
    links = Links(rows)
    for name in table.names:
        if name not in chosen:
            links.columns[name] = table.describe(name)
            links.attributes[name] = table.codes(name)
    return LinkedSource(nodes, "graph", links, stamp=table.fingerprint())


def _edge_table(edges: Any, context: Context) -> Table:
    if not isinstance(edges, str | os.PathLike):
        return object_table(edges, context)
    found = find([edges], context)
    match [entry.type for entry in found]:
        case [FileType.TEXT]:
            from zvnumba.inputs.text.reader import read_table
        case [FileType.PARQUET]:
            from zvnumba.inputs.tables.parquet import read_table
        case [FileType.NPY]:
            from zvnumba.inputs.tables.npy import read_table
        case _:
            raise OptionError(f"--edges needs one CSV, TSV, TXT, Parquet or NPY file, not {edges}.")
    (file,) = found
    if file.size == 0:
        raise InputError(f"{file.name} is empty: it has neither a header nor an edge.")
    return read_table(file.backend, file.key, file.name, context)


def _end_columns(table: Table) -> tuple[str, ...]:
    """Return the two columns that hold the ends of edges, or the one that holds pairs."""
    plain = {}
    for name in reversed(table.names):
        words = words_of(name.replace("1", " 1").replace("2", " 2"))
        plain["".join(word for word in words if word not in _FILLERS)] = name
    for first, second in _END_NAMES:
        if first in plain and second in plain:
            return plain[first], plain[second]
    names = table.names
    if table.profiles[names[0]].shape == (2,):
        return (names[0],)
    headerless = names[:2] in (["column_1", "column_2"], ["x", "y"])
    if (len(names) == 2 or headerless) and not any(table.profiles[n].shape for n in names[:2]):
        return names[0], names[1]
    raise InputError(
        f"{table.name}: name the two columns that hold the ends of edges 'source' and 'target'. "
        f"It has: {listing(names, 20)}."
    )


def _id_column(nodes: Source) -> Column | None:
    plain = {"".join(words_of(c.name)): c for c in reversed(nodes.schema.columns) if not c.shape}
    for name in _ID_NAMES:
        if name in plain:
            return plain[name]
    others = [c for c in plain.values() if words_of(c.name)[-1:] == ["id"]]
    if len(others) > 1:
        raise InputError(
            f"{nodes.name}: edges could name nodes by any of {listing([c.name for c in others])}. "
            "Call the right column 'id'."
        )
    return others[0] if others else None


def _whole(values: np.ndarray, where: Where, nodes: Source) -> np.ndarray:
    """Return row numbers as int64, refusing text, fractions and empty cells."""
    if values.dtype.kind == "U" and len(values):
        raise InputError(
            f"{where(int(np.strings.isdecimal(values).argmin()))}: edges name nodes by text, "
            f"but {nodes.name} has no column called 'id'."
        )
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    if len(values) and (wrong := whole != values).any():
        row = int(wrong.argmax())
        raise InputError(f"{where(row)}: {values[row]} is not the row of a node.")
    return whole


def _rows_by_id(nodes: Source, column: Column, ends: list[np.ndarray], where: Where) -> np.ndarray:
    spans = [(at, min(at + _READ_ROWS, nodes.count)) for at in range(0, nodes.count, _READ_ROWS)]
    ids = np.concatenate([nodes.read(*span).attributes[column.name].copy() for span in spans])

    def node_place(row: int) -> str:
        place = nodes.locate(row)
        return place if nodes.name in place else f"{nodes.name}, {place}"

    absent = np.isnan(ids) if ids.dtype.kind == "f" else ids == column.missing
    if absent.any():
        raise InputError(f"{node_place(int(absent.argmax()))}: {column.name!r} has no value.")
    if column.categories is not None:
        ids = np.array(column.categories)[ids]
    ids, *ends = _comparable([ids, *ends])
    if ids.dtype.kind == "U":
        composed = _composed(ids)
        if composed is ids or len(np.unique(composed)) == len(ids):
            ids, ends = composed, [_composed(end) for end in ends]
    index = IdIndex(ids, node_place)
    return np.column_stack([index.rows(end, where, "the end") for end in ends])


def _composed(names: np.ndarray) -> np.ndarray:
    """Join letters and their accents, which macOS and some exports keep apart."""
    names = np.ascontiguousarray(names)
    if names.view(np.uint32).max(initial=0) < _FIRST_ACCENT:
        return names
    distinct, places = np.unique(names, return_inverse=True)
    return np.array([normalize("NFC", name) for name in distinct.tolist()])[places]


def _comparable(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Return ids in one type that holds them all: mixed integers would be compared as floats."""
    if any(array.dtype.kind == "U" for array in arrays):
        return [array.astype(str, copy=False) for array in arrays]
    if all(array.dtype.kind in "iu" for array in arrays):
        if all(int(array.max(initial=0)) < 1 << 63 for array in arrays):
            return [array.astype(np.int64, copy=False) for array in arrays]
        if any(array.min(initial=0) < 0 for array in arrays):
            return [array.astype(str) for array in arrays]
        return [array.astype(np.uint64, copy=False) for array in arrays]
    return arrays

"""The vertices of a PLY file, ASCII or binary in either byte order."""

from functools import partial

from zvnumba.errors import InputError
from zvnumba.inputs.ply.comments import Restorer
from zvnumba.inputs.ply.header import Element, PlyHeader
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.records import Place, record_table
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.table import Table, unique_names
from zvnumba.store.backends.backend import Backend


def vertex_source(
    backend: Backend, key: str, name: str, context: Context, header: PlyHeader
) -> Source:
    """Return the vertex element as points."""
    return point_source(partial(_vertex_table, backend, key, name, context, header), context)


def _record_size(element: Element, name: str) -> int:
    """Return the bytes that each of an element's binary records takes; refuse one with lists."""
    for entry in element.properties:
        if entry.count_dtype is not None and element.count:
            raise InputError(
                f"{name}: the {element.name} property {entry.name!r} is a list, which is "
                "supported only in faces, after the vertices."
            )
    return sum(entry.dtype.itemsize for entry in element.properties)


def _vertex_table(
    backend: Backend, key: str, name: str, context: Context, header: PlyHeader, choose: Choose
) -> Table:
    index = next((i for i, e in enumerate(header.elements) if e.name == "vertex"), None)
    if index is None:
        raise InputError(f"{name} has no vertex element.")
    before, (vertex, *after) = header.elements[:index], header.elements[index:]
    stride = _record_size(vertex, name)
    names = unique_names([entry.name for entry in vertex.properties], name, context.note)
    types = {column: entry.dtype for column, entry in zip(names, vertex.properties, strict=True)}
    restorer = Restorer(header.comments, names, name)
    usual = [axis for axis in "xyz" if axis in types] if {"x", "y"} <= set(types) else None
    roles = choose(dict.fromkeys(restorer.columns, ()), name, restorer.positions or usual)
    wanted = restorer.properties(roles.columns)

    if header.byte_order is not None:
        at = header.size + sum(e.count * _record_size(e, name) for e in before)
        extra = (backend.size(key) or 0) - at - vertex.count * stride
        if extra >= stride and not any(element.count for element in after):
            context.note(f"{name}: {extra:,} bytes after the last declared vertex are not read.")
        places = {}
        for column, dtype in types.items():
            places[column] = Place(dtype, at, stride)
            at += dtype.itemsize
        chosen = {column: places[column] for column in wanted}
        table = record_table(backend, key, name, vertex.count, chosen, "vertex {}".format)
        return restorer.table(table, roles.columns)

    # Only ASCII needs Arrow.
    from zvnumba.inputs.text.dialect import Dialect
    from zvnumba.inputs.text.parse import Parser
    from zvnumba.inputs.text.reader import parsed_table
    from zvnumba.inputs.text.rows import RUNS

    alone = not any(element.count for element in (*before, *after))
    window = None if alone else (sum(element.count for element in before), vertex.count)
    dialect = Dialect(RUNS, tuple(names), header.size, header.lines + 1)
    parser = Parser(dialect, tuple(wanted), roles.positions, {c: types[c] for c in wanted})
    table = parsed_table(header.file, parser, context, window)
    if table.count != vertex.count:
        state = "truncated" if table.count < vertex.count else "damaged"
        raise InputError(
            f"{name} is {state}: it declares {vertex.count:,} vertices, but holds {table.count:,}."
        )
    return restorer.table(table, roles.columns)

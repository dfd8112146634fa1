"""The vertices of a PLY file, ASCII or binary in either byte order."""

from functools import partial

from zvnumba.errors import InputError
from zvnumba.inputs.ply.comments import Restorer
from zvnumba.inputs.ply.header import Element, PlyHeader
from zvnumba.inputs.ply.lists import walk
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.records import Place, record_table
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.staged import folder, profiles_of, stage
from zvnumba.inputs.tables.table import Block, Table, file_stamp, unique_names
from zvnumba.store.backends.backend import Backend

_LOCATE = "vertex {}".format


def vertex_source(
    backend: Backend, key: str, name: str, context: Context, header: PlyHeader
) -> Source:
    """Return the vertex element as points."""
    return point_source(partial(_vertex_table, backend, key, name, context, header), context)


def _record_size(element: Element) -> int:
    return sum(entry.dtype.itemsize for entry in element.properties)


def _has_lists(element: Element) -> bool:
    return element.count > 0 and any(p.count_dtype is not None for p in element.properties)


def _walked_table(header: PlyHeader, vertex: Element, names: list[str], context: Context) -> Table:
    """Stage vertices that cannot be read by range. A list is kept if its length never changes."""
    name, stamp = header.file.name, file_stamp(header.file.backend, header.file.key)
    if all(entry.count_dtype is not None for entry in vertex.properties):
        raise InputError(f"{name}: its vertices have no property that can be a position.")
    parts = []
    for number, records in enumerate(walk(header, vertex)):
        block: Block = {}
        for column, entry, (sizes, items) in zip(names, vertex.properties, records, strict=True):
            values = items.astype(items.dtype.newbyteorder("<"), copy=False)
            if entry.count_dtype is None:
                block[column] = values
            elif sizes.min() == sizes.max() > 0:
                block[column] = values.reshape(len(sizes), -1) if sizes[0] > 1 else values
        parts.append(stage(context.scratch, f"{folder(stamp)}/{number}", block))
    kept = []
    for column in names:
        shapes = {p.outlines[column].shape if column in p.outlines else None for p in parts}
        if len(shapes) == 1 and None not in shapes:
            kept.append(column)
        else:
            context.note(
                f"{name}: the vertex property {column!r} is a list that is empty or varies in "
                "length, and is left out."
            )
    return Table(name, profiles_of(parts, kept, name), parts, partial(str, stamp), _LOCATE)


def _vertex_table(
    backend: Backend, key: str, name: str, context: Context, header: PlyHeader, choose: Choose
) -> Table:
    index = next((i for i, e in enumerate(header.elements) if e.name == "vertex"), None)
    if index is None:
        raise InputError(f"{name} has no vertex element.")
    before, (vertex, *after) = header.elements[:index], header.elements[index:]
    names = unique_names([entry.name for entry in vertex.properties], name, context.note)
    types = {column: entry.dtype for column, entry in zip(names, vertex.properties, strict=True)}
    walked = None
    if vertex.count and any(map(_has_lists, [vertex, *(before if header.byte_order else ())])):
        walked = _walked_table(header, vertex, names, context)
    restorer = Restorer(header.comments, walked.names if walked else names, name)
    shapes = (
        {column: profile.shape for column, profile in walked.profiles.items()} if walked else {}
    )
    usual = [axis for axis in "xyz" if axis in types] if {"x", "y"} <= set(types) else None
    roles = choose(
        {c: shapes.get(c, ()) for c in restorer.columns}, name, restorer.positions or usual
    )
    wanted = restorer.properties(roles.columns)

    if walked:
        return restorer.table(walked, roles.columns)
    if header.byte_order is not None:
        stride = _record_size(vertex)
        at = header.size + sum(e.count * _record_size(e) for e in before)
        extra = (backend.size(key) or 0) - at - vertex.count * stride
        if extra >= stride and not any(element.count for element in after):
            context.note(f"{name}: {extra:,} bytes after the last declared vertex are not read.")
        places = {}
        for column, dtype in types.items():
            places[column] = Place(dtype, at, stride)
            at += dtype.itemsize
        chosen = {column: places[column] for column in wanted}
        table = record_table(backend, key, name, vertex.count, chosen, _LOCATE)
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

"""Open whatever a user gives as input, as one source. A reader is imported when first needed."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from typing import Any, cast

from zvnumba.errors import InputError, OptionError
from zvnumba.inputs.crs import parse_crs
from zvnumba.inputs.finding import FileType, Found, find, listing
from zvnumba.inputs.joining.combine import JoinedSource
from zvnumba.inputs.joining.identity import KnownInputs, is_plain_points
from zvnumba.inputs.joining.stated_crs import state_crs
from zvnumba.inputs.joining.twins import without_twins
from zvnumba.inputs.source import Context, File, Source
from zvnumba.inputs.tables.partitions import Partition, partitions_of, spelled, with_partition
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.valid import without_invalid
from zvnumba.store.backends.backend import Backend

OpenStore = Callable[[Backend, str, Context], Source]
Reader = Callable[[Backend, str, str, Context], Source]
"""Opens a key of a backend, given the name by which the user knows it."""

_LOCATION = str | os.PathLike | Backend
_REMOTE_REQUESTS = 16
_TABLES = (
    FileType.TEXT,
    FileType.PARQUET,
    FileType.NPY,
    FileType.PLY,
    FileType.E57,
    FileType.PTX,
    FileType.PCD,
)
"""The types whose readers pick the columns of positions and object ids themselves."""


def open_inputs(
    inputs: Any,
    context: Context,
    *,
    attributes: Sequence[str] | None = None,
    edges: Any = None,
    crs: object = None,
    open_store: OpenStore | None = None,
) -> Source:
    """Return files, folders, globs, URLs, stores, arrays, tables or sources as one source.

    `inputs` is one of these or a list of them. With `edges` they are the nodes of a graph.
    `crs` states their coordinate system. `open_store` reads an input that is a Zarr Vectors store.
    """
    if edges is not None:
        context = cast(Context, _EveryColumn(context))
    parts = open_parts(inputs, context, edges=edges, crs=crs, open_store=open_store)
    return JoinedSource(parts, context, [attributes] if isinstance(attributes, str) else attributes)


def open_parts(
    inputs: Any,
    context: Context,
    *,
    edges: Any = None,
    crs: object = None,
    open_store: OpenStore | None = None,
    known: KnownInputs | None = None,
) -> list[Source]:
    """Return the sources that `open_inputs` joins, less those that are `known` already."""
    stated = None if crs is None else parse_crs(crs)
    parts: list[Source] = []
    empty: list[str] = []
    has_tables = has_text = False
    for located, run in groupby(_items(inputs), lambda item: isinstance(item, _LOCATION)):
        if located:
            found = find(run, context)
            has_tables |= any(entry.type in _TABLES for entry in found)
            has_text |= any(entry.type is FileType.TEXT for entry in found)
            empty += [entry.name for entry in found if entry.size == 0]
            filled = [entry for entry in found if entry.size != 0]
            parts += _open_found(filled, context, open_store, known)
        else:
            has_tables = True
            parts += [_open_object(item, context) for item in run]
    empty += [part.name for part in parts if part.count == 0]
    parts = [part for part in parts if part.count]
    if not parts and known and known.passed_over:
        return []
    if not parts:
        single = len(empty) == 1 and empty[0] != "the arrays"
        verb = "is empty: it holds" if single else "are empty: they hold"
        raise InputError(f"{listing(empty)} {verb} no points.")
    if empty:
        context.note(f"Empty, with no points to add: {listing(empty, 10)}.")
    if not has_text and (context.skip_rows or (context.encoding and edges is None)):
        option = "--skip-rows" if context.skip_rows else "--encoding"
        raise OptionError(f"{option} is for text tables, and {parts[0].name} is not one.")
    if crs is None:
        _note_doubtful_systems(parts, context)
    else:
        state_crs(parts, stated, context.note)
    parts = known.new_among(parts, context) if known else without_twins(parts, context)
    if not parts:
        return []
    if not has_tables:
        parts = _without_columns(parts, context)
    if edges is not None:
        from zvnumba.inputs.linked import graph_tables

        nodes = parts[0] if len(parts) == 1 else JoinedSource(parts, context)
        parts = [graph_tables.open(nodes, edges, context)]
    return _valid(parts, context) if context.skip_invalid else parts


def _valid(parts: list[Source], context: Context) -> list[Source]:
    kept = [without_invalid(part, context) for part in parts]
    if not any(part.count for part in kept):
        raise InputError(f"No position in {listing([part.name for part in parts])} is valid.")
    return [part for part in kept if part.count]


def _note_doubtful_systems(parts: list[Source], context: Context) -> None:
    doubts: dict[str, list[str]] = {}
    for part in parts:
        if part.crs_doubt:
            doubts.setdefault(part.crs_doubt, []).append(part.name)
    for doubt, names in doubts.items():
        context.note(f"{listing(names, 1)}: {doubt} is not understood. State it with --crs.")


def _without_columns(parts: list[Source], context: Context) -> list[Source]:
    """Apply the options that name columns to inputs that are not tables, or refuse them."""
    if context.position_columns:
        raise OptionError(f"--position-columns is for tables, and {parts[0].name} is not one.")
    if context.object_id is None:
        return parts
    for part in parts:
        if part.schema.has_objects:
            raise OptionError(f"--object-id: {part.name} has objects of its own.")
    from zvnumba.inputs.joining import by_attribute

    return [by_attribute.open(JoinedSource(parts, context), context.object_id, context)]


class _EveryColumn:
    """A context in which readers skip no column: edges may name nodes by one that is not kept."""

    attributes = None

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


def _items(inputs: Any) -> list[Any]:
    if not isinstance(inputs, list | tuple | set | Iterator):
        return [inputs]
    items = sorted(inputs, key=str) if isinstance(inputs, set) else list(inputs)
    if not items:
        raise InputError("No input was given.")
    # A list of coordinate rows is one array, not many inputs.
    first = items[0]
    is_row = isinstance(first, list | tuple) or getattr(first, "ndim", None) == 1
    is_table = hasattr(first, "dtype") and getattr(first.dtype, "names", None)
    return [items] if is_row and not is_table else items


def _open_object(item: object, context: Context) -> Source:
    if isinstance(item, Source):
        return item
    from zvnumba.inputs.arrays.memory import open_object

    return open_object(item, context)


def _open_found(
    found: list[Found], context: Context, open_store: OpenStore | None, known: KnownInputs | None
) -> list[Source]:
    def open_one(entry: Found) -> Source:
        if entry.type is not FileType.STORE:
            source = _reader(entry.type)(entry.backend, entry.key, entry.name, context)
            source.is_file = True
            return source
        if open_store is None:
            raise OptionError(f"{entry.name} is a store, where a file is needed.")
        return open_store(entry.backend.child(entry.key), entry.name, context)

    tables = [entry for entry in found if entry.type in (FileType.PARQUET, FileType.TEXT)]
    partitions = dict(zip([entry.name for entry in tables], partitions_of(tables), strict=True))
    files = {
        entry.name: File(
            entry.backend, entry.key, entry.size, spelled(partitions.get(entry.name, {}))
        )
        for entry in found
        if entry.size
    }
    if known:
        needless = files.keys() - known.worth_opening(files)
        found = [entry for entry in found if entry.name not in needless]
    parts: list[Source] = []
    for (file_type, local), run in groupby(found, lambda e: (e.type, e.backend.is_local)):
        if file_type is FileType.SWC:
            from zvnumba.inputs.linked import swc

            parts.append(swc.open_many([(e.backend, e.key, e.name) for e in run], context))
        elif file_type in (FileType.PARQUET, FileType.TEXT):
            parts += (_open_table(entry, partitions[entry.name], context) for entry in run)
        elif file_type is FileType.LAS and not local:
            pool = ThreadPoolExecutor(_REMOTE_REQUESTS)
            try:
                parts += pool.map(open_one, run)
            finally:
                pool.shutdown(cancel_futures=True)
        else:
            parts += map(open_one, run)
    for part in filter(is_plain_points, parts):
        part.file = files.get(part.name)
    return parts


def _open_table(entry: Found, partition: Partition, context: Context) -> Source:
    if entry.type is FileType.PARQUET:
        from zvnumba.inputs.tables.parquet import read_table
    else:
        from zvnumba.inputs.text.reader import read_table
    if partition:
        context.note(f"Folder names give the columns {', '.join(partition)}.")
    read = partial(read_table, entry.backend, entry.key, entry.name, context)
    return point_source(partial(with_partition, read, partition), context)


def _reader(file_type: FileType | None) -> Reader:
    """Import a reader only now, as each brings its libraries along."""
    match file_type:
        case FileType.LAS:
            from zvnumba.inputs.las.reader import open
        case FileType.NPY:
            from zvnumba.inputs.tables.npy import open
        case FileType.E57:
            from zvnumba.inputs.terrestrial.e57 import open
        case FileType.PTX:
            from zvnumba.inputs.terrestrial.ptx import open
        case FileType.PCD:
            from zvnumba.inputs.terrestrial.pcd import open
        case FileType.PLY:
            from zvnumba.inputs.ply.reader import open
        case FileType.TRK:
            from zvnumba.inputs.tracts.trk import open
        case FileType.TCK:
            from zvnumba.inputs.tracts.tck import open
        case FileType.TRX:
            from zvnumba.inputs.tracts.trx import open
        case FileType.OBJ:
            from zvnumba.inputs.linked.obj import open
        case FileType.STL:
            from zvnumba.inputs.linked.stl import open
        case _:
            raise ValueError(f"{file_type} is not read file by file")
    return open

"""NumPy's .npy files, plain or structured, in either byte order and either memory order."""

from functools import partial
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy_format

from zvnumba.errors import InputError
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import Choose, all_columns, plain_columns
from zvnumba.inputs.tables.records import Place, record_table
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.table import Table, numbered_row, unique_names
from zvnumba.store.backends.backend import Backend

_MAX_HEADER = 1 << 20


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    return point_source(partial(read_table, backend, key, name, context), context)


def read_table(
    backend: Backend, key: str, name: str, context: Context, choose: Choose = all_columns
) -> Table:
    with backend.open(key) as file:
        try:
            version = npy_format.read_magic(file)
            read = npy_format.read_array_header_2_0
            if version == (1, 0):
                read = npy_format.read_array_header_1_0
            shape, column_major, dtype = read(file, max_header_size=_MAX_HEADER)
        except (ValueError, SyntaxError, TokenError, TypeError) as error:
            raise InputError(f"{name} is not a sound NPY file: {error}.") from error
        start = file.tell()
    if dtype.hasobject or min(shape, default=0) < 0:
        raise InputError(f"{name} holds pickled objects or has a bad shape, and is not loaded.")
    default = None
    if dtype.names:
        rows = int(np.prod(shape, dtype=object))
        # Version 3 differs from version 2 only in that names are UTF-8.
        titles = [n.encode("latin-1").decode() if version >= (3, 0) else n for n in dtype.names]
        fields = (dtype.fields[title] for title in dtype.names)  # type: ignore[index]
        named = zip(unique_names(titles, name, context.note), fields, strict=True)
        places = {c: Place(field[0], start + field[1], dtype.itemsize) for c, field in named}
    else:
        names, default = plain_columns(shape, name, context, choose)
        rows, size = shape[0], dtype.itemsize
        across, down = (rows * size, size) if column_major else (size, shape[1] * size)
        places = {column: Place(dtype, start + i * across, down) for i, column in enumerate(names)}
    roles = choose({column: place.dtype.shape for column, place in places.items()}, name, default)
    chosen = {column: places[column] for column in roles.columns}
    return record_table(backend, key, name, rows, chosen, numbered_row)

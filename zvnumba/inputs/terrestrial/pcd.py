"""The Point Cloud Library's PCD files: ASCII, binary and compressed.

Packed `rgb` and `rgba` become colour. The viewpoint is recorded; as in PCL, it is not applied.
"""

import struct
from dataclasses import replace
from functools import partial

import numpy as np

from zvkernels.lzf import expand_lzf
from zvnumba.errors import InputError
from zvnumba.inputs.linked.loaded import check_fits
from zvnumba.inputs.source import SKIP_INVALID, Context, Source
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.records import Place, record_table
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.staged import Staged, folder, profiles_of, stage
from zvnumba.inputs.tables.table import Block, Table, file_stamp, unique_names
from zvnumba.inputs.tables.values import NO_ROWS
from zvnumba.inputs.terrestrial.pcd_header import PcdField, PcdHeader, read_header
from zvnumba.inputs.text.decode import TextFile, open_text
from zvnumba.inputs.text.lines import Lines, Run
from zvnumba.store.backends.backend import Backend

Columns = dict[str, tuple[int, int | None]]
"""For each column its field's number and, if it is a channel of packed colour, its byte."""

_PADDING = "_"
_RGB_BYTES = {"red": 2, "green": 1, "blue": 0}
_PACKED = {"rgb": _RGB_BYTES, "rgba": _RGB_BYTES | {"alpha": 3}}
_LENGTHS = struct.Struct("<II")
"""Of the compressed points, and of what they expand to."""
_PAGE_BYTES = 4096
"""PCL pads binary files with up to this many zeros."""
_BYTE, _SINGLE = np.dtype("u1"), np.dtype("<f4")
_LOCATE = "point {}".format


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    header = read_header(backend, key, name)
    columns = _columns(header.fields, name, context)

    def read(choose: Choose) -> Table:
        shapes = {column: header.fields[at].dtype.shape for column, (at, _) in columns.items()}
        axes = {column.lower(): column for column in reversed(columns)}
        usual = [axes[axis] for axis in "xyz" if axis in axes]
        roles = choose(shapes, name, usual if {"x", "y"} <= axes.keys() else None)
        wanted = {column: columns[column] for column in roles.columns}
        if not header.count:
            if header.first_point.strip(b"\0"):
                raise InputError(f"{name} is damaged: it declares no points, but holds some.")
            return Table(name, dict.fromkeys(wanted, NO_ROWS), [], str)
        if header.encoding == "ascii":
            file = open_text(backend, key, name)
            return _text_table(file, header, wanted, roles.positions, context)
        if header.encoding == "binary":
            return _binary_table(backend, key, name, header, wanted, context)
        return _compressed_table(backend, key, name, header, wanted, context)

    source = point_source(read, context)
    provenance = source.schema.provenance | {"pcd": header.facts}
    source.schema = replace(source.schema, provenance=provenance)
    return source


def _columns(fields: list[PcdField], name: str, context: Context) -> Columns:
    titles: list[str] = []
    places: list[tuple[int, int | None]] = []
    for at, field in enumerate(fields):
        if field.name.lower() in _PACKED and (field.dtype.itemsize, field.count) == (4, 1):
            titles += _PACKED[field.name.lower()]
            places += [(at, byte) for byte in _PACKED[field.name.lower()].values()]
        elif field.name != _PADDING:
            titles.append(field.name)
            places.append((at, None))
    return dict(zip(unique_names(titles, name, context.note), places, strict=True))


def _places(fields: list[Place], wanted: Columns) -> dict[str, Place]:
    """Return where the columns lie, given where the fields do."""
    places = {}
    for column, (at, byte) in wanted.items():
        whole = fields[at]
        places[column] = whole if byte is None else Place(_BYTE, whole.first + byte, whole.stride)
    return places


def _binary_table(
    backend: Backend, key: str, name: str, header: PcdHeader, wanted: Columns, context: Context
) -> Table:
    stride = sum(field.dtype.itemsize for field in header.fields)
    fields, at = [], header.size
    for field in header.fields:
        fields.append(Place(field.dtype, at, stride))
        at += field.dtype.itemsize
    end = header.size + header.count * stride
    extra = (backend.size(key) or 0) - end
    if extra >= stride and (extra > _PAGE_BYTES or any(backend.get(key, end) or b"")):
        context.note(f"{name}: {extra:,} bytes after the last declared point are not read.")
    return record_table(backend, key, name, header.count, _places(fields, wanted), _LOCATE)


def _compressed_table(
    backend: Backend, key: str, name: str, header: PcdHeader, wanted: Columns, context: Context
) -> Table:
    """Expand the points into scratch. They come field by field, without padding."""
    lengths = backend.get(key, header.size, _LENGTHS.size) or b""
    packed, size = _LENGTHS.unpack(lengths.ljust(_LENGTHS.size, b"\0"))
    start = header.size + _LENGTHS.size
    if start + packed > (backend.size(key) or 0):
        raise InputError(f"{name} is truncated: it ends inside its compressed points.")
    fields, at = [], 0
    for field in header.fields:
        fields.append(Place(field.dtype, at, field.dtype.itemsize))
        at += 0 if field.name == _PADDING else header.count * field.dtype.itemsize
    if at != size:
        raise InputError(
            f"{name} is damaged: its {header.count:,} points need {at:,} bytes, but it holds "
            f"{size:,}."
        )
    check_fits(context, name, packed + size)
    data = np.frombuffer(backend.get(key, start, packed) or b"", np.uint8)
    expanded = np.empty(size, np.uint8)
    if expand_lzf(data, expanded) != size:
        raise InputError(f"{name} is damaged: its compressed points cannot be expanded.")
    stamp, places = file_stamp(backend, key), _places(fields, wanted)
    copy = f"{folder(stamp)}/points"
    context.scratch.put(copy, expanded)
    table = record_table(context.scratch, copy, name, header.count, places, _LOCATE)
    return replace(table, fingerprint=partial(str, stamp))


def _text_table(
    file: TextFile, header: PcdHeader, wanted: Columns, positions: tuple[str, ...], context: Context
) -> Table:
    name, stamp = file.name, file_stamp(file.backend, file.key)
    # Commas are decimal marks if spaces alone separate the first point's values.
    values = header.first_point.split()
    spaced = len(values) > 1 and not any(value.endswith(b",") for value in values)
    lines = Lines(file, context, comma=b"." if spaced else b" ")
    held = lines.count - header.lines
    if held != header.count:
        state = "truncated" if held < header.count else "damaged"
        raise InputError(
            f"{name} is {state}: it declares {header.count:,} points, but holds {held:,}."
        )

    def staged(fields: list[PcdField]) -> list[Staged]:
        scratch, prefix = context.scratch, folder(stamp, wanted)
        parse = partial(_stage, scratch, prefix, fields, wanted, positions, context.skip_invalid)
        return context.map(f"Reading {name}", parse, list(lines.runs(header.lines, lines.count)))

    parts = staged(header.fields)
    if any(part.facts["rounded"] for part in parts):
        context.note(
            f"{name}: its positions have more digits than the float32 that it declares, and are "
            "read as float64."
        )
        fields = list(header.fields)
        for at in (wanted[column][0] for column in positions):
            fields[at] = replace(fields[at], dtype=np.dtype(("<f8", fields[at].dtype.shape)))
        parts = staged(fields)
    return Table(name, profiles_of(parts, list(wanted), name), parts, partial(str, stamp), _LOCATE)


def _stage(
    scratch: Backend,
    prefix: str,
    fields: list[PcdField],
    wanted: Columns,
    positions: tuple[str, ...],
    skip_invalid: bool,
    run: Run,
) -> Staged:
    words, lines = run.load()
    counts = [field.count for field in fields]
    if words.sizes[lines[0]] != sum(counts):  # PCL writes no padding as text.
        counts = [0 if field.name == _PADDING else field.count for field in fields]
    if (odd := words.sizes[lines] != sum(counts)).any():
        line = lines[odd.argmax()]
        raise InputError(
            f"{words.where(line)}: the point has {words.sizes[line]} values, but the header "
            f"gives it {sum(counts)}."
        )
    block: Block = {}
    rounded = False
    for column, (at, byte) in wanted.items():
        dtype, chosen = fields[at].dtype, words.firsts[lines] + sum(counts[:at])
        if dtype.shape:
            chosen = chosen[:, None] + np.arange(counts[at])
        if column not in positions or dtype.base.kind != "f":
            values = words.typed(chosen, dtype.base)
            block[column] = values if byte is None else values.view(_BYTE)[byte::4]
            continue
        exact = words.floats(chosen, gaps=True)
        if not skip_invalid and not (finite := np.isfinite(exact)).all():
            raise words.wrong(chosen.flat[finite.argmin()], f"is not finite. {SKIP_INVALID}")
        with np.errstate(over="ignore"):
            block[column] = exact.astype(dtype.base)
        rounded |= dtype.base == _SINGLE and not _spell_singles(exact)
    return stage(scratch, f"{prefix}/{run.piece.start}", block, {"rounded": bool(rounded)})


def _spell_singles(values: np.ndarray) -> bool:
    """Tell whether each of `values` is some float32, printed to any number of digits."""
    values = values[np.isfinite(values) & (values != 0)]
    with np.errstate(over="ignore"):
        errors = np.abs(values.astype(_SINGLE) - values)
    leading = 10 ** np.floor(np.log10(np.abs(values)))
    # Six digits always survive float32, and ten tell it from its neighbours many times over.
    spelled = errors <= leading * 1e-9
    for digits in range(6, 10):
        step = leading / 10 ** (digits - 1)
        ends_there = np.abs(values / step - np.rint(values / step)) < 1e-4
        spelled |= ends_there & (errors <= 0.501 * step)
    return bool(spelled.all())

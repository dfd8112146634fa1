"""Work out from its first lines how a text table is laid out.

Only what stands above the first row of data can be passed over, and the user is told of it. A
faulty row is never mistaken for a title: below the header, any number in a position makes data.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from zvnumba.errors import InputError
from zvnumba.format.schema import RGB
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.columns import candidates, column_named, unnamed_columns
from zvnumba.inputs.tables.table import MAX_COLUMNS, unique_names
from zvnumba.inputs.text.decode import TextFile
from zvnumba.inputs.text.header import find_header, further_headers, titles_of
from zvnumba.inputs.text.numbers import EITHER_WAY, Notation, grouping, is_number, is_plain
from zvnumba.inputs.text.rows import RUNS, SAMPLE_ROWS, Row, first_rows

_SCANNER_SUFFIXES = ("xyz", "pts", "asc", "xyzrgb")
"""Types whose first columns are the positions, whatever the header calls them."""
_GRID_KEYS = {"ncols", "nrows"}
_DIMMEST_COLOR = 16
"""Three columns of whole numbers that all stay below this are classes or counts, not a colour."""


@dataclass(frozen=True)
class Dialect:
    """The rows of data start at byte `start` of the file's stream, which is on line `line`."""

    delimiter: str
    names: tuple[str, ...]
    start: int
    line: int
    notation: Notation = field(default_factory=Notation)
    default: tuple[str, ...] | None = None
    """The position columns, if no name tells them."""
    unnamed: tuple[str, ...] = ()
    declared: int | None = None
    """The row count that a line above the data states."""
    numbers: tuple[tuple[str, str], ...] = ()
    """The columns whose first rows are all numbers, and the type to try for each."""


def sniff(file: TextFile, context: Context, *, points: bool) -> Dialect | None:
    """Return the dialect of a table of `points` or of anything; None if it has only blank lines."""
    name = file.name
    delimiter, rows = first_rows(file, context.skip_rows if points else 0)
    if not rows:
        return None
    if {row.text.split()[0].lower() for row in rows[:2] if row.text.split()} == _GRID_KEYS:
        raise InputError(
            f"{name} is an ESRI grid of heights, not a table of points. Convert it first, such as "
            "with gdal_translate -of XYZ."
        )
    scanner = file.suffix in _SCANNER_SUFFIXES
    header, first = find_header(rows, context.position_columns or (), scanner, delimiter)
    last = header
    if header and points:
        positions = _likely_positions(header.cells, context) or range(3)
        for last in further_headers(rows[first:], positions):
            first, text = rows.index(last) + 1, last.text.strip()[:40]
            shown = f" ({text!r})" if text.isascii() else ""
            context.note(f"{name}: skipped line {last.line}{shown}, of units or further titles.")
    above = [row for row in rows[:first] if header is None or row.line < header.line]
    if header and len(header.cells) > 1 and first < len(rows) and rows[first].is_count:
        last, first = rows[first], first + 1  # As CloudCompare writes it.
        above.append(last)
    data = [row for row in rows[first:] if not row.comment][:SAMPLE_ROWS]
    if header is None and not data:
        return None
    counts = [row.cells[0] for row in above if row.is_count]
    if skipped := [row for row in above if row.filled != counts[-1:]]:
        lines = f"line {skipped[0].line}" if len(skipped) == 1 else f"{len(skipped)} lines"
        context.note(f"{name}: skipped {lines} of title or comment above the data.")

    default = None
    if header is None or last is None:
        names = _without_header(data, file, context)
        if points and not context.position_columns:
            _check_thousands(data, delimiter, name)
            default = _leading(names, data, name, context)
        # Columns at the end that are empty so far may fill later.
        spare = range(len(names), min(MAX_COLUMNS, *(len(row.cells) for row in data)))
        unnamed = tuple(f"column_{index + 1}" for index in spare)
        names += unnamed
        start, line = data[0].start, data[0].line
    else:
        titles = titles_of(header, data, delimiter, name, context.note)
        names = unique_names(titles, name, context.note)
        unnamed = tuple(column for column, title in zip(names, titles, strict=True) if not title)
        unknown = not context.position_columns and not candidates(dict.fromkeys(names, ()))
        if points and scanner and unknown:
            default = _leading(names, data, name, context)
        start, line = last.end, last.line + 1 + "".join(last.cells).count("\n")
    positions = range(len(default)) if default else _likely_positions(names, context)
    notation = _notation(delimiter, positions, data, name, context)
    return Dialect(
        delimiter,
        tuple(names),
        start,
        line,
        notation=notation,
        default=default,
        unnamed=unnamed,
        declared=int(counts[-1]) if counts else None,
        numbers=tuple(_numbers(names, data, notation.decimals[0])),
    )


def _likely_positions(names: Sequence[str], context: Context) -> list[int]:
    """Return the columns that the user chose, or that are named like positions."""
    chosen = {column_named(wanted, names) for wanted in context.position_columns or ()}
    chosen.update(*candidates(dict.fromkeys(names, ())))
    return [at for at, column in enumerate(names) if column in chosen]


def _numbers(names: Sequence[str], data: Sequence[Row], mark: str) -> Iterator[tuple[str, str]]:
    whole, any_number = r"-?[0-9]{1,18}", rf"-?[0-9]{{1,15}}([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    for column, *cells in zip(names, *(row.cells for row in data), strict=False):
        for pattern, code in ((whole, "<i8"), (any_number, "<f8")):
            if all(map(re.compile(pattern).fullmatch, cells)):
                yield column, code
                break


def _column(data: Sequence[Row], *columns: int) -> list[str]:
    return [row.cells[at] for row in data for at in columns if at < len(row.cells)]


def _without_header(data: Sequence[Row], file: TextFile, context: Context) -> list[str]:
    widths = Counter(len(row.cells) for row in data)
    width = max(widths, key=widths.__getitem__)
    regular = [row for row in data if len(row.cells) == width]
    width = max(len(row.filled) for row in regular)

    def is_color(first: int) -> bool:
        cells = [cell for cell in _column(regular, first, first + 1, first + 2) if cell]
        if not all(cell.isdecimal() and len(cell) < 6 for cell in cells):
            return False
        return _DIMMEST_COLOR <= max(map(int, cells), default=0) < 1 << 16

    pts = file.suffix == "pts"
    extras: tuple[str, ...] = ()
    if width in (7, 10) and (pts or (is_color(4) and not is_color(3))):
        extras = ("intensity", *RGB)
    elif width in (6, 9) and (file.suffix in ("pts", "xyzrgb") or is_color(3)):
        extras = RGB
    elif width == 4 and pts:
        extras = ("intensity",)
    names = unique_names(unnamed_columns(width, context, extras), file.name, context.note)
    if RGB[0] in names or "intensity" in names:
        context.note(f"{file.name} has no header; its columns are taken for {', '.join(names)}.")
    return names


def _check_thousands(data: Sequence[Row], delimiter: str, name: str) -> None:
    """Refuse rows such as `1 204,5 2 310,25`, whose delimiter seems to separate thousands too."""
    start = re.compile(r"(-?[1-9]\d{0,2}\0(\d{3}\0)*\d{3}[.,]\d+(\0|$)){2}")
    if delimiter in (RUNS, ",") and all(start.match("\0".join(row.cells[:8])) for row in data):
        raise InputError(
            f"{name}, line {data[0].line}: {delimiter!r} seems to separate both columns and "
            "thousands. Save the numbers without separators, or give --position-columns."
        )


def _leading(names: list[str], data: Sequence[Row], name: str, context: Context) -> tuple[str, ...]:
    """Return the first columns as the positions, unless the first seems to name the points."""
    if len(names) > 3 and len(data) > 2 and _names_points(data, colored=RGB[0] in names):
        raise InputError(
            f"{name} has no header, and its first column seems to name the points. Give the "
            "positions by number, such as --position-columns 2,3,4."
        )
    count = {1: "column", 2: "two columns"}.get(len(names), "three columns")
    context.note(f"{name}: positions are from the first {count}.")
    return tuple(names[:3])


def _names_points(data: Sequence[Row], colored: bool) -> bool:
    """Tell whether the first column holds words, or whole numbers before coordinates."""

    def has_fractions(column: int) -> bool:
        return any(is_number(cell) and re.search("[.,]", cell) for cell in _column(data, column))

    firsts = _column(data, 0)
    if not any(map(is_number, firsts)):
        return True
    if colored or has_fractions(0) or not (has_fractions(1) and has_fractions(2)):
        return False
    # A whole x repeats along the rows of a grid, and may be negative. A point's number does not.
    unsigned = not any(cell.startswith("-") for cell in firsts)
    numbered = unsigned and 2 * len(set(firsts)) > len(firsts)
    return numbered and any(map(is_number, _column(data, 3)))


def _notation(
    delimiter: str, positions: Sequence[int], data: Sequence[Row], name: str, context: Context
) -> Notation:
    """Take the notation from the columns `positions`, or failing those from any."""
    own, every = _column(data, *positions), [cell for row in data for cell in row.cells]
    if notation := grouping(own, every):
        context.note(
            f"{name}: numbers are read with {notation.thousands[0]!r} between thousands and "
            f"{notation.decimals!r} before decimals."
        )
        return notation
    mark = _commoner_mark(own)
    if mark == "," and delimiter != ";":
        commas = [cell for cell in own if is_plain(cell) and "," in cell]
        if all(map(EITHER_WAY.fullmatch, commas)):
            line = next(row.line for row in data if commas[0] in row.cells)
            raise InputError(
                f"{name}, line {line}: the comma in {commas[0]!r} could mark decimals or "
                "thousands. Save the numbers with a decimal point, or the table with semicolons."
            )
    if mark is None and delimiter == ";":
        mark = _commoner_mark(every) or ".,"
    if mark == ",":
        context.note(f"{name}: numbers are read with a decimal comma.")
    return Notation(mark or ".")


def _commoner_mark(cells: Sequence[str]) -> str | None:
    numbers = "".join(filter(is_plain, cells))
    if numbers.count(".") > numbers.count(","):
        return "."
    return "," if "," in numbers else None

"""Work out from its first lines how a text table is laid out.

Only what stands above the first row of data can be passed over, and the user is told of it. A
faulty row is never mistaken for a title: once a header is found, all below it is data.
"""

import codecs
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from zvnumba.errors import InputError
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.columns import RGB, candidates, unnamed_columns
from zvnumba.inputs.tables.table import MAX_COLUMNS, unique_names
from zvnumba.inputs.text.decode import FOREIGN, TextFile, as_utf8, foreign_line, legacy_note
from zvnumba.inputs.text.spreadsheet import unprotect

MAX_LINE = 1 << 20
RUNS = " "
"""As a delimiter: any run of spaces and tabs."""

_DELIMITERS = ("\t", ";", ",", "|", RUNS)
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 200
_MAX_PREAMBLE = 2000
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"[ \t]*(#+(?![A-Z/0]{3,}[!?]|N/A)|//)[ \t]*")
_QUOTED = r'"([^"]*+(?:""[^"]*+)*+)"'


@dataclass(frozen=True)
class Dialect:
    """The rows of data start at byte `start` of the file's stream, which is on line `line`."""

    delimiter: str
    names: tuple[str, ...]
    start: int
    line: int
    decimals: str = "."
    """The characters that may be a decimal mark."""
    default: tuple[str, ...] | None = None
    """The position columns, if no name tells them."""
    unnamed: tuple[str, ...] = ()
    declared: int | None = None
    """The row count that a line above the data states."""
    numbers: tuple[tuple[str, str], ...] = ()
    """The columns whose first rows are all numbers, and the type to try for each."""


@dataclass(frozen=True)
class _Row:
    line: int
    start: int
    end: int
    cells: list[str]
    comment: bool
    quoted: bool

    @property
    def filled(self) -> list[str]:
        """The cells up to the last that is not empty."""
        return self.cells[: max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)]

    @cached_property
    def numbers(self) -> int:
        return sum(_NUMBER.fullmatch(cell) is not None for cell in self.cells[:_SAMPLE_CELLS])

    @property
    def is_data(self) -> bool:
        return not self.comment and self.numbers >= 2

    @property
    def is_count(self) -> bool:
        whole = re.fullmatch("[0-9]{1,18}", self.cells[0])
        return bool(whole) and not any(self.cells[1:]) and not self.comment


def too_long(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: the line is longer than the limit of 1 MiB.")


def sniff(file: TextFile, context: Context, *, points: bool) -> Dialect | None:
    """Return the dialect of a table of `points` or of anything; None if it has only blank lines."""
    name = file.name
    delimiter, rows = _best_split(_head(file), name)
    if not rows:
        return None
    scanner = file.suffix in ("xyz", "pts")
    header, first = _header_and_data(rows, context.position_columns or (), scanner, delimiter)
    end = header
    if header and len(header.cells) > 1 and first < len(rows) and rows[first].is_count:
        end, first = rows[first], first + 1  # As CloudCompare writes it.
    data = [row for row in rows[first:] if not row.comment][:_SAMPLE_ROWS]
    if header is None and not data:
        return None
    above = [row for row in rows[:first] if row is not header]
    counts = [row.cells[0] for row in above if row.is_count]
    declared = int(counts[-1]) if counts else None
    if skipped := [row for row in above if row.filled != counts[-1:]]:
        lines = f"line {skipped[0].line}" if len(skipped) == 1 else f"{len(skipped)} lines"
        context.note(f"{name}: skipped {lines} of title or comment above the data.")

    default = None
    if header is None or end is None:
        names = _without_header(data, file, context)
        if points and not context.position_columns:
            default = _leading(names, data, name, context)
        # Columns at the end that are empty so far may fill later.
        spare = range(len(names), min(MAX_COLUMNS, *(len(row.cells) for row in data)))
        unnamed = tuple(f"column_{index + 1}" for index in spare)
        names += unnamed
        start, line = data[0].start, data[0].line
    else:
        titles = _titles(header, data, name, context)
        names = unique_names(titles, name, context.note)
        unnamed = tuple(column for column, title in zip(names, titles, strict=True) if not title)
        unknown = not context.position_columns and not candidates(dict.fromkeys(names, ()))
        if points and scanner and unknown:
            default = _leading(names, data, name, context)
        start, line = end.end, end.line + 1 + "".join(end.cells).count("\n")
    decimals = _decimals(delimiter, names, default, data, name, context)
    numbers = tuple(_numbers(names, data, decimals[0]))
    return Dialect(
        delimiter,
        tuple(names),
        start,
        line,
        decimals=decimals,
        default=default,
        unnamed=unnamed,
        declared=declared,
        numbers=numbers,
    )


def _numbers(names: Sequence[str], data: Sequence[_Row], mark: str) -> Iterator[tuple[str, str]]:
    whole, any_number = r"-?[0-9]{1,18}", rf"-?[0-9]{{1,15}}([{mark}][0-9]*)?([eE][+-]?[0-9]+)?"
    for column, *cells in zip(names, *(row.cells for row in data), strict=False):
        for pattern, code in ((whole, "<i8"), (any_number, "<f8")):
            if all(map(re.compile(pattern).fullmatch, cells)):
                yield column, code
                break


def _head(file: TextFile) -> str:
    """Return the first whole lines, a character for each byte."""
    head = b""
    for data in file.stream(1 << 16):
        head += data
        tail = len(head) - head.rfind(b"\n") - 1
        if tail > MAX_LINE:
            raise too_long(file.name, head.count(b"\n") + 1)
        enough = len(head) > 4 * MAX_LINE or head.count(b"\n") > _MAX_PREAMBLE
        if enough:
            return head[: len(head) - tail].decode("latin-1")
    return head.decode("latin-1")


def _rows(text: str, delimiter: str, name: str) -> Iterator[_Row]:
    """Yield the rows that are not blank, split the way the parser would."""
    if delimiter == RUNS:
        cell = re.compile(rf"[ \t]*+(?:{_QUOTED}|([^ \t\n]*))[ \t\r]*+(\n|\Z|(?<=[ \t]))")
    else:
        pad, stop = "[ \r]*+" if delimiter == "\t" else "[ \t\r]*+", re.escape(delimiter)
        cell = re.compile(rf"{pad}(?:{_QUOTED}{pad}|([^{stop}\n]*+))({stop}|\n|\Z)")
    at, line = 0, 1
    while at < len(text):
        start, comment = at, _COMMENT.match(text, at)
        at, cells = comment.end() if comment else at, []
        quoted = text.startswith('"', at)
        while found := cell.match(text, at):
            cells.append(found[2].strip(" \t\r\x1a") if found[1] is None else found[1])
            at = found.end()
            if found[3] == "\n" or (at == len(text) and not found[3]) or at - start > MAX_LINE:
                break
        if at - start > MAX_LINE:
            raise too_long(name, line)
        if any(cells):
            yield _Row(line, start, at, cells, comment is not None, quoted)
        line += text.count("\n", start, at)


def _best_split(text: str, name: str) -> tuple[str, list[_Row]]:
    """Return the first delimiter that makes rows of numbers, or else the most regular rows."""
    splits = {}
    for delimiter in [mark for mark in _DELIMITERS if mark in text] or [","]:
        rows: list[_Row] = []
        data = cells = 0
        for row in islice(_rows(text, delimiter, name), _MAX_PREAMBLE):
            rows.append(row)
            data, cells = data + row.is_data, cells + len(row.cells)
            if data >= _SAMPLE_ROWS or (data > 2 and cells > 10 * MAX_COLUMNS):
                break
        splits[delimiter] = rows
        if _mostly_data(rows):
            break
    else:
        delimiter = max(splits, key=lambda d: _regularity(splits[d], d))
    body = [row for row in splits[delimiter] if row.is_data]
    if body and delimiter != RUNS and _numeric_share(body) < 1:
        # Decimal commas between spaces, or columns lined up with tabs and spaces.
        last = body[-1]
        spaced = list(_rows(text[: last.end], RUNS, name))
        gaps = delimiter == "\t" and all("" in row.cells[:3] for row in body)
        mixed = any(re.search(r"\d +[-\d]", cell) for cell in last.cells)
        again = [row for row in spaced if row.start >= body[0].start and not row.comment]
        regular = len({len(row.cells) for row in again}) == 1
        titled = gaps and any(len(row.cells) > len(again[0].cells) for row in spaced[:1])
        better = _numeric_share(again) == 1 or (
            mixed and _numeric_share(again) > _numeric_share(body)
        )
        if (gaps or mixed) and regular and better and not titled:
            return RUNS, spaced
    return delimiter, splits[delimiter]


def _numeric_share(rows: Sequence[_Row]) -> float:
    cells = sum(min(len(row.filled), _SAMPLE_CELLS) for row in rows)
    return sum(row.numbers for row in rows) / max(cells, 1)


def _mostly_data(rows: Sequence[_Row]) -> bool:
    first = next((index for index, row in enumerate(rows) if row.is_data), len(rows))
    body = [row for row in rows[first:] if not row.comment]
    return 2 * sum(row.is_data for row in body) > len(body)


def _regularity(rows: Sequence[_Row], delimiter: str) -> float:
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1 and not row.comment)
    return max(widths.values(), default=0) / (2 if delimiter == RUNS else 1)


def _header_and_data(
    rows: Sequence[_Row], wanted: Sequence[str], scanner: bool, delimiter: str
) -> tuple[_Row | None, int]:
    """Return the header, if there is one, and the index of the first row of data."""
    widths = Counter(len(row.cells) for row in rows if row.is_data)
    widths = widths or Counter(len(row.cells) for row in rows if not row.comment)
    width = max(widths, key=widths.__getitem__, default=0)
    usual = (i for i, row in enumerate(rows) if row.is_data and len(row.cells) == width)
    first = next(usual, len(rows))
    chosen = {column.casefold() for column in wanted if not column.isdecimal()}
    named = []
    for index, row in enumerate(rows[: first + 1]):
        cells = [_decoded(cell) for cell in row.cells]
        asked = chosen and chosen <= {cell.casefold() for cell in cells}
        fits = len(row.filled) <= width <= len(cells) or len(cells) == width
        if (asked or candidates(dict.fromkeys(cells, ()))) and (fits or not row.comment):
            named.append((fits, not row.comment, index))
    if named:
        index = max(named)[2]
        return rows[index], index + 1

    # A row that starts with a number is data, even if it is short or holds a word.
    numeric = (i for i, row in enumerate(rows[:first]) if _starts_data(row, width))
    first = next(numeric, first)
    above = [
        index
        for index, row in enumerate(rows[:first])
        if not row.comment and not row.numbers > 1 and _spans(row, width)
    ]
    if above and not (scanner and delimiter == RUNS and len(rows[above[-1]].cells) != width):
        index = above[-1] if first < len(rows) else above[0]
        return rows[index], index + 1
    if first == len(rows):
        first = next((i for i, row in enumerate(rows) if len(row.filled) > 1), first)
    return None, first


def _starts_data(row: _Row, width: int) -> bool:
    numbers = row.numbers
    whole = numbers == len(row.filled) > 1 or (numbers and len(row.cells) == width > 1)
    return bool(whole and not row.comment and _NUMBER.fullmatch(row.cells[0]))


def _spans(row: _Row, width: int) -> bool:
    """Tell whether a row could name `width` columns, unlike a title padded with empty cells."""
    named = sum(map(bool, row.cells))
    # R quotes its titles, and gives the column of row names none.
    most = len(row.cells) + 1 if row.quoted else len(row.cells)
    return len(row.filled) <= width <= most and named >= (2 if width > 1 else 1)


def _decoded(cell: str) -> str:
    data = cell.encode("latin-1").removeprefix(codecs.BOM_UTF8)
    return unprotect(as_utf8(data).decode().replace('""', '"'))


def _titles(header: _Row, data: Sequence[_Row], name: str, context: Context) -> list[str]:
    raw = "".join(header.cells).encode("latin-1")
    if as_utf8(raw) is not raw:
        if foreign_line(raw) is not None:
            raise InputError(f"{name}, line {header.line}: {FOREIGN}.")
        context.note(legacy_note(name))
    widest = max((len(row.filled) for row in data), default=0)
    titles = [_decoded(cell) for cell in header.cells[: max(len(header.filled), widest)]]
    row_names = data and all(row.quoted and len(row.cells) == len(titles) + 1 for row in data)
    # R's write.table gives the column of row names no title.
    return ["", *titles] if row_names and header.quoted else titles


def _without_header(data: Sequence[_Row], file: TextFile, context: Context) -> list[str]:
    widths = Counter(len(row.cells) for row in data)
    width = max(widths, key=widths.__getitem__)
    regular = [row for row in data if len(row.cells) == width]
    width = max(len(row.filled) for row in regular)

    def channels(first: int) -> bool:
        cells = [cell for row in regular for cell in row.cells[first : first + 3] if cell]
        return all(c.isdecimal() and len(c) < 6 and int(c) < 1 << 16 for c in cells) and (
            max(map(int, cells), default=0) > 15
        )

    pts = file.suffix == "pts"
    extras: tuple[str, ...] = ()
    if width in (7, 10) and (pts or (channels(4) and not channels(3))):
        extras = ("intensity", *RGB)
    elif width in (6, 9) and (pts or channels(3)):
        extras = RGB
    elif width == 4 and pts:
        extras = ("intensity",)
    names = unique_names(unnamed_columns(width, context, extras), file.name, context.note)
    if RGB[0] in names or "intensity" in names:
        context.note(f"{file.name} has no header; its columns are taken for {', '.join(names)}.")
    return names


def _leading(
    names: list[str], data: Sequence[_Row], name: str, context: Context
) -> tuple[str, ...]:
    """Return the first columns as the positions, unless the first seems to number the points."""
    firsts = [row.cells[0] for row in data]
    if len(names) > 3 and len(data) > 2:
        serial = all(map(str.isdecimal, firsts)) and all(
            len(b) < 19 and int(b) > int(a[:19]) for a, b in pairwise(firsts)
        )
        fractions = all(
            any(not row.cells[i].lstrip("-").isdecimal() for row in data if len(row.cells) > i)
            for i in (1, 2, 3)
        )
        if (serial and fractions) or not any(map(_NUMBER.fullmatch, firsts)):
            raise InputError(
                f"{name} has no header, and its first column seems to name the points. Give the "
                "positions by number, such as --position-columns 2,3,4."
            )
    count = {1: "column", 2: "two columns"}.get(len(names), "three columns")
    context.note(f"{name}: positions are from the first {count}.")
    return tuple(names[:3])


def _decimals(
    delimiter: str,
    names: Sequence[str],
    default: Sequence[str] | None,
    data: Sequence[_Row],
    name: str,
    context: Context,
) -> str:
    """Take the decimal mark from the position columns, or failing those from any."""
    likely = {*(default or ()), *(context.position_columns or ())}
    likely.update(*candidates(dict.fromkeys(names, ())))
    for columns in ([i for i, column in enumerate(names) if column in likely], range(len(names))):
        cells = [(row, row.cells[i]) for row in data for i in columns if i < len(row.cells)]
        numbers = [(row, cell) for row, cell in cells if _NUMBER.fullmatch(cell)]
        commas = [(row, cell) for row, cell in numbers if "," in cell]
        if sum("." in cell for _, cell in numbers) > len(commas):
            return "."
        if not commas:
            continue
        if delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for _, c in commas):
            if isinstance(columns, range):
                return "."
            row, cell = commas[0]
            raise InputError(
                f"{name}, line {row.line}: the comma in {cell!r} could mark decimals or thousands. "
                "Save the numbers with a decimal point, or the table with semicolons."
            )
        if delimiter == ";" or not isinstance(columns, range):
            context.note(f"{name}: numbers are read with a decimal comma.")
            return ","
    return ".," if delimiter == ";" else "."

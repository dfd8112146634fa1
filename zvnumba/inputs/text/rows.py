"""The first lines of a text table, split into cells by the delimiter that suits them best."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

from zvnumba.errors import InputError
from zvnumba.inputs.tables.table import MAX_COLUMNS
from zvnumba.inputs.text.decode import TextFile
from zvnumba.inputs.text.numbers import is_number

MAX_LINE = 1 << 20
RUNS = " "
"""As a delimiter: any run of spaces and tabs."""
SAMPLE_ROWS = 100

_DELIMITERS = ("\t", ";", ",", "|", RUNS)
_SAMPLE_CELLS = 200
_MAX_PREAMBLE = 2000
_COMMENT = re.compile(r"[ \t]*(#+(?![A-Z/0]{3,}[!?]|N/A)|//)[ \t]*")
_QUOTED = r'"([^"]*+(?:""[^"]*+)*+)"'
_SPACED_DIGITS = re.compile(r"\d +[-\d]")


@dataclass(frozen=True)
class Row:
    """Bytes `[start, end)` of the file's stream. `text` is those after any comment mark."""

    line: int
    start: int
    end: int
    text: str
    cells: list[str]
    comment: bool

    @property
    def quoted(self) -> bool:
        return self.text.startswith('"')

    @property
    def filled(self) -> list[str]:
        """The cells up to the last that is not empty."""
        return self.cells[: max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)]

    @cached_property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells[:_SAMPLE_CELLS]))

    @property
    def is_data(self) -> bool:
        return not self.comment and self.numbers >= 2

    @property
    def is_count(self) -> bool:
        whole = re.fullmatch("[0-9]{1,18}", self.cells[0])
        return bool(whole) and not any(self.cells[1:]) and not self.comment


@dataclass(frozen=True)
class _Head:
    """Whole lines, a character for each byte, from byte `start` and line `line` of the stream."""

    name: str
    text: str
    start: int
    line: int


def too_long(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: the line is longer than the limit of 1 MiB.")


def first_rows(file: TextFile, skip: int) -> tuple[str, list[Row]]:
    """Return the delimiter and the rows that are not blank, after `skip` lines.

    It is the first delimiter that makes rows of numbers, or else the most regular rows.
    """
    head, splits = _head(file, skip), {}
    for delimiter in [mark for mark in _DELIMITERS if mark in head.text] or [","]:
        rows: list[Row] = []
        data = cells = 0
        for row in islice(_rows(head, delimiter), _MAX_PREAMBLE):
            rows.append(row)
            data, cells = data + row.is_data, cells + len(row.cells)
            if data >= SAMPLE_ROWS or (data > 2 and cells > 10 * MAX_COLUMNS):
                break
        splits[delimiter] = rows
        if _mostly_data(rows):
            break
    else:
        delimiter = max(splits, key=lambda d: _regularity(splits[d], d))
    if delimiter != RUNS and (spaced := _split_at_spaces(head, splits[delimiter], delimiter)):
        return RUNS, spaced
    return delimiter, splits[delimiter]


def _head(file: TextFile, skip: int) -> _Head:
    text, start, line = b"", 0, 1
    for data in file.stream(1 << 16):
        text += data
        if line <= skip:
            *passed, rest = text.split(b"\n", skip + 1 - line)
            text, start, line = rest, start + len(text) - len(rest), line + len(passed)
        tail = len(text) - text.rfind(b"\n") - 1
        if tail > MAX_LINE:
            raise too_long(file.name, line + text.count(b"\n"))
        if len(text) > 4 * MAX_LINE or text.count(b"\n") > _MAX_PREAMBLE:
            text = text[: len(text) - tail]
            break
    return _Head(file.name, text.decode("latin-1") if line > skip else "", start, line)


def _rows(head: _Head, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not blank, split the way the parser would."""
    if delimiter == RUNS:
        cell = re.compile(rf"[ \t]*+(?:{_QUOTED}|([^ \t\n]*))[ \t\r]*+(\n|\Z|(?<=[ \t]))")
    else:
        pad, stop = "[ \r]*+" if delimiter == "\t" else "[ \t\r]*+", re.escape(delimiter)
        cell = re.compile(rf"{pad}(?:{_QUOTED}{pad}|([^{stop}\n]*+))({stop}|\n|\Z)")
    text, at, line = head.text, 0, head.line
    while at < len(text):
        start, comment = at, _COMMENT.match(text, at)
        first = at = comment.end() if comment else at
        cells = []
        while found := cell.match(text, at):
            cells.append(found[2].strip(" \t\r\x1a") if found[1] is None else found[1])
            at = found.end()
            if found[3] == "\n" or (at == len(text) and not found[3]) or at - start > MAX_LINE:
                break
        if at - start > MAX_LINE:
            raise too_long(head.name, line)
        if any(cells):
            yield Row(
                line, head.start + start, head.start + at, text[first:at], cells, bool(comment)
            )
        line += text.count("\n", start, at)


def _split_at_spaces(head: _Head, rows: Sequence[Row], delimiter: str) -> list[Row] | None:
    """Return the rows split at spaces, if they only seemed to have `delimiter`.

    So do decimal commas between spaces, and columns lined up with both tabs and spaces.
    """
    body = [row for row in rows if row.is_data]
    with_spaces = [cell for row in body for cell in row.cells if _SPACED_DIGITS.search(cell)]
    share = _numeric_share(body)
    if not body or (share == 1 and not with_spaces):
        return None
    spaced = list(_rows(replace(head, text=head.text[: body[-1].end - head.start]), RUNS))
    again = [row for row in spaced if row.start >= body[0].start and not row.comment]
    if len({len(row.cells) for row in again}) != 1:
        return None
    width, new_share = len(again[0].cells), _numeric_share(again)
    if with_spaces and all(map(is_number, with_spaces)):
        # The spaces may separate thousands, as in `1 204,5`.
        if new_share < share or _has_header(rows, body[0]):
            return None
        if delimiter == "," or _has_header(spaced, again[0]):
            return spaced
        if len(body[0].cells) < 3:
            raise InputError(
                f"{head.name}, line {body[0].line}: the space in {with_spaces[0]!r} could separate "
                "columns or thousands. Add a header that names the columns."
            )
        return None
    if delimiter == "\t" and all("" in row.cells[:3] for row in body):
        if len(spaced[0].cells) > width:  # The header names the empty columns.
            return None
        if new_share == 1:
            return spaced
    mixed = any(map(_SPACED_DIGITS.search, body[-1].cells))
    return spaced if mixed and (new_share == 1 or new_share > share) else None


def _has_header(rows: Sequence[Row], first: Row) -> bool:
    above = [row for row in rows if row.start < first.start]
    return bool(above) and len(above[-1].cells) == len(first.cells)


def _numeric_share(rows: Sequence[Row]) -> float:
    cells = sum(min(len(row.filled), _SAMPLE_CELLS) for row in rows)
    return sum(row.numbers for row in rows) / max(cells, 1)


def _mostly_data(rows: Sequence[Row]) -> bool:
    first = next((index for index, row in enumerate(rows) if row.is_data), len(rows))
    body = [row for row in rows[first:] if not row.comment]
    return 2 * sum(row.is_data for row in body) > len(body)


def _regularity(rows: Sequence[Row], delimiter: str) -> float:
    """Count the rows of the commonest width. Any prose has spaces, so these count for half."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1 and not row.comment)
    return max(widths.values(), default=0) / (2 if delimiter == RUNS else 1)

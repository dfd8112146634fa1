"""Find the header among the first rows of a text table, and the titles that it gives."""

import codecs
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

from zvnumba.errors import InputError
from zvnumba.inputs.tables.columns import candidates
from zvnumba.inputs.text.decode import FOREIGN, as_utf8, foreign_line, legacy_note
from zvnumba.inputs.text.numbers import is_number
from zvnumba.inputs.text.rows import RUNS, Row
from zvnumba.inputs.text.spreadsheet import ABSENT, unprotect

_BRACKETED = r"[(\[].*[)\]]"
_UNIT = re.compile(
    rf"{_BRACKETED}|[nuµμmck]?m|(kilo|centi|milli|micro|nano)?met(er|re)s?|microns?|px|pixels?"
    r"|ft|feet|deg(rees?)?|°",
    re.IGNORECASE,
)
_ENDS_NAME = re.compile(rf"{_BRACKETED}|id|no\.?|nr\.?|num|number|#", re.IGNORECASE)
"""A word that is more likely the end of a title, as in `Point ID`, than a title."""
_NO_VALUE = {*(word.casefold() for word in ABSENT), "inf", "infinity"}


def find_header(
    rows: Sequence[Row], wanted: Sequence[str], scanner: bool, delimiter: str
) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the index of the first row after it or of data."""
    widths = Counter(len(row.cells) for row in rows if row.is_data)
    widths = widths or Counter(len(row.cells) for row in rows if not row.comment)
    width = max(widths, key=widths.__getitem__, default=0)
    usual = (i for i, row in enumerate(rows) if row.is_data and len(row.cells) == width)
    first = next(usual, len(rows))
    chosen = {column.casefold() for column in wanted if not column.isdecimal()}

    def names_positions(cells: Sequence[str]) -> bool:
        titles = [_decoded(cell) for cell in cells]
        asked = chosen and chosen <= {title.casefold() for title in titles}
        return bool(asked or candidates(dict.fromkeys(titles, ())))

    def fits(row: Row) -> bool:
        return len(row.filled) <= width <= len(row.cells)

    named = {}
    for index, row in enumerate(rows[: first + 1]):
        if delimiter in (RUNS, "\t") and not fits(row) and not row.is_data and first < len(rows):
            count = len(rows[first].filled)
            ways = (cells for cells in _titles_with_spaces(row) if len(cells) == count)
            if cells := next(filter(names_positions, ways), None):
                row = replace(row, cells=cells + [""] * (width - count))
        if names_positions(row.cells) and (fits(row) or not row.comment):
            named[fits(row), not row.comment, index] = row
    if named:
        best = max(named)
        return named[best], best[2] + 1

    # A row that starts with a number is data, even if it is short or holds a word.
    numeric = (i for i, row in enumerate(rows[:first]) if _starts_data(row, width))
    first = next(numeric, first)
    above = [
        index
        for index, row in enumerate(rows[:first])
        if not row.comment and row.numbers < 2 and _spans(row, width)
    ]
    if len(above) > 1 and _is_units(rows[above[-1]]):
        above.pop()
    if above and not (scanner and delimiter == RUNS and len(rows[above[-1]].cells) != width):
        index = above[-1] if first < len(rows) else above[0]
        return rows[index], index + 1
    if first == len(rows):
        first = next((i for i, row in enumerate(rows) if len(row.filled) > 1), first)
    return None, first


def further_headers(rows: Sequence[Row], positions: Sequence[int]) -> list[Row]:
    """Return the first of `rows`, which follow a header, that hold units or more titles.

    Such a row has a word, and no number, in the columns `positions`. If it has no number at all,
    the word may be in any column of numbers. One with only `NA` there is a point that is absent.
    """
    data = [row for row in rows if row.is_data]
    if not data or not positions:
        return []
    numeric = [at for at, cell in enumerate(data[-1].cells) if is_number(cell)]
    found = []
    for row in (row for row in rows if not row.comment):
        if any(map(is_number, _cells(row, positions))):
            break
        words = _cells(row, positions if row.numbers else numeric)
        if not any(map(_is_word, words)):
            break
        found.append(row)
    return found


def titles_of(
    header: Row, data: Sequence[Row], delimiter: str, name: str, note: Callable[[str], None]
) -> list[str]:
    """Return a title for each column; "" where the header gives none."""
    raw = "".join(header.cells).encode("latin-1")
    if as_utf8(raw) is not raw:
        if foreign_line(raw) is not None:
            raise InputError(f"{name}, line {header.line}: {FOREIGN}.")
        note(legacy_note(name))
    widest = max((len(row.filled) for row in data), default=0)
    titles = [_decoded(cell) for cell in header.cells[: max(len(header.filled), widest)]]
    if _has_row_names(header, data, len(titles)):
        note(f"{name}: the header has one title too few, so the first column names the rows.")
        return ["", *titles]
    if delimiter == RUNS and not header.quoted:
        _check_spaces(titles, header, data, name, note)
    return titles


def _check_spaces(
    titles: list[str], header: Row, data: Sequence[Row], name: str, note: Callable[[str], None]
) -> None:
    """Between spaces, a title that holds one passes for two, and shifts all titles after it."""
    widths = {len(row.cells) for row in data}
    if len(data) > 1 and max(widths) < len(titles):
        raise InputError(
            f"{name}, line {header.line}: the header has {len(titles)} words, but the rows have "
            f"{max(widths)} values. Put titles that hold a space in quotes, or pass over the "
            f"header with --skip-rows {header.line}."
        )
    positions = {title for found in candidates(dict.fromkeys(titles, ())) for title in found}
    for before, word in pairwise(titles):
        bracketed = word.startswith(("(", "["))
        if _ENDS_NAME.fullmatch(word) and (bracketed or before not in positions):
            note(
                f"{name}: {before!r} and {word!r} are read as two columns. If they are one title, "
                "put it in quotes."
            )


def _has_row_names(header: Row, data: Sequence[Row], titles: int) -> bool:
    """Tell whether the rows start with names that have no title, as R's `write.table` has it."""
    if not data or any(len(row.cells) != titles + 1 for row in data):
        return False
    if header.quoted and all(row.quoted for row in data):
        return True
    names = [row.cells[0] for row in data]
    if len(data) < 2 or len(set(names)) < len(names) or not any(row.cells[-1] for row in data):
        return False
    if not all(map(str.isdecimal, names)):
        return not any(map(is_number, names))
    # Whole numbers could as well be the first column that has a title.
    fractions = any(re.search(r"\d[.,]\d", row.cells[1]) for row in data)
    return fractions or names == [str(number) for number in range(1, len(names) + 1)]


def _titles_with_spaces(row: Row) -> Iterator[list[str]]:
    """Yield ways to make titles of a row's words, the surest first."""
    text = row.text.strip(" \t\r\n")
    yield re.split(r" *\t[ \t]*", text)
    yield re.split(r"[ \t]{2,}|\t", text)
    words = _joined(re.split(r"[ \t]+", text), lambda _, word: bool(_ENDS_NAME.fullmatch(word)))
    yield words
    # As in `Position X Position Y`.
    yield _joined(words, lambda before, _: words.count(before) > 1)
    # As in `Scalar field`.
    yield _joined(
        words, lambda before, word: word.islower() and before.istitle() and len(before) > 1
    )
    if not row.comment:  # Which may be any sentence about x and y.
        axes = {word for found in candidates(dict.fromkeys(words, ())) for word in found}
        runs = [(is_axis, list(run)) for is_axis, run in groupby(words, axes.__contains__)]
        yield [title for is_axis, run in runs for title in (run if is_axis else [" ".join(run)])]


def _joined(words: list[str], belong: Callable[[str, str], bool]) -> list[str]:
    """Join each word to the one before it if the two `belong` together."""
    titles = words[:1]
    for before, word in pairwise(words):
        if belong(before, word):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles


def _cells(row: Row, columns: Sequence[int]) -> list[str]:
    return [row.cells[at] for at in columns if at < len(row.cells)]


def _is_word(cell: str) -> bool:
    """Tell a word from an absent value, a spreadsheet's error and a number that is mistyped."""
    return cell.lstrip("+-").casefold() not in _NO_VALUE and not re.match(r"#|[-+.]?\d(?!/)", cell)


def _is_units(row: Row) -> bool:
    return sum(_UNIT.fullmatch(_decoded(cell)) is not None for cell in row.cells) >= 2


def _starts_data(row: Row, width: int) -> bool:
    numbers = row.numbers
    whole = numbers == len(row.filled) > 1 or (numbers and len(row.cells) == width > 1)
    return bool(whole and not row.comment and is_number(row.cells[0]))


def _spans(row: Row, width: int) -> bool:
    """Tell whether a row could name `width` columns, unlike a title padded with empty cells."""
    named = sum(map(bool, row.cells))
    # R quotes its titles, and gives the column of row names none.
    most = len(row.cells) + 1 if row.quoted else len(row.cells)
    return len(row.filled) <= width <= most and named >= (2 if width > 1 else 1)


def _decoded(cell: str) -> str:
    data = cell.encode("latin-1").removeprefix(codecs.BOM_UTF8)
    return unprotect(as_utf8(data).decode().replace('""', '"'))

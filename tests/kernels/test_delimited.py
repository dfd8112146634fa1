import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zvkernels.delimited import DONE, OPEN_QUOTE, RAGGED, TOO_LONG, has_leading_zero, tidy_rows


def tidy(text, delimiter, width, *, numeric_first=True, count_lines=False, limit=1000):
    """Return the outcome, its line, the rows, their lines, the comments and the declared count."""
    data = np.frombuffer(text.encode(), np.uint8)
    out, lines = np.full(len(data) + 8, 255, np.uint8), np.empty(text.count("\n"), np.int32)
    outcome, line, _, _, size, rows, comments, declared = tidy_rows(
        data, ord(delimiter), width, numeric_first, count_lines, limit, out[:-8], lines
    )
    assert (out[-8:] == 255).all()
    return outcome, line, out[:size].tobytes().decode(), lines[:rows].tolist(), comments, declared


def by_string_methods(text, delimiter, width, numeric_first, count_lines):
    rows, lines, comments, counts = "", [], 0, []
    outcome, line = DONE, text.count("\n")
    for number, row in enumerate(text.split("\n")[:-1]):
        cells = row.split() if delimiter == " " else [c.strip() for c in row.split(delimiter)]
        comment = bool(cells) and cells[0].startswith(("#", "//"))
        fits = any(cells) and len(cells) >= width and not any(cells[width:])
        if fits and not (comment and numeric_first):
            rows += delimiter.join(cells[:width]) + "\n"
            lines.append(number)
            continue
        if comment:
            comments += 1
        elif count_lines and len(cells) == 1 and cells[0].isdecimal():
            counts.append(int(cells[0]))
        elif any(cells):
            outcome, line = RAGGED, number
            break
    return outcome, line, rows, lines, comments, sum(counts) if counts else -1


CELLS = st.sampled_from(["", "1", "23", " 4 ", "a", "#", "# b", "//c", "/", "\t"])


@settings(max_examples=300)
@given(
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(",; \t"),
    st.sampled_from(["\n", "\r\n"]),
    st.integers(2, 3),
    st.booleans(),
    st.booleans(),
)
def test_unquoted_rows_match_string_methods(rows, delimiter, end, width, numeric_first, counted):
    text = "".join(delimiter.join(row) + end for row in rows)
    found = tidy(text, delimiter, width, numeric_first=numeric_first, count_lines=counted)
    assert found == by_string_methods(text, delimiter, width, numeric_first, counted)


@settings(max_examples=100)
@given(st.lists(st.tuples(*[st.text('a,; "\n#', max_size=5)] * 2)), st.sampled_from(",; "))
def test_quoted_cells_match_the_csv_module(cells, delimiter):
    rows, file = [["1", *row] for row in cells], io.StringIO()
    csv.writer(file, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows(rows)
    outcome, _, tidied, lines, _, _ = tidy(file.getvalue(), delimiter, 3)
    assert outcome == DONE
    assert list(csv.reader(io.StringIO(tidied), delimiter=delimiter)) == rows
    assert lines == np.cumsum([0] + [1 + "".join(r).count("\n") for r in rows])[:-1].tolist()


@pytest.mark.parametrize(
    ("row", "outcome"),
    [('3,"a\n', OPEN_QUOTE), ('3,"a\n4,"b"\n', OPEN_QUOTE), (f"3,{'a' * 1000}\n", TOO_LONG)],
)
def test_a_fault_names_its_line_and_keeps_the_rows_above(row, outcome):
    assert tidy("1,2\n\n" + row, ",", 2)[:4] == (outcome, 2, "1,2\n", [0])


@pytest.mark.parametrize("value", ["#N/A", "#NAME?", "#DIV/0!", "#REF!"])
def test_a_spreadsheet_error_is_no_comment(value):
    assert tidy(f"{value},2\n#NOTE,2\n", ",", 2)[2:5] == (f"{value},2\n", [0], 1)


@settings(max_examples=300)
@given(st.text('001xX.,; "\n-', max_size=9), st.integers(0, 100), st.sampled_from(",;"))
def test_leading_zeros_match_a_regular_expression(words, filler, delimiter):
    text = "1" * filler + words
    expected = re.search(rf'(^|[\s"{delimiter}])0[\dxX]', text) is not None
    assert has_leading_zero(np.frombuffer(text.encode(), np.uint8), ord(delimiter)) == expected

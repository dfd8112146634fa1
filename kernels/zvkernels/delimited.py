"""Rewrite delimited text as people type it into the strict form that a CSV parser takes."""

import numpy as np

from zvkernels.jit import kernel

_TAB, _LF, _CR, _END_OF_FILE, _SPACE, _QUOTE, _HASH, _SLASH, _ZERO = b'\t\n\r\x1a "#/0'
_A, _Z, _BANG, _QUERY, _NINE, _X = b"AZ!?9x"

DONE, RAGGED, OPEN_QUOTE, TOO_LONG = range(4)


@kernel
def tidy_rows(
    text: np.ndarray,
    delimiter: int,
    width: int,
    numeric_first: bool,
    count_lines: bool,
    limit: int,
    out: np.ndarray,
    lines: np.ndarray,
) -> tuple[int, int, int, int, int, int, int, int]:
    """Copy the rows of `text`, which ends with LF, to `out`, each with `width` trimmed cells.

    A space as `delimiter` stands for any run of spaces and tabs. Blank rows and empty cells past
    `width` go. So do comments: lines that start with `#` or `//`, unless they have `width` cells
    and the first column may be text. With `count_lines`, so do lines of one whole number.
    `out` needs `len(text)` bytes; `lines` receives each row's line, from 0, and needs one entry
    for each LF.

    Returns the outcome; the line and the byte at which the faulty row, or the end, is; that row's
    cells; then bytes written, rows written, comments, and the sum of the count lines or -1.
    """
    at = line = size = rows = comments = 0
    declared = -1
    runs = delimiter == _SPACE
    while at < len(text):
        start, first, kept = at, line, size
        cells = filled = 0
        row_end = size
        comment = False
        while True:
            while text[at] != _LF and (runs or text[at] != delimiter) and _is_space(text[at]):
                at += 1
            if cells == 0:
                comment = _starts_comment(text, at)
                while comment and numeric_first and text[at] != _LF:
                    at += 1
            if runs and text[at] == _LF:
                break
            if cells:
                out[size] = delimiter
                size += 1
            cell_start, cell_line = size, line
            if text[at] == _QUOTE and not (comment and runs):
                quotes = 0
                while quotes % 2 or text[at] == _QUOTE:
                    quotes += text[at] == _QUOTE
                    line += text[at] == _LF
                    if text[at] != _CR or text[at + 1] != _LF:
                        out[size] = text[at]
                        size += 1
                    at += 1
                    if at == len(text) or at - start > limit:
                        return OPEN_QUOTE, first, start, cells, kept, rows, comments, declared
            cell_end = closed = size
            while text[at] != _LF and text[at] != delimiter and not (runs and text[at] == _TAB):
                out[size] = text[at]
                size += 1
                if not _is_space(text[at]):
                    cell_end = size
                at += 1
            if line > cell_line and cell_end > closed:
                # The quote that closed it belongs to a later row.
                return OPEN_QUOTE, first, start, cells, kept, rows, comments, declared
            size = cell_end
            cells += 1
            if size > cell_start and not (size == closed and size == cell_start + 2):
                filled = cells
            if cells <= width:
                row_end = size
            if text[at] == _LF:
                break
            at += 1
        at += 1
        line += 1
        if at - start > limit:
            return TOO_LONG, first, start, cells, kept, rows, comments, declared
        fits = cells >= width >= filled
        if filled and fits:
            out[row_end] = _LF
            size = row_end + 1
            lines[rows] = first
            rows += 1
            continue
        count = _whole_number(out, kept, size) if count_lines and cells == 1 else -1
        size = kept
        if comment:
            comments += 1
        elif filled and count >= 0:
            declared = max(declared, 0) + count
        elif filled:
            return RAGGED, first, start, cells, kept, rows, comments, declared
    return DONE, line, at, 0, size, rows, comments, declared


@kernel
def has_leading_zero(text: np.ndarray, delimiter: int) -> bool:
    """Tell whether a word starts with 0 and then a digit, x or X.

    A word starts the text, or follows `delimiter`, a quote, a space or a control character.
    """
    if len(text) < 2:
        return False
    mark = np.uint8(delimiter)
    found = _zero_padded(text[0], text[1])
    # No early exit and no branch, so that the loop vectorises.
    for at in range(len(text) - 2):
        before = text[at]
        starts = (before == mark) | (before <= _SPACE) | (before == _QUOTE)
        found |= starts & _zero_padded(text[at + 1], text[at + 2])
    return found


@kernel
def _zero_padded(first: int, second: int) -> bool:
    return (first == _ZERO) & (((second >= _ZERO) & (second <= _NINE)) | ((second | 32) == _X))


@kernel
def _starts_comment(text: np.ndarray, at: int) -> bool:
    """Tell `#` and `//` from a spreadsheet's error values, such as #N/A, #NAME? and #DIV/0!."""
    if text[at] != _HASH:
        return text[at] == _SLASH and text[at + 1] == _SLASH
    end = at + 1
    while _A <= text[end] <= _Z or text[end] == _SLASH or text[end] == _ZERO:
        end += 1
    return end < at + 4 or not (text[end] == _BANG or text[end] == _QUERY or text[at + 2] == _SLASH)


@kernel
def _is_space(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _CR) | (byte == _END_OF_FILE)


@kernel
def _whole_number(text: np.ndarray, start: int, stop: int) -> int:
    value = np.int64(0)
    for at in range(start, stop):
        if not _ZERO <= text[at] <= _ZERO + 9 or stop - start > 18:
            return -1
        value = 10 * value + np.int64(text[at]) - _ZERO
    return int(value)

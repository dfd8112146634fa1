"""Turn a column of text cells into numbers, if that changes none of them, or else into text."""

import re

import numpy as np

from zvnumba.inputs.tables.arrow import bits, pa, pc, raw, strings, to_arrow
from zvnumba.inputs.tables.values import EXACT, Text, blanks, narrowest
from zvnumba.inputs.text.numbers import Notation, grouped, separators_beside, surely_grouped
from zvnumba.inputs.text.spreadsheet import ABSENT

PLAIN_NUMBER = re.compile(r"^-?(0|[1-9]\d*)([.,]\d*)?([eE][+-]?\d+)?$")

_PROBE = 32
_ZERO, _POINT, _COMMA = b"0.,"
_STARTS_NUMBER = np.isin(np.arange(256), list(b"0123456789+-.,"))
_AFTER_ZERO = np.isin(np.arange(256), list(b".eE"))
_ABSENT = strings(ABSENT)


def as_text(cells: pa.Array) -> Text:
    """Return the cells as they are spelled; an empty one is absent."""
    coded = cells.dictionary_encode()
    codes, words = raw(coded.indices, np.int32), coded.dictionary.to_pylist()
    if "" in words:
        codes = np.where(codes == words.index(""), -1, codes)
    return Text(codes, words)


def ungrouped(cells: pa.Array, notation: Notation, *, always: bool = False) -> pa.Array:
    """Take the separators of thousands out of numbers, if the table is known to have them.

    With `always`, also out of those numbers that can be read in only one way.
    """
    mark = notation.decimals[0]
    patterns = [grouped(mark, notation.thousands)] if notation.thousands else []
    if always:
        patterns.append(surely_grouped(mark))
    if not patterns:
        return cells
    found = pc.match_substring_regex(cells, "|".join(patterns))
    if not pc.any(found).as_py():
        return cells
    bare = pc.replace_substring_regex(cells, f"[{separators_beside(mark)}]", "")
    return pc.if_else(found, bare, cells)


def has_padded_fraction(cells: pa.Array) -> bool:
    """Tell whether a cell is spelled like `1.10`, which as a number would be the same as `1.1`."""
    return bool(pc.any(pc.match_substring_regex(cells, r"^-?\d*[.,]\d*[1-9]0+$")).as_py())


def numbers_and_text(cells: pa.Array, decimals: str) -> tuple[np.ndarray | Text, Text]:
    """Return the cells that are numbers, and those that are not; each is absent in the other."""
    numeric, empty = pc.match_substring_regex(cells, PLAIN_NUMBER.pattern), _ABSENT[0]
    numbers = as_numbers(pc.if_else(numeric, cells, empty), decimals)
    others = as_text(pc.if_else(numeric, empty, cells))
    return (as_text(cells) if numbers is None else numbers), others


def as_numbers(cells: pa.Array, decimals: str, *, identifiers: bool = True) -> np.ndarray | None:
    """Return integers in their narrowest type, or float64; None if the cells must stay text.

    With `identifiers`, a whole number with a leading zero is text.
    """
    if (
        len(cells) > _PROBE
        and as_numbers(cells[:_PROBE], decimals, identifiers=identifiers) is None
    ):
        return None
    offsets = raw(cells, np.int32, 1)
    starts, lengths = offsets[:-1], np.diff(offsets)
    if offsets[0] == offsets[-1]:
        return blanks(len(cells))
    text = np.frombuffer(cells.buffers()[2], np.uint8, offsets[-1])
    if "," in decimals:
        commas = text == _COMMA
        if (text == _POINT).any() and ("." not in decimals or commas.any()):
            return None
        text = np.where(commas, np.uint8(_POINT), text)
    first = text.take(starts, mode="clip")
    absent = None
    if not (lengths.all() and _STARTS_NUMBER[first].all()):
        absent = bits(pc.is_in(cells, value_set=_ABSENT))
    valid = None if absent is None else pa.py_buffer(np.packbits(~absent, bitorder="little"))
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(text)]
    cells = pa.Array.from_buffers(pa.string(), len(cells), buffers)

    zeros = np.flatnonzero((first == _ZERO) & (lengths > 1))
    zeros = zeros[~_AFTER_ZERO[text[starts[zeros] + 1]]]
    if _any_match(cells, zeros, r"^0(\d+$|[xX])" if identifiers else "^0[xX]"):
        return None
    numbers = _cast(cells, "<i8")
    if numbers is None:
        numbers = _cast(cells, "<u8")
    if numbers is None:
        return _floats(cells, absent)
    if absent is not None:
        numbers = np.where(absent, 0, numbers)
    numbers = numbers.astype(narrowest(int(numbers.min()), int(numbers.max())))
    return np.ma.array(numbers, mask=absent) if absent is not None and absent.any() else numbers


def _floats(cells: pa.Array, absent: np.ndarray | None) -> np.ndarray | None:
    numbers = _cast(cells, "<f8")
    if numbers is None:
        return None
    if absent is not None:
        numbers = np.where(absent, np.nan, numbers)
    if _any_match(cells, np.flatnonzero(np.abs(numbers) >= EXACT), r"^[+-]?\d+$"):
        return None
    return None if _any_match(cells, np.flatnonzero(np.isinf(numbers)), r"\d") else numbers


def _cast(cells: pa.Array, dtype: str) -> np.ndarray | None:
    """Parse all cells. Arrow words a message for each failure, so a few are tried first."""
    kind = pa.from_numpy_dtype(np.dtype(dtype))
    try:
        cells[:_PROBE].cast(kind)
        return raw(cells.cast(kind), dtype)
    except pa.ArrowInvalid:
        return None


def _any_match(cells: pa.Array, rows: np.ndarray, pattern: str) -> bool:
    if not len(rows):
        return False
    return bool(pc.any(pc.match_substring_regex(cells.take(to_arrow(rows)), pattern)).as_py())

"""How a text table writes its numbers: the decimal mark, and any separator of thousands.

Patterns here serve both Python's `re` and Arrow's.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from zvnumba.inputs.text.decode import as_utf8

_SEPARATORS = ",. '\u00a0\u2009\u202f\u2019"
"""Comma, point, space, apostrophe, and the spaces and the apostrophe of typesetters."""
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_LEAD = r"[+-]?[1-9]\d{0,2}"
EITHER_WAY = re.compile(rf"{_LEAD},\d{{3}}")
"""A number whose comma could mark decimals or thousands."""


@dataclass(frozen=True)
class Notation:
    decimals: str = "."
    """The characters that may be a decimal mark; the first is the likelier."""
    thousands: str = ""
    """The characters that separate thousands, if the table has shown any."""


def grouped(mark: str, separators: str) -> str:
    """Return the pattern of numbers whose thousands are set apart by any of `separators`."""
    return rf"^{_LEAD}([{separators}]\d{{3}})+([{mark}]\d*)?$"


def separators_beside(mark: str) -> str:
    return _SEPARATORS.replace(mark, "")


def surely_grouped(mark: str) -> str:
    """Return the pattern of grouped numbers that have no other reading, unlike `1,234`."""
    group = rf"[{separators_beside(mark)}]\d{{3}}"
    blank = rf"[{_SEPARATORS.lstrip(',.')}]\d{{3}}"
    return rf"^{_LEAD}(({group})+[{mark}]\d*|({group}){{2,}}|{blank})$"


_SURELY_GROUPED = {mark: re.compile(surely_grouped(mark)) for mark in ".,"}


def is_plain(cell: str) -> bool:
    return _PLAIN.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    """Tell whether a cell, with a character for each byte, is a number in any notation."""
    return is_plain(cell) or any(form.match(_decoded(cell)) for form in _SURELY_GROUPED.values())


def grouping(positions: Sequence[str], others: Sequence[str]) -> Notation | None:
    """Return the notation with thousands that the cells prove, if every position fits it.

    Outside the positions only a number with decimals is proof: `12 345` may be a postal code.
    """
    positions = [_decoded(cell) for cell in positions if is_number(cell)]
    others = [_decoded(cell) for cell in others if not is_plain(cell)]
    for mark, form in _SURELY_GROUPED.items():
        proofs = [cell for cell in positions if form.match(cell)]
        proofs += [cell for cell in others if mark in cell and form.match(cell)]
        used = set("".join(proofs))
        thousands = "".join(each for each in separators_beside(mark) if each in used)
        if not thousands:
            continue
        other_mark = "," if mark == "." else "."
        doubtful = [cell for cell in positions if other_mark in cell]
        if all(re.match(grouped(mark, thousands), cell) for cell in doubtful):
            return Notation(mark, thousands)
    return None


def _decoded(cell: str) -> str:
    return cell if cell.isascii() else as_utf8(cell.encode("latin-1")).decode()

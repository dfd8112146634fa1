"""Hold vertices against a `where` condition, with the results that NumPy would give.

An absent value behaves as NaN does: it is unequal to everything, and no other comparison holds.
Text is never decoded: each word of a dictionary is compared once, or ranked, and codes look it up.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.schema import Schema
from zvnumba.model import Batch
from zvnumba.query import where_syntax as syntax
from zvnumba.query.boxes import Box
from zvnumba.query.fields import AttributeField, AxisField, Field, columns_of, table_fields
from zvnumba.query.text import category_codes

_OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, eq=False)
class _Operand:
    """A field as numbers. `table` has the number that each code of a dictionary stands for."""

    field: Field
    table: np.ndarray | None = None

    def read(self, batch: Batch) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values, and which of them are absent if that takes more than NaN to say."""
        field, values = self.field, self.field.of(batch)
        if isinstance(field, AttributeField) and self.table is not None:
            codes = category_codes(field.column, values)
            return self.table[codes], codes < 0
        if isinstance(field, AttributeField) and field.column.missing is not None:
            return values, values == field.column.missing
        return values.view(np.uint8) if values.dtype == bool else values, None


class _Test(ABC):
    @abstractmethod
    def mask(self, batch: Batch) -> np.ndarray: ...


@dataclass(frozen=True)
class _Compare(_Test):
    left: _Operand
    symbol: str
    right: _Operand | int | float

    def mask(self, batch: Batch) -> np.ndarray:
        left, left_absent = self.left.read(batch)
        right, right_absent = (
            self.right.read(batch) if isinstance(self.right, _Operand) else (self.right, None)
        )
        with np.errstate(over="ignore"):  # A number too large for the type counts as infinite.
            result: np.ndarray = _OPERATORS[self.symbol](left, right)
        for absent in (left_absent, right_absent):
            if absent is not None:
                result[absent] = self.symbol == "!="
        return result


@dataclass(frozen=True)
class _Among(_Test):
    operand: _Operand
    numbers: tuple[int | float, ...]

    def mask(self, batch: Batch) -> np.ndarray:
        values, absent = self.operand.read(batch)
        numbers = self.numbers
        if values.dtype.kind != "f":
            limits = np.iinfo(values.dtype)
            numbers = tuple(n for n in numbers if limits.min <= n <= limits.max and n == int(n))
        with np.errstate(over="ignore"):
            result = np.isin(values, np.array(numbers, values.dtype))
        return result if absent is None else result & ~absent


@dataclass(frozen=True)
class _Absent(_Test):
    operand: _Operand

    def mask(self, batch: Batch) -> np.ndarray:
        values, absent = self.operand.read(batch)
        return np.isnan(values) if absent is None else absent


@dataclass(frozen=True)
class _Negation(_Test):
    inner: _Test

    def mask(self, batch: Batch) -> np.ndarray:
        return ~self.inner.mask(batch)


@dataclass(frozen=True)
class _Junction(_Test):
    combine: np.ufunc
    parts: tuple[_Test, ...]

    def mask(self, batch: Batch) -> np.ndarray:
        return reduce(self.combine, (part.mask(batch) for part in self.parts))


class Condition:
    """A parsed `where` for one schema.

    It needs the attributes `columns`, and the positions if `uses_axes`. No vertex outside `bounds`
    meets it.
    """

    def __init__(self, text: str, schema: Schema) -> None:
        if not isinstance(text, str):
            raise OptionError(f"where is text such as 'z > 10', not {text!r}.")
        self._fields = table_fields(schema.axes, schema.columns)
        self._numbered = {
            f"{field.column.name}[{field.channel}]": field
            for field in self._fields.values()
            if isinstance(field, AttributeField) and field.column.shape
        }
        self._used: list[Field] = []
        self._test = self._bind(syntax.parse(text))
        self.columns = columns_of(self._used)
        self.uses_axes = any(isinstance(field, AxisField) for field in self._used)
        self.bounds = Box.everything(schema.ndim)
        _tighten(self.bounds, self._test, schema.dtype)

    def rows(self, batch: Batch) -> np.ndarray:
        """Return the ascending rows that meet the condition."""
        return np.flatnonzero(self._test.mask(batch))

    def _bind(self, node: syntax.Node) -> _Test:
        if isinstance(node, syntax.AllOf):
            return _Junction(np.logical_and, tuple(map(self._bind, node.parts)))
        if isinstance(node, syntax.AnyOf):
            return _Junction(np.logical_or, tuple(map(self._bind, node.parts)))
        if isinstance(node, syntax.Not):
            return _Negation(self._bind(node.inner))
        if isinstance(node, syntax.IsNull):
            operands, _ = self._as_numbers([node.name], [])
            return _Absent(operands[0])
        if isinstance(node, syntax.Membership):
            operands, numbers = self._as_numbers([node.name], node.values)
            return _Among(operands[0], numbers)
        if isinstance(node.right, syntax.Name):
            operands, _ = self._as_numbers([node.left, node.right], [])
            return _Compare(operands[0], node.operator, operands[1])
        operands, numbers = self._as_numbers([node.left], [node.right])
        return _Compare(operands[0], node.operator, numbers[0])

    def _field(self, name: str) -> Field:
        field = self._fields.get(name) or self._numbered.get(name)
        if field is None:
            close = get_close_matches(name, self._fields, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Text goes in quotes."
            raise OptionError(
                f"where names {name!r}, but this level has {', '.join(self._fields)}. {hint}"
            )
        self._used.append(field)
        return field

    def _as_numbers(
        self, names: Sequence[syntax.Name], literals: Sequence[syntax.Literal]
    ) -> tuple[list[_Operand], tuple[int | float, ...]]:
        """Return the two sides of a test as numbers: words become their ranks among each other."""
        fields = [self._field(name.text) for name in names]
        dictionaries = [_words(field) for field in fields]
        words = [literal for literal in literals if isinstance(literal, str)]
        numbers = tuple(literal for literal in literals if not isinstance(literal, str))
        if not words and all(dictionary is None for dictionary in dictionaries):
            return [_Operand(field, _numeric_table(field)) for field in fields], numbers
        if numbers or any(dictionary is None for dictionary in dictionaries):
            if dictionaries[0] is None:
                raise OptionError(f"where compares {names[0].text}, which is a number, with text.")
            raise OptionError(
                f"where compares {names[0].text}, which is text, with a number; quote the text."
            )
        known = sorted({*words, *(word for each in dictionaries for word in each or ())})
        rank = {word: place for place, word in enumerate(known)}
        # The last entry serves the code -1 of an absent value.
        tables = [np.array([*map(rank.get, each or ()), -1], np.int32) for each in dictionaries]
        return list(map(_Operand, fields, tables)), tuple(rank[word] for word in words)


def _categories(field: Field) -> tuple[object, ...] | None:
    return field.column.categories if isinstance(field, AttributeField) else None


def _words(field: Field) -> list[str] | None:
    """Return the dictionary of a field of text; None for numbers, also those in a dictionary."""
    categories = _categories(field)
    if categories is None or (categories and not any(isinstance(c, str) for c in categories)):
        return None
    return list(map(str, categories))


def _numeric_table(field: Field) -> np.ndarray | None:
    categories = _categories(field)
    return None if categories is None else np.array([*categories, 0])


def _tighten(box: Box, test: _Test, dtype: np.dtype) -> None:
    """Shrink `box` by each comparison of an axis with a number that `test` cannot do without."""
    if isinstance(test, _Junction) and test.combine is np.logical_and:
        for part in test.parts:
            _tighten(box, part, dtype)
    if not isinstance(test, _Compare) or isinstance(test.right, _Operand):
        return
    precision = np.finfo(dtype if dtype.kind == "f" else np.float64)
    if isinstance(test.left.field, AxisField) and abs(test.right) < float(precision.max):
        axis = test.left.field.axis
        # The comparison rounds the number to the type of the positions.
        margin = 2 * float(precision.eps) * abs(test.right) + float(precision.tiny)
        if test.symbol in (">", ">=", "=="):
            box.lo[axis] = max(box.lo[axis], test.right - margin)
        if test.symbol in ("<", "<=", "=="):
            box.hi[axis] = min(box.hi[axis], test.right + margin)

"""Parse one piece of a text table with Arrow.

Clean text goes to Arrow as it is. At the first doubt the piece is tidied and parsed again, which
also finds the line of any fault.
"""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from zvkernels.delimited import DONE, OPEN_QUOTE, RAGGED, has_leading_zero, tidy_rows
from zvnumba.buffers import reuse
from zvnumba.errors import require
from zvnumba.inputs.source import SKIP_INVALID
from zvnumba.inputs.tables.arrow import number_type, pa, raw, single
from zvnumba.inputs.tables.table import Block
from zvnumba.inputs.tables.values import EXACT, Text, narrowest
from zvnumba.inputs.text.cells import (
    as_numbers,
    as_text,
    has_padded_fraction,
    numbers_and_text,
    ungrouped,
)
from zvnumba.inputs.text.decode import FOREIGN, as_utf8, foreign_line
from zvnumba.inputs.text.dialect import Dialect
from zvnumba.inputs.text.rows import MAX_LINE, RUNS
from zvnumba.inputs.text.spreadsheet import unprotect

csv = require("pyarrow.csv", "tables", "Reading a text table")

LINE = "\tline"
"""A column of each row's line in the piece, where rows and lines differ. No title has a tab."""

_PADDED = "\0(?:[ \t\x1a]|(?<=[ \t\x1a]\0))"
_LF, _QUOTE = b'\n"'


class FaultError(Exception):
    """A line of a piece, counting from 0, and what is wrong with it."""

    def __init__(self, line: int, cause: str, piece: int = 0) -> None:
        super().__init__(line, cause, piece)
        self.line, self.cause, self.piece = line, cause, piece


@dataclass
class Tally:
    """What a piece held besides its rows."""

    lines: int
    comments: int = 0
    declared: int | None = None
    legacy: bool = False
    protected: list[str] = field(default_factory=list)
    """The columns from whose text apostrophes were taken."""


class _Tidied(NamedTuple):
    """What `tidy_rows` returns. `line`, `byte` and `cells` describe a faulty row, or the end."""

    outcome: int
    line: int
    byte: int
    cells: int
    size: int
    rows: int
    comments: int
    declared: int


@dataclass(frozen=True)
class Parser:
    """`required` columns have a set type, `positions` a finite value in every row too."""

    dialect: Dialect
    columns: tuple[str, ...]
    positions: tuple[str, ...]
    required: Mapping[str, np.dtype[Any]] = field(default_factory=dict)
    count_lines: bool = False
    as_text: tuple[str, ...] = ()
    split: Mapping[str, str] = field(default_factory=dict)
    """For a column that keeps only its numbers, the new column that takes its other cells."""
    object_id: str | None = None
    """A column in which `1.1` and `1.10` are different values."""
    skip_invalid: bool = False
    """Positions may be absent or infinite."""

    def parse(self, data: bytes) -> tuple[Block, Tally]:
        """Return the rows of `data`, which ends with a line feed."""
        text = as_utf8(data)
        if text is not data and (line := foreign_line(data)) is not None:
            raise FaultError(line, FOREIGN)
        block = self._parse_clean(text)
        if block is not None:
            tally = Tally(len(block[self.columns[0]]))
        else:
            block, tally = self._parse_untidy(text)
        tally.legacy = text is not data
        for name, values in block.items():
            if isinstance(values, Text) and values.holds("\0'"):
                block[name] = plain = Text(values.codes, [*map(unprotect, values.words)])
                if plain.words != values.words:
                    tally.protected.append(name)
        return block, tally

    def whole_rows(self, data: bytes) -> int:
        """Return how many bytes of `data` come before a quoted cell that is still open."""
        if b'"' not in data:
            return len(data)
        tidied, _, _ = self._tidy(data)
        if tidied.outcome == OPEN_QUOTE and len(data) - tidied.byte <= MAX_LINE:
            return tidied.byte
        return len(data)

    def _parse_clean(self, data: bytes) -> Block | None:
        """Return None unless every line is a row whose cells need no trimming."""
        known = {*self.required, *self.as_text}
        guesses = {c: np.dtype(code) for c, code in self.dialect.numbers if c not in known}
        guesses = {column: guesses[column] for column in self.columns if column in guesses}
        if self.object_id in guesses and guesses[self.object_id].kind == "f":
            del guesses[self.object_id]
        # Arrow would take 007 for a number, where it is an identifier.
        text, delimiter = np.frombuffer(data, np.uint8), ord(self.dialect.delimiter)
        block = None
        if guesses and not has_leading_zero(text, delimiter):
            block = self._parse_as(data, {**self.required, **guesses})
        return self._parse_as(data, self.required) if block is None else block

    def _parse_as(self, data: bytes, types: Mapping[str, np.dtype[Any]]) -> Block | None:
        table = self._arrow(data, types)
        if table is None:
            return None
        if b'"' in data:
            text = np.frombuffer(data, np.uint8)
            if np.count_nonzero(text == _LF) != len(table) or np.count_nonzero(text == _QUOTE) % 2:
                return None
        block = self._direct(table)
        if block is None:
            return None
        first, runs = self.dialect.names[0], self.dialect.delimiter == RUNS
        if runs and b"\t" in data:
            return None
        for name, values in block.items():
            untidy = f"{_PADDED}|\0(#|//)" if name == first else _PADDED
            if isinstance(values, Text) and values.holds(untidy):
                return None
            parsed = name in self.columns and name not in types
            if parsed and (runs or (name == first and not self.positions)):
                lengths = np.diff(raw(single(table.column(name)), np.int32, 1))
                if not lengths.all():
                    return None
        return block

    def _parse_untidy(self, data: bytes) -> tuple[Block, Tally]:
        (outcome, line, _, cells, _, rows, comments, declared), text, lines = self._tidy(data)
        # Rows above a ragged one are checked too, so that the first fault is the one reported.
        table = self._arrow(text, self.required)
        block = None if table is None else self._direct(table)
        if block is None:
            block = self._checked(text, lines)
        if outcome == RAGGED:
            width = len(self.dialect.names)
            found = "1 value" if cells == 1 else f"{cells} values"
            raise FaultError(line, f"the row has {found}, but the table has {width} columns")
        if outcome == OPEN_QUOTE:
            raise FaultError(line, "a quoted value starts here and is not closed")
        if outcome != DONE:
            raise FaultError(line, "the line is longer than the limit of 1 MiB")
        if rows != line:
            block[LINE] = lines
        return block, Tally(line, comments, declared if declared >= 0 else None)

    def _tidy(self, data: bytes) -> tuple[_Tidied, np.ndarray, np.ndarray]:
        """Return the outcome, the tidy text, and the line of each of its rows."""
        text = np.frombuffer(data, np.uint8)
        out = reuse("tidy text", len(text), np.uint8)
        lines = reuse("tidy lines", int(np.count_nonzero(text == _LF)), np.int32)
        names = self.dialect.names
        delimiter, numeric_first = ord(self.dialect.delimiter), names[0] in self.required
        found = tidy_rows(
            text, delimiter, len(names), numeric_first, self.count_lines, MAX_LINE, out, lines
        )
        tidied = _Tidied(*found)
        return tidied, out[: tidied.size], lines[: tidied.rows]

    def _arrow(self, data: bytes | np.ndarray, numbers: Mapping[str, np.dtype[Any]]) -> Any:
        """Split into cells, and parse the columns in `numbers`. None if Arrow cannot."""
        types = dict.fromkeys(self.columns, pa.string())
        for name, dtype in numbers.items():
            types[name] = pa.float64() if dtype.kind == "f" else pa.from_numpy_dtype(dtype)
        if not len(data):
            return pa.table({name: pa.nulls(0, kind) for name, kind in types.items()})
        dialect = self.dialect
        try:
            return csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(column_names=dialect.names, use_threads=False, block_size=MAX_LINE),
                csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=isinstance(data, np.ndarray),
                    ignore_empty_lines=False,
                ),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    null_values=[],
                    decimal_point=dialect.notation.decimals[0],
                    include_columns=self.columns,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _direct(self, table: pa.Table) -> Block | None:
        """Return the table's values; None if a number that Arrow parsed needs a closer look."""
        block: Block = {}
        for name in self.columns:
            cells, dtype = single(table.column(name)), self.required.get(name)
            kind = number_type(cells.type)
            if kind is None:
                block.update(self._inferred(name, cells))
                continue
            numbers = raw(cells, kind)
            if len(numbers) and (dtype is None or name in self.positions):
                low, high = numbers.min(), numbers.max()
                if kind.kind == "f" and not -EXACT < low <= high < EXACT:
                    return None
                if kind.kind != "f" and dtype is None:
                    dtype = narrowest(int(low), int(high))
            with np.errstate(over="ignore"):
                block[name] = numbers if dtype is None else numbers.astype(dtype, copy=False)
        return block

    def _inferred(self, name: str, cells: pa.Array) -> Block:
        notation = self.dialect.notation
        if name in self.split:
            numbers, text = numbers_and_text(ungrouped(cells, notation), notation.decimals)
            return {name: numbers, self.split[name]: text}
        if name in self.as_text or (name == self.object_id and has_padded_fraction(cells)):
            return {name: as_text(cells)}
        parsed = as_numbers(ungrouped(cells, notation), notation.decimals)
        return {name: as_text(cells) if parsed is None else parsed}

    def _checked(self, data: np.ndarray, lines: np.ndarray) -> Block:
        """Parse the required columns with care, raising at the first cell that one rejects."""
        table = self._arrow(data, {})
        if table is None or len(table) != len(lines):
            stray = np.flatnonzero(data == ord("\r"))
            above = int(np.count_nonzero(data[: stray[0]] == _LF)) if len(stray) else 0
            line = int(lines[min(above, len(lines) - 1)])
            raise FaultError(line, "the line holds a stray carriage return")
        block: Block = {}
        faults: list[tuple[int, str]] = []
        for name in self.columns:
            cells = single(table.column(name))
            if name not in self.required:
                block.update(self._inferred(name, cells))
            elif (numbers := self._required(name, cells)) is not None:
                block[name] = numbers
            else:
                row = self._first_rejected(name, cells)
                faults.append((row, self._cause(name, cells[row : row + 1])))
        if faults:
            first, cause = min(faults)
            raise FaultError(int(lines[first]), cause)
        return block

    def _first_rejected(self, name: str, cells: pa.Array) -> int:
        def rejects(count: int) -> bool:
            return self._required(name, cells[:count]) is None

        return bisect_left(range(1, len(cells) + 1), True, key=rejects)

    def _required(self, name: str, cells: pa.Array) -> np.ndarray | None:
        numbers = self._typed(name, cells)
        if numbers is None or name not in self.positions or self.skip_invalid:
            return numbers
        return numbers if np.isfinite(numbers).all() else None

    def _typed(self, name: str, cells: pa.Array) -> np.ndarray | None:
        """Return the cells in the type that their column requires, if that changes none."""
        dtype, notation = self.required[name], self.dialect.notation
        numbers = as_numbers(ungrouped(cells, notation), notation.decimals, identifiers=False)
        if numbers is None:
            bare = ungrouped(cells, notation, always=True)
            numbers = as_numbers(bare, notation.decimals, identifiers=False)
        if numbers is None:
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            exact = np.ma.getdata(numbers).astype(dtype)
            if isinstance(numbers, np.ma.MaskedArray):
                if dtype.kind != "f":
                    return None
                exact[numbers.mask] = np.nan
            elif numbers.dtype.kind != "f" or dtype.kind != "f":
                changed = exact.astype(numbers.dtype) != numbers
                if dtype != np.float32 and (changed | ((exact < 0) != (numbers < 0))).any():
                    return None
        return exact

    def _cause(self, name: str, rejected: pa.Array) -> str:
        cell = rejected[0].as_py()
        remedy = "" if self._typed(name, rejected) is None else f". {SKIP_INVALID}"
        if not cell:
            return f"column {name!r} has no value{remedy}"
        kind = "position column" if name in self.positions else "column"
        if self.required[name].kind != "f":
            needed = f"a {self.required[name]}"
        elif cell.lstrip("+-").isdecimal():
            needed = "a number that float64 holds exactly"
        else:
            mark = " with a decimal comma" if self.dialect.notation.decimals == "," else ""
            needed = f"a finite number{mark}"
        return f"the {kind} {name!r} holds {cell[:60]!r}, which is not {needed}{remedy}"

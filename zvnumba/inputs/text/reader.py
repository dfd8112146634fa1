"""Text tables, such as CSV and XYZ: cut into pieces, parsed in parallel, and kept in scratch.

Pieces are cut at fixed offsets, so nothing depends on the workers. A piece is parsed once, unless
a later one shows that a column of numbers is text.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.finding import listing
from zvnumba.inputs.names import distinct
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.columns import Choose, all_columns
from zvnumba.inputs.tables.staged import Staged, folder, profiles_of, restage, stage
from zvnumba.inputs.tables.table import Table, file_stamp
from zvnumba.inputs.tables.values import MAX_CATEGORIES, NO_ROWS, Text, narrowest
from zvnumba.inputs.text.cells import PLAIN_NUMBER
from zvnumba.inputs.text.decode import TextFile, legacy_note, open_text
from zvnumba.inputs.text.dialect import Dialect, sniff
from zvnumba.inputs.text.parse import LINE, FaultError, Parser
from zvnumba.inputs.text.pieces import Piece
from zvnumba.inputs.text.rows import MAX_LINE, too_long
from zvnumba.store.backends.backend import Backend

_PIECE_BYTES = 1 << 23
_FEWEST_PIECES = 8
"""A small file is cut finer, so that several workers share it."""
_LF = ord("\n")
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|average|mean|median):?", re.IGNORECASE)
_STATISTIC = re.compile(
    rf"{_TOTAL.pattern}|(avg|s\.?d|s\.?e\.?m?|std?[ .]*(dev|err)?|standard (deviation|error)"
    r"|var(iance)?|min(imum)?|max(imum)?|count|overall|summe|gesamt|mittelwert|moyenne)\.?:?",
    re.IGNORECASE,
)
_FOOTER_ROWS = 12
_FIRST_PIECES = 32
"""Parsed before all others, so that a column with too many texts is refused early."""


def read_table(
    backend: Backend, key: str, name: str, context: Context, choose: Choose = all_columns
) -> Table:
    file = open_text(backend, key, name, context.encoding)
    dialect = sniff(file, context, points=choose is not all_columns)
    if dialect is None:
        names = [*(context.position_columns or "xyz"), *filter(None, [context.object_id])]
        roles = choose(dict.fromkeys(names, ()), name, "xyz")
        return Table(name, dict.fromkeys(roles.columns, NO_ROWS), [], str)
    roles = choose(dict.fromkeys(dialect.names, ()), name, dialect.default)
    types = dict.fromkeys(roles.positions, np.dtype("<f8"))
    parser = Parser(
        dialect,
        roles.columns,
        roles.positions,
        types,
        count_lines=file.suffix == "pts",
        object_id=roles.object_id,
    )
    table = parsed_table(file, parser, context)
    for column in set(dialect.unnamed) & set(table.names) - {roles.object_id}:
        if table.profiles[column].blank:
            del table.profiles[column]
    if words := _summary_words(table):
        context.note(
            f"{name}: a row starts with {listing([*map(repr, words)], 5)}. If it sums up the "
            "others, delete it: it is read as data like any other."
        )
    return table


def _summary_words(table: Table) -> list[str]:
    """Return the words in the first column of text that seem to mark rows of statistics.

    `MAX` is also a gene, so such words count only in the last rows.
    """
    column = next((c for c in table.names if table.profiles[c].dtype is None), None)
    if column is None:
        return []
    found = [word for word in table.profiles[column].words if _TOTAL.fullmatch(word)]
    for _, block in table.blocks(max(table.count - _FOOTER_ROWS, 0), table.count, [column]):
        text = block[column]
        assert isinstance(text, Text)
        words = (text.words[code] for code in text.codes.tolist() if code >= 0)
        found += filter(_STATISTIC.fullmatch, words)
    return list(dict.fromkeys(found))


def parsed_table(
    file: TextFile, parser: Parser, context: Context, window: tuple[int, int] | None = None
) -> Table:
    """Parse the rows of `file`. Columns get the narrowest type that changes no value.

    A `window` is the number of lines to pass over and the number to take; else all are taken.
    """
    name, stamp = file.name, file_stamp(file.backend, file.key)
    parser = replace(parser, skip_invalid=context.skip_invalid)
    dialect, columns = parser.dialect, parser.columns
    job = _Job(file, context, folder(stamp, dialect, window), window)
    pieces, parts = job.parse_all(parser)

    if mixed := tuple(column for column in columns if _is_mixed(parts, column)):
        again = [i for i, part in enumerate(parts) if not _all_text(part, mixed)]
        job.redo(replace(parser, as_text=_worded(parts, columns) + mixed), pieces, parts, again)
    worded, split = _worded(parts, columns), {}
    for column in worded:
        if _mostly_numbers(_first_words(parts, column)) and _too_many(parts, column):
            split[column] = distinct([*dialect.names, f"{column}_text"], fold=str)[-1]
            context.note(
                f"{name}: column {column!r} has too many values to be text. It keeps its numbers, "
                f"and its other cells are in {split[column]!r}."
            )
    if split:
        job.redo(replace(parser, as_text=worded, split=split), pieces, parts, range(len(parts)))
    context.scratch.delete(f"{job.prefix}/text")

    filled, names = [part for part in parts if part.rows], [*columns, *split.values()]
    profiles = profiles_of(filled, names, name) if filled else dict.fromkeys(names, NO_ROWS)
    firsts = accumulate((part.facts["lines"] for part in parts), initial=job.first_line(dialect))
    locate = partial(_locate, list(zip(parts, firsts, strict=False)))
    spelled = set(names).difference(*(part.facts["protected"] for part in parts))
    table = Table(name, profiles, filled, partial(str, stamp), locate, spelled=spelled)
    _report(table, parts, parser, context)
    return table


@dataclass(frozen=True)
class _Job:
    file: TextFile
    context: Context
    prefix: str
    window: tuple[int, int] | None

    def first_line(self, dialect: Dialect) -> int:
        return dialect.line + (self.window[0] if self.window else 0)

    def parse(self, parser: Parser, pieces: Sequence[Piece], first: int = 0) -> list[Staged]:
        task = partial(_parse_piece, self.context.scratch, self.prefix, parser)
        return self.context.map(f"Reading {self.file.name}", task, list(enumerate(pieces, first)))

    def redo(
        self, parser: Parser, pieces: Sequence[Piece], parts: list[Staged], which: Sequence[int]
    ) -> None:
        """Replace some `parts` with what `parser` makes of their pieces."""
        for index, part in zip(which, self.parse(parser, [pieces[i] for i in which]), strict=True):
            if part.key != parts[index].key:
                self.context.scratch.delete(parts[index].key)
            parts[index] = part

    def parse_all(self, parser: Parser) -> tuple[list[Piece], list[Staged]]:
        """Cut at any line end if the file allows; cut with care if that proves to split a cell."""
        file = self.file
        if file.addressable and self.window is None:
            first, size = file.mark + parser.dialect.start, file.backend.size(file.key) or 0
            step = min(max(size // _FEWEST_PIECES, MAX_LINE), _PIECE_BYTES)
            pieces = [
                Piece(file.backend, file.key, first, start, min(start + step, size))
                for start in range(first, size, step)
            ]
            try:
                return pieces, self._parse_in_two(parser, pieces)
            except FaultError as fault:
                self._confirm(parser, pieces[fault.piece])
        pieces, lines = [], []
        for start, line, data in self._cut(parser):
            if file.addressable:
                backend, key, first = file.backend, file.key, file.mark + start
            else:
                backend, key, first = self.context.scratch, f"{self.prefix}/text/{start}", 0
                backend.put(key, data)
            pieces.append(Piece(backend, key, first, first, first + len(data)))
            lines.append(line)
        try:
            return pieces, self._parse_in_two(parser, pieces)
        except FaultError as fault:
            raise self._error(lines[fault.piece], fault) from None

    def _parse_in_two(self, parser: Parser, pieces: Sequence[Piece]) -> list[Staged]:
        early = _FIRST_PIECES if len(pieces) > 2 * _FIRST_PIECES else len(pieces)
        parts = self.parse(parser, pieces[:early])
        if early < len(pieces):
            worded = _worded(parts, parser.columns)
            sure = [c for c in worded if not _mostly_numbers(_first_words(parts, c))]
            profiles_of(parts, [c for c in sure if not _is_mixed(parts, c)], self.file.name)
            parts += self.parse(replace(parser, as_text=worded), pieces[early:], early)
        return parts

    def _confirm(self, parser: Parser, piece: Piece) -> None:
        """Raise the fault near `piece` with its true line, if it is there when cut with care."""
        for start, line, data in self._cut(parser):
            if self.file.mark + start > piece.stop + MAX_LINE:
                return
            if self.file.mark + start + len(data) > piece.start - _PIECE_BYTES:
                try:
                    parser.parse(data if data.endswith(b"\n") else data + b"\n")
                except FaultError as fault:
                    raise self._error(line, fault) from None

    def _error(self, line: int, fault: FaultError) -> InputError:
        return InputError(f"{self.file.name}, line {line + fault.line}: {fault.cause}.")

    def _cut(self, parser: Parser) -> Iterator[tuple[int, int, bytes]]:
        """Yield runs of whole rows, each with its first byte in the stream and its first line."""
        dialect = parser.dialect
        low, high = dialect.line, None
        if self.window is not None:
            low, high = low + self.window[0], low + sum(self.window)
        for start, line, data in self._runs(parser):
            if high is not None:
                ends = np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == _LF) + 1)
                skip = int(np.clip(low - line, 0, len(ends) - 1))
                stop = ends[high - line] if high - line < len(ends) else len(data)
                start, line, data = start + int(ends[skip]), line + skip, data[ends[skip] : stop]
            if data and line >= low:
                yield start, line, data
            if high is not None and line + data.count(b"\n") >= high:
                return

    def _runs(self, parser: Parser) -> Iterator[tuple[int, int, bytes]]:
        start, line = parser.dialect.start, parser.dialect.line
        skip, rest = start, b""
        for data in self.file.stream(_PIECE_BYTES):
            rest, skip = rest + data[skip:], max(skip - len(data), 0)
            whole = rest[: rest.rfind(b"\n") + 1]
            whole = whole[: parser.whole_rows(whole)]
            if whole:
                yield start, line, whole
                start, rest = start + len(whole), rest[len(whole) :]
                line += int(np.count_nonzero(np.frombuffer(whole, np.uint8) == _LF))
            if len(rest) > 2 * MAX_LINE:
                raise too_long(self.file.name, line)
        if rest:
            yield start, line, rest


def _parse_piece(scratch: Backend, prefix: str, parser: Parser, item: tuple[int, Piece]) -> Staged:
    index, piece = item
    key = f"{prefix}/{folder(parser, piece.key, piece.first, piece.start, piece.stop)}"
    if done := restage(scratch, key):
        return done
    try:
        block, tally = parser.parse(piece.load())
    except FaultError as fault:
        raise FaultError(fault.line, fault.cause, index) from None
    return stage(scratch, key, block, asdict(tally))


def _worded(parts: Sequence[Staged], columns: Sequence[str]) -> tuple[str, ...]:
    """Return the columns that any piece read as text."""
    return tuple(c for c in columns if any(p.rows and p.outlines[c].dtype is None for p in parts))


def _all_text(part: Staged, columns: Sequence[str]) -> bool:
    return not part.rows or all(part.outlines[column].dtype is None for column in columns)


def _is_mixed(parts: Sequence[Staged], column: str) -> bool:
    """Tell whether some pieces read a column as numbers that only text can hold throughout."""
    outlines = [part.outlines[column] for part in parts if part.rows]
    numeric = [outline for outline in outlines if outline.dtype is not None]
    if not numeric or len(numeric) < len(outlines):
        return bool(numeric)
    ends = [end for outline in numeric for end in outline.span or ()]
    if any(outline.dtype.kind == "f" for outline in numeric if outline.dtype is not None):
        return not all(outline.fits_float for outline in numeric)
    return bool(ends) and narrowest(min(ends), max(ends)) is None


def _first_words(parts: Sequence[Staged], column: str) -> Sequence[str]:
    return next(filter(None, (part.profile(column).words for part in parts if part.rows)), ())


def _mostly_numbers(words: Sequence[str]) -> bool:
    sample = words[:: len(words) // 1000 + 1]
    return 2 * sum(map(bool, map(PLAIN_NUMBER.match, sample))) >= max(len(sample), 1)


def _too_many(parts: Sequence[Staged], column: str) -> bool:
    words: set[str] = set()
    for part in parts:
        words.update(part.profile(column).words)
        if len(words) > MAX_CATEGORIES:
            return True
    return False


def _locate(parts: Sequence[tuple[Staged, int]], row: int) -> str:
    for part, first_line in parts:
        if row < part.rows:
            if part.facts["lines"] != part.rows:
                row = int(np.asarray(next(part.read(row, row + 1, [LINE]))[LINE])[0])
            return f"line {first_line + row}"
        row -= part.rows
    return "its end"


def _report(table: Table, parts: Sequence[Staged], parser: Parser, context: Context) -> None:
    dialect = parser.dialect
    name, facts = table.name, [part.facts for part in parts]
    for column, profile in table.profiles.items():
        if column == parser.object_id:
            continue
        if _mostly_numbers(profile.words) and column in table.spelled:
            context.note(f"{name}: column {column!r} holds numbers and text, and is kept as text.")
    if any(fact["legacy"] for fact in facts):
        context.note(legacy_note(name))
    if comments := sum(fact["comments"] for fact in facts):
        lines = "line" if comments == 1 else "lines"
        context.note(f"{name}: skipped {comments:,} comment {lines}.")
    if any(fact["protected"] for fact in facts):
        context.note(f"{name}: took off the apostrophes that keep text from a spreadsheet.")
    if dialect.declared is None:
        return
    declared = dialect.declared + sum(fact["declared"] or 0 for fact in facts)
    if parser.count_lines and table.count < declared:
        raise InputError(
            f"{name} is truncated: it declares {declared:,} points, but holds {table.count:,}."
        )
    if table.count != declared:
        context.note(f"{name}: a count line says {declared:,}; all {table.count:,} rows are read.")

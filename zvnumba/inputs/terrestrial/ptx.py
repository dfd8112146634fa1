"""Leica's PTX: scans as text, each a header of ten lines and a line for every cell of its grid.

Each scan's transform is applied. Cells with no return, written `0 0 0`, are left out and counted.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import RGB
from zvnumba.inputs.source import SKIP_INVALID, Context, Source, ValueRange
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.staged import Staged, folder, profiles_of, stage
from zvnumba.inputs.tables.table import Table, file_stamp
from zvnumba.inputs.tables.values import NO_ROWS
from zvnumba.inputs.terrestrial.stations import AXES, Pose, Types, attribute_types, scan_block
from zvnumba.inputs.text.decode import open_text
from zvnumba.inputs.text.lines import Lines, Run
from zvnumba.inputs.text.words import Words
from zvnumba.store.backends.backend import Backend

_HEADER = (
    (1, "the number of columns"),
    (1, "the number of rows"),
    (3, "the scanner's position"),
    *[(3, "an axis of the scanner")] * 3,
    *[(4, "a row of the transform")] * 4,
)
"""How many numbers each line of a scan's header has, and what they are."""
_DOUBLE = np.dtype("<f8")
_INTENSITY: Types = {"intensity": _DOUBLE}
_COLOR: Types = dict.fromkeys(RGB, np.dtype("u1"))
_NORMAL: Types = dict.fromkeys(("nx", "ny", "nz"), _DOUBLE)
_ATTRIBUTES = {
    3: {},
    4: _INTENSITY,
    6: _COLOR,
    7: _INTENSITY | _COLOR,
    10: _INTENSITY | _COLOR | _NORMAL,
}
"""What follows the position, by the number of values on a line."""


@dataclass(frozen=True)
class _Scan:
    """Lines `[start, stop)` are the cells. A point has `width` values; None if there is none."""

    index: int
    start: int
    stop: int
    pose: Pose
    width: int | None


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    lines = Lines(open_text(backend, key, name), context, comma=b".")
    scans, stamp = _scans(lines, name), file_stamp(backend, key)
    parts: list[Staged] = []

    def read(choose: Choose) -> Table:
        filled = [_ATTRIBUTES[scan.width] for scan in scans if scan.width]
        types = dict.fromkeys(AXES, _DOUBLE) | attribute_types(filled, len(scans), name, context)
        columns = choose(dict.fromkeys(types, ()), name, AXES).columns
        wanted = {column: types[column] for column in columns}
        task = partial(
            _stage, context.scratch, folder(stamp, columns), wanted, context.skip_invalid
        )
        runs = [(s, run) for s in scans if s.width for run in lines.runs(s.start, s.stop)]
        parts.extend(filter(None, context.map(f"Reading {name}", task, runs)))
        profiles = profiles_of(parts, columns, name) if parts else dict.fromkeys(columns, NO_ROWS)
        return Table(name, profiles, parts, partial(str, stamp), "valid point {}".format)

    source = point_source(read, context)
    cells = sum(scan.stop - scan.start for scan in scans)
    if empty := cells - source.count:
        context.note(f"{name}: {empty:,} of {cells:,} points are empty returns and left out.")
    has_intensity = any(column.name == "intensity" for column in source.schema.columns)
    if has_intensity and all(part.facts["within_0_and_1"] for part in parts):
        source.value_ranges = {"intensity": [ValueRange(name, 0, source.count, 0, 1)]}
    return source


def _scans(lines: Lines, name: str) -> list[_Scan]:
    scans: list[_Scan] = []
    at = 0
    while at < lines.count:
        index, start = len(scans), at + len(_HEADER)
        header = list(lines.each(at, min(start, lines.count)))
        for (words, line), (size, meaning) in zip(header, _HEADER, strict=False):
            if words.sizes[line] != size:
                cause = f"scan {index - 1} miscounts its points" if index else "it is not PTX"
                raise InputError(
                    f"{words.where(line)}: expected {meaning} of scan {index}, but found "
                    f"{words.sizes[line]} values. The file is damaged, or {cause}."
                )
        if start > lines.count:
            raise InputError(f"{name} is truncated: it ends inside the header of scan {index}.")
        columns, rows = (int(w.typed(w.firsts[[n]], np.dtype("u4"))[0]) for w, n in header[:2])
        at = start + columns * rows
        if at > lines.count:
            raise InputError(
                f"{name} is truncated: scan {index} declares {columns * rows:,} points, but only "
                f"{lines.count - start:,} lines follow."
            )
        scans.append(_Scan(index, start, at, _pose(header[-4:]), _width(lines, start, at)))
    return scans


def _pose(rows: list[tuple[Words, int]]) -> Pose:
    """Read a transform, which multiplies row vectors: its last row is the shift."""
    matrix = np.array([words.floats(words.firsts[line] + np.arange(4)) for words, line in rows])
    if not np.isfinite(matrix).all() or not np.allclose(matrix[:, 3], (0, 0, 0, 1), atol=1e-6):
        words, line = rows[0]
        raise InputError(
            f"{words.where(line)}: the transform must be finite, with its shift in the last row "
            "and 0, 0, 0, 1 in the last column."
        )
    return Pose(matrix[:3, :3].T, matrix[3, :3])


def _width(lines: Lines, start: int, stop: int) -> int | None:
    """Count the values of a scan's first point. Some writers give empty returns fewer."""
    for run in lines.runs(start, stop):
        words, points, _ = _points(run)
        if len(points):
            width = int(words.sizes[points[0]])
            if width not in _ATTRIBUTES:
                raise _misfit(words, points[0], "4 or 7")
            return width
    return None


def _points(run: Run) -> tuple[Words, np.ndarray, np.ndarray]:
    """Return the words, the lines that hold a return, and their x, y and z."""
    words, lines = run.load()
    if (short := words.sizes[lines] < len(AXES)).any():
        raise _misfit(words, lines[short.argmax()], "3 or more")
    positions = words.floats(words.firsts[lines] + np.arange(len(AXES))[:, None], gaps=True)
    returned = (positions != 0).any(axis=0)
    return words, lines[returned], positions[:, returned]


def _misfit(words: Words, line: int, expected: object) -> InputError:
    return InputError(
        f"{words.where(line)}: expected a point of {expected} values, but found "
        f"{words.sizes[line]}. The line is damaged, or the scan has fewer points than it declares."
    )


def _stage(
    scratch: Backend, prefix: str, types: Types, skip_invalid: bool, item: tuple[_Scan, Run]
) -> Staged | None:
    scan, run = item
    assert scan.width is not None
    words, lines, positions = _points(run)
    if not len(lines):
        return None
    if (odd := words.sizes[lines] != scan.width).any():
        raise _misfit(words, lines[odd.argmax()], scan.width)
    if not skip_invalid and not (finite := np.isfinite(positions).all(axis=0)).all():
        where = words.where(lines[finite.argmin()])
        raise InputError(f"{where}: the position is not finite. {SKIP_INVALID}.")
    with np.errstate(invalid="ignore"):
        found = dict(zip(AXES, scan.pose.apply(*positions), strict=True))
    for place, (column, dtype) in enumerate(_ATTRIBUTES[scan.width].items(), len(AXES)):
        if column in types or column in _NORMAL:
            found[column] = words.typed(words.firsts[lines] + place, dtype)
    if _NORMAL.keys() <= found.keys():
        turned = Pose(scan.pose.matrix, np.zeros(3)).apply(*(found[axis] for axis in _NORMAL))
        found |= dict(zip(_NORMAL, turned, strict=True))
    intensity = found.get("intensity", np.zeros(0))
    facts = {"within_0_and_1": not ((intensity < 0) | (intensity > 1)).any()}
    key = f"{prefix}/{scan.index}.{run.piece.start}"
    return stage(scratch, key, scan_block(scan.index, found, types), facts)

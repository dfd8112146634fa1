"""Parquet files. A row group can only be decoded from its start.

So groups are read in place if there are many of a moderate size, and are otherwise staged first.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from zvnumba.errors import InputError, require
from zvnumba.inputs.source import Context
from zvnumba.inputs.tables.arrow import Fields, pa
from zvnumba.inputs.tables.columns import Choose, all_columns
from zvnumba.inputs.tables.staged import Staged, folder, stage
from zvnumba.inputs.tables.table import SPREAD, Block, Part, Table, file_stamp
from zvnumba.inputs.tables.values import MAX_CATEGORIES, NO_ROWS, Profile, merged, profile_of
from zvnumba.store.backends.backend import Backend

pq = require("pyarrow.parquet", "tables", "Reading Parquet")

_PART_ROWS = 1 << 17
"""Smaller row groups are read together."""
_LARGE_ROWS = 1 << 21
"""A larger row group is staged, so that several tasks can share it."""
_BATCH_VALUES = 1 << 20
_WAVE = 16
"""Parts with text that are surveyed at once."""


@dataclass
class _File:
    backend: Backend
    key: str
    name: str
    metadata: Any = None
    dictionaries: Sequence[str] = ()

    @contextmanager
    def opened(self) -> Iterator[Any]:
        local = self.backend.is_local
        try:
            with (
                pa.OSFile(f"{self.backend.url}/{self.key}")
                if local
                else self.backend.open(self.key)
            ) as file:
                yield pq.ParquetFile(
                    file,
                    metadata=self.metadata,
                    read_dictionary=self.dictionaries,
                    buffer_size=1 << 16 if local else 1 << 22,
                    pre_buffer=False,
                    page_checksum_verification=True,
                )
        except (pa.ArrowException, OSError) as error:
            cause = str(error).strip().rstrip(".")
            raise InputError(f"{self.name} is not a sound Parquet file: {cause}.") from error

    def sample(self, column: str) -> Any:
        with self.opened() as file:
            batch = next(file.iter_batches(100, columns=[column], use_threads=False), None)
            return (batch or file.schema_arrow.empty_table()).column(column)


class _Groups(Part):
    """Consecutive row groups."""

    cheap = False

    def __init__(self, file: _File, fields: Fields, groups: range) -> None:
        self.file, self.fields, self.groups = file, fields, groups
        self.rows = sum(file.metadata.row_group(group).num_rows for group in groups)

    def breaks(self) -> Sequence[int]:
        return (0,)

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        tops = list(dict.fromkeys(map(self.fields.top, names)))
        width = sum(max((1, *self.fields.shapes[name])) for name in names)
        size = min(stop, max(_BATCH_VALUES // width, 1024))
        with self.file.opened() as file:
            whole = len(set(file.schema_arrow.names)) < len(file.schema_arrow.names)
            first = 0
            columns = None if whole else tops
            for batch in file.iter_batches(size, self.groups, columns, use_threads=False):
                low, high = max(start - first, 0), min(stop - first, len(batch))
                if low < high:
                    yield self.fields.block(batch.slice(low, high - low), names)
                first += len(batch)
                if first >= stop:
                    return


def read_table(
    backend: Backend, key: str, name: str, context: Context, choose: Choose = all_columns
) -> Table:
    file = _File(backend, key, name)
    with file.opened() as parquet:
        file.metadata, schema = parquet.metadata, parquet.schema_arrow
    file.dictionaries = [field.name for field in schema if field.type == pa.string()]
    fields = Fields(schema, name, file.sample, context.note)
    columns = choose(fields.shapes, name, fields.default).columns
    stamp = file_stamp(backend, key)

    known = _declared_profiles(file.metadata, fields, columns)
    unknown = [column for column in columns if column not in known]
    groups = [_Groups(file, fields, run) for run in _runs(file.metadata)]
    staging = [len(groups) < SPREAD or part.rows > _LARGE_ROWS for part in groups]
    parts: list[Part] = []
    prefix = folder(stamp, columns)
    task = partial(_survey, context.scratch, prefix, file, fields, columns, unknown)
    # Text is surveyed in waves: that bounds the words held, and too many are refused early.
    worded = any(fields.known_profile(column) is None for column in unknown)
    wave = _WAVE if worded else max(len(groups), 1)
    for first in range(0, len(groups), wave):
        some = groups[first : first + wave]
        items = [(part.groups, kept) for part, kept in zip(some, staging[first:], strict=False)]
        found = context.map(f"Reading {name}", task, items)
        for part, (staged, _) in zip(some, found, strict=True):
            parts += staged or [part]
        for column in unknown:
            earlier = [known[column]] if first else []
            profiles = [seen[column] for _, seen in found]
            known[column] = merged([*earlier, *profiles], f"{name}: column {column!r}")
    ordered = {column: known.get(column, NO_ROWS) for column in columns}
    return Table(
        name, ordered, parts, partial(str, stamp), crs=fields.crs, meanings=fields.meanings
    )


def _runs(metadata: Any) -> Iterator[range]:
    first = rows = 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= _PART_ROWS or (rows and group == metadata.num_row_groups - 1):
            yield range(first, group + 1)
            first, rows = group + 1, 0


def _declared_profiles(metadata: Any, fields: Fields, columns: Sequence[str]) -> dict[str, Profile]:
    """Return the profiles that need no reading: floats, and numbers that have no nulls."""
    places = {metadata.schema.column(i).path: i for i in range(metadata.num_columns)}
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    known = {}
    for column in columns:
        profile, place = fields.known_profile(column), places.get(fields.top(column))
        if profile is None or profile.dtype is None:
            continue
        if profile.dtype.kind != "f":
            if place is None:
                continue
            statistics = (group.column(place).statistics for group in groups)
            full = all(s is not None and s.has_null_count and not s.null_count for s in statistics)
            if not full and metadata.schema.column(place).max_definition_level:
                continue
        known[column] = profile
    return known


def _survey(
    scratch: Backend,
    prefix: str,
    file: _File,
    fields: Fields,
    columns: Sequence[str],
    unknown: Sequence[str],
    item: tuple[range, bool],
) -> tuple[list[Staged], dict[str, Profile]]:
    """Stage some row groups if asked to, and return profiles of their `unknown` columns."""
    groups, staging = item
    part, wanted = _Groups(file, fields, groups), columns if staging else unknown
    staged: list[Staged] = []
    seen: dict[str, list[Profile]] = {column: [] for column in unknown}
    for block in part.read(0, part.rows, wanted) if wanted else ():
        if staging:
            staged.append(stage(scratch, f"{prefix}/{groups[0]}.{len(staged)}", block))
        for column, profiles in seen.items():
            profiles.append(profile_of(block[column]))
            if sum(len(profile.words) for profile in profiles[1:]) > MAX_CATEGORIES:
                profiles[:] = [merged(profiles, f"{file.name}: column {column!r}")]
    return staged, {c: merged(p, f"{file.name}: column {c!r}") for c, p in seen.items()}

"""Add points to a store: survey them, rewrite the chunks they touch and the bins above, publish.

All is staged beside the store and swapped in at the end, so the store is the old one until then.
"""

from functools import partial

import numpy as np

from zvnumba.engine.growth.level0 import Addition, grow
from zvnumba.engine.growth.levels import update_levels
from zvnumba.engine.plan.survey import Survey, take_survey
from zvnumba.engine.pyramid.driver import describe_pyramid
from zvnumba.engine.runtime.job import InputContext, Job
from zvnumba.engine.runtime.session import Session
from zvnumba.errors import InputError, OptionError, UnsupportedError
from zvnumba.format.sources import with_sources
from zvnumba.inputs.source import Source
from zvnumba.store.read.reader import StoreReader
from zvnumba.store.write.writer import root_bytes

_CHECKED_ROWS = 1 << 18


def append(session: Session, store: StoreReader, addition: Addition, fingerprint: str) -> None:
    """Grow the store, or go on with an interrupted attempt."""
    grown = grow(session, addition, survey_addition(session.job, addition))
    coarse, changes = update_levels(session, store, grown)
    changes.add(grown.changes)
    if addition.joined.fingerprint() != fingerprint:
        raise InputError(f"{addition.new.name} changed while it was being read.")
    root = with_sources(grown.root, addition.sources)
    root = describe_pyramid(root, coarse, "none", None)
    claim = session.claim
    claim.swap(root_bytes(root, [grown.level, *coarse]), changes.drop, changes.move)


def check_store(store: StoreReader) -> None:
    """Refuse a store that is not plain points."""
    url, root, base = store.backend.url, store.root, store.level(0)
    if any(delta for index in store.level_indices for delta in store.level(index).link_deltas):
        raise UnsupportedError(
            f"{url} has links between levels, which name rows that an append would move. "
            f"`zvnumba coarsen {url}` makes its levels again without them."
        )
    unsuited = {
        f"holds {root.geometry.replace('_', ' ')} data": root.geometry != "point_cloud",
        "has objects": base.schema.has_objects,
        "is chunked by an attribute": base.meta.rank > root.ndim,
        "has attributes of fragments": bool(base.fragment_columns),
        "has a coordinate offset": any(root.coordinate_offset or ()),
        "is compressed with Draco": base.is_draco,
        "holds no points": not base.meta.vertex_count,
    }
    for reason, applies in unsuited.items():
        if applies:
            raise UnsupportedError(f"{url} {reason}, and only plain points can grow. {_anew(url)}")


def check_positions(job: Job, addition: Addition, may_round: bool) -> None:
    """Refuse new positions that the store's type would round, unless it `may_round` them."""
    old, new, url = addition.old, addition.new, addition.old.backend.url
    if new.schema.dtype == old.dtype:
        return
    if may_round:
        job.note(f"--dtype {old.dtype} rounds the new positions.")
        return
    first_rounded = partial(_first_rounded, new, old.dtype)
    found = InputContext(job).map("Checking positions", first_rounded, _ranges(new))
    if rows := [row for row in found if row is not None]:
        raise InputError(
            f"{new.locate(rows[0])}: the store keeps positions as {old.dtype}, which would round "
            f"{new.read(rows[0], rows[0] + 1).positions[0].tolist()}. Give --dtype {old.dtype} to "
            f"accept that. {_anew(url)}"
        )


def survey_addition(job: Job, addition: Addition) -> Survey:
    """Survey the new points, and refuse those that the store could not hold as its own are."""
    old, new, url = addition.old, addition.new, addition.old.backend.url
    names = {column.name for column in new.schema.columns}
    if lost := [column.name for column in old.schema.columns if column.name not in names]:
        raise InputError(
            f"{new.name} has a field whose name clashes with {lost[0]!r}. {_anew(url)}"
        )
    snap = old.root.own.get("snap")
    off_grid = InputError(
        f"{url} was built with --compact, which would round the positions of {new.name}. "
        + _anew(url)
    )
    if snap and new.resolution is None:
        raise off_grid
    survey = take_survey(job, new, coarsens=False)
    if snap and survey.records.form.affine[2].tolist() != snap:
        raise off_grid
    return survey


def check_dtype(store: StoreReader, asked: np.dtype[np.generic] | None) -> None:
    if asked not in (None, stored := store.level(0).dtype):
        raise OptionError(f"--dtype {asked}: the positions of {store.backend.url} are {stored}.")


def _anew(url: str) -> str:
    return f"`zvnumba build {url} INPUT... -o NEW` makes a new store of both."


def _ranges(source: Source) -> list[tuple[int, int]]:
    starts = range(0, source.count, _CHECKED_ROWS)
    return [(start, min(start + _CHECKED_ROWS, source.count)) for start in starts]


def _first_rounded(
    source: Source, dtype: np.dtype[np.generic], rows: tuple[int, int]
) -> int | None:
    positions = source.read(*rows).positions
    with np.errstate(over="ignore", invalid="ignore"):
        stored = positions.astype(dtype)
        changed = (stored.astype(positions.dtype) != positions) | ((stored < 0) != (positions < 0))
    changed = (changed & np.isfinite(positions)).any(axis=1)
    return rows[0] + int(changed.argmax()) if changed.any() else None

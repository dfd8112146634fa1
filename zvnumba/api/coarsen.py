"""Add or rebuild the coarse levels of an existing store."""

import time
from collections.abc import Mapping, Sequence, Sized
from functools import partial
from typing import Any, Unpack

from zvnumba.api.build import BuildResult, describe
from zvnumba.api.handle import writable_backend
from zvnumba.api.keywords import WRITING, documented
from zvnumba.api.options import JobOptions, PyramidOptions, checked
from zvnumba.engine import coarsen
from zvnumba.engine.aggregate import method
from zvnumba.engine.forecast import forecast_coarsen
from zvnumba.engine.options import Options
from zvnumba.engine.runtime.session import open_session, rehearsal, scratch_place
from zvnumba.errors import OptionError
from zvnumba.format.metadata import THIN
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader
from zvnumba.tasks import Progress


@documented(WRITING)
def build_pyramid(store: Any, **options: Unpack[PyramidOptions]) -> BuildResult:
    """Replace all coarse levels of `store` with ones made from its level 0, which stays as it is.

    The `method` and `seed` of a thinned store are followed unless they are given.
    The store is valid throughout, and calling again resumes an interrupted run. With `dry_run`,
    nothing is written, and the result has the expected levels and the plan.
    """
    given, progress = checked(PyramidOptions, options)
    backend = writable_backend(store, given.storage_options)
    # What is no store is refused here, before a lock is put into it.
    settings = settings_for(StoreReader(backend), options, given)
    if options.get("dry_run"):
        return _dry_run(backend, settings, progress)
    return _run(backend, settings, progress, None)


def settings_for(store: StoreReader, options: PyramidOptions, given: Options) -> Options:
    """Return what `options` come to for this store. On their own they come to `given`."""
    following = _following(store, options)
    if all(value is options.get(name) for name, value in following.items()):
        return given
    return checked(PyramidOptions, following)[0]


@documented(
    WRITING,
    source_level="A level that exists, below the target.",
    target_level="The level to write. Default: the one after `source_level`.",
    bin_ratio="The level's bin as a multiple of level 0's: one number, or one per axis.",
    object_sparsity="The share of level 0's objects to keep.",
)
def coarsen_level(
    store: Any,
    source_level: int = 0,
    target_level: int | None = None,
    *,
    bin_ratio: int | Sequence[int] | None = None,
    object_sparsity: float | None = None,
    **options: Unpack[JobOptions],
) -> BuildResult:
    """Write or replace the one level `target_level`, by default the one after `source_level`.

    `bin_ratio` and `object_sparsity` are relative to level 0, and so is the result: whatever the
    source level, a metanode is the aggregate of level-0 vertices. The default ratio is that of an
    existing target, or else twice the source's. The default sparsity is that of an existing target
    or of the finer levels, whichever is less. Objects are chosen so that the levels stay nested.
    A thinned store's `method` and `seed` are followed, and cannot differ between levels.
    """
    backend = writable_backend(store, options.get("storage_options"))
    reader = StoreReader(backend)
    target = source_level + 1 if target_level is None else target_level
    if source_level not in reader.level_indices:
        raise OptionError(f"{backend.url} has no level {source_level}.")
    if target <= source_level:
        raise OptionError(f"target_level {target} must be above source_level {source_level}.")
    known = target in reader.level_indices
    ratio: Any = bin_ratio
    if ratio is None and known:
        ratio = reader.level(target).meta.bin_ratio
    elif ratio is None:
        ratio = [2 * each for each in reader.level(source_level).meta.bin_ratio]
    elif isinstance(ratio, Sized) and len(ratio) != reader.root.ndim:
        raise OptionError(f"bin_ratio has {len(ratio)} numbers for {reader.root.ndim} axes.")
    if object_sparsity is None:
        models = [
            level for level in coarsen.neighbours(reader, target) if level.meta.index < target
        ]
        models += [reader.level(target)] if known and reader.level(0).schema.has_objects else []
        object_sparsity = min(map(coarsen.share_of, models), default=1.0)
    given = _following(reader, options)
    settings, progress = checked(JobOptions, given, ratios=[ratio], sparsity=object_sparsity)
    _check_method(reader, settings, target)
    return _run(backend, settings, progress, target)


def _following(store: StoreReader, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with the store's method and seed where they name none."""
    recorded = method.recorded(store.root)
    if recorded.get("method") != THIN or options.get("method") not in (None, THIN):
        return dict(options)
    unnamed = [key for key in ("method", "seed") if options.get(key) is None]
    return {**options, **{key: recorded.get(key) for key in unnamed}}


def _check_method(store: StoreReader, options: Options, target: int) -> None:
    """Refuse a level that would not nest with the other coarse ones."""
    for index in store.level_indices:
        meta = store.level(index).meta
        if index in (0, target) or not meta.vertex_count:
            continue
        thinned, seed = meta.coarsening_method == THIN, meta.own.get("seed")
        if thinned != (options.method == THIN) or (thinned and seed not in (None, options.seed)):
            made = f"thinned with the seed {seed}" if thinned else "merged"
            raise OptionError(
                f"{store.backend.url}: level {index} is {made}, and level {target} must be made "
                "alike. build_pyramid changes the method and the seed of all levels."
            )


def _dry_run(backend: Backend, options: Options, progress: Progress) -> BuildResult:
    began, reader = time.monotonic(), StoreReader(backend)
    with rehearsal(options, progress) as job:
        scratch = scratch_place(backend, options, job.executor.on_cluster)
        levels, plan = forecast_coarsen(job, reader, scratch)
    seconds = time.monotonic() - began
    return BuildResult(backend.url, reader.root.geometry, levels, tuple(job.notes), seconds, plan)


def _run(backend: Backend, options: Options, progress: Progress, only: int | None) -> BuildResult:
    began = time.monotonic()
    with open_session(backend, options, progress) as session:
        coarsen.run(session, only, partial(coarsen.coarsen, only=only))
    return describe(backend, session.job.notes, began)

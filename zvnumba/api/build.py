"""Build a store from files, arrays or tables."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import ArrayLike

from zvnumba.api.handle import Store, backend_of, writable_backend
from zvnumba.api.keywords import ARRAYS, WRITING, documented
from zvnumba.api.options import BuildOptions, WriteOptions, checked
from zvnumba.engine import build as engine
from zvnumba.engine.forecast import forecast_build
from zvnumba.engine.plan.plan import LevelSummary, Plan
from zvnumba.engine.runtime import staging, workers
from zvnumba.engine.runtime.job import InputContext, Job
from zvnumba.engine.runtime.session import open_session, rehearsal, scratch_place
from zvnumba.errors import OptionError
from zvnumba.inputs.opening import open_inputs
from zvnumba.inputs.source import Context, Source
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import StoreReader


@dataclass(frozen=True)
class BuildResult:
    """The store that was written. After a dry run, the one expected, with its `plan`."""

    store: str
    geometry: str
    levels: tuple[LevelSummary, ...]
    notes: tuple[str, ...]
    """What was chosen, rounded or left out."""
    seconds: float
    plan: Plan | None = None

    @property
    def vertex_count(self) -> int:
        return self.levels[0].vertex_count


@documented(WRITING)
def build(inputs: Any, store: Any, **options: Unpack[BuildOptions]) -> BuildResult:
    """Write `inputs` as a new store: all of it at level 0, and a pyramid of coarser levels.

    `inputs` is a path, folder, glob, URL, store, array, data frame or Arrow table, or a list of
    them. Calling again with the same arguments resumes an interrupted build.
    """
    began = time.monotonic()
    settings, progress = checked(BuildOptions, options)
    backend = writable_backend(store, settings.storage_options)
    inputs = backend_of(inputs) if isinstance(inputs, Store) else inputs
    if settings.overwrite and backend.is_local:
        _spare_inputs(backend, inputs, options.get("edges"))

    def open_source(job: Job) -> Source:
        source = open_inputs(
            inputs,
            InputContext(job),
            attributes=settings.attributes,
            edges=options.get("edges"),
            crs=options.get("crs"),
            open_store=_regrid,
        )
        workers.check_source(job.executor.runner, source)
        return source

    if options.get("dry_run"):
        staging.check_replaceable(backend, settings.overwrite)
        with rehearsal(settings, progress) as job:
            source = open_source(job)
            scratch = scratch_place(backend, settings, job.executor.on_cluster)
            levels, plan = forecast_build(job, source, backend, scratch)
        seconds = time.monotonic() - began
        return BuildResult(
            backend.url, source.schema.geometry, levels, tuple(job.notes), seconds, plan
        )
    with open_session(backend, settings, progress) as session:
        claim = session.claim
        if claim.finished is None:
            staging.check_replaceable(backend, settings.overwrite)
        source = open_source(session.job)
        fingerprint = source.fingerprint()
        identity = session.identity("build", fingerprint)
        if claim.finished != identity:
            staging.check_replaceable(backend, settings.overwrite)
            session.run(identity, lambda: engine.build(session, source, fingerprint))
    return describe(backend, session.job.notes, began)


@documented(ARRAYS)
def write_points(
    store: Any,
    positions: ArrayLike,
    *,
    attributes: Mapping[str, ArrayLike] | None = None,
    object_ids: ArrayLike | None = None,
    object_attributes: Mapping[str, ArrayLike] | None = None,
    fragment_attributes: Mapping[str, Any] | None = None,
    groups: Any = None,
    group_attributes: Mapping[str, ArrayLike] | None = None,
    axes: Sequence[Any] | None = None,
    crs: Any = None,
    **options: Unpack[WriteOptions],
) -> BuildResult:
    """Write `(N, D)` positions as level 0, and coarser levels only if the options ask for them.

    Attributes are `(N,)` or `(N, C)` numbers, or text. The object tables need `object_ids`.
    """
    from zvnumba.inputs.arrays.points import points

    source = points(
        positions,
        attributes=attributes,
        object_ids=object_ids,
        object_attributes=object_attributes,
        fragment_attributes=fragment_attributes,
        groups=groups,
        group_attributes=group_attributes,
        axes=axes,
        crs=crs,
    )
    return write_source(source, store, dict(options))


def write_source(source: Source, store: Any, options: dict[str, Any]) -> BuildResult:
    """Write arrays that have been checked: level 0 only, unless `options` ask for more."""
    objects = source.objects()
    for key, values in objects.fragment_attributes.items() if objects else ():
        if isinstance(values, dict) and options.get("chunk_shape") is None:
            raise OptionError(f"fragment attribute {key!r} is keyed by chunk: give chunk_shape.")
    if options.get("ratios") is None:
        options.setdefault("levels", 0)
    return build(source, store, **options)


def describe(store: Backend, notes: Sequence[str], began: float) -> BuildResult:
    """Return the result of a job that has published `store`."""
    reader = StoreReader(store)

    def summarise(index: int) -> LevelSummary:
        level, size = overlap.both(
            store, partial(reader.level, index), partial(store.bytes_below, str(index))
        )
        meta = level.meta
        chunks = len(level.chunks) if meta.chunk_count is None else meta.chunk_count
        return LevelSummary(
            index, meta.vertex_count, chunks, meta.bin_shape, meta.chunk_shape, size
        )

    levels = overlap.gather(store, summarise, reader.level_indices)
    seconds = time.monotonic() - began
    return BuildResult(store.url, reader.root.geometry, tuple(levels), tuple(notes), seconds)


def _spare_inputs(output: Backend, *given: Any) -> None:
    """Refuse to replace a folder that has an input within it."""
    folder = Path(output.url).resolve()
    for item in given:
        for path in item if isinstance(item, list | tuple | set) else [item]:
            named = isinstance(path, str | os.PathLike)
            if named and folder in Path(os.path.realpath(os.path.expanduser(path))).parents:
                raise OptionError(
                    f"--overwrite would delete the input {path}, which lies in {output.url}."
                )


def _regrid(backend: Backend, name: str, context: Context) -> Source:
    from zvnumba.query.source import open_source

    return open_source(backend, name, context)

"""Add points to a finished point cloud."""

import time
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from zvnumba.api.build import BuildResult, describe
from zvnumba.api.handle import Store, backend_of, writable_backend
from zvnumba.api.keywords import WRITING, documented
from zvnumba.api.options import AppendOptions, checked
from zvnumba.engine import append as engine
from zvnumba.engine.forecast import forecast_append
from zvnumba.engine.growth import recipe
from zvnumba.engine.growth.level0 import Addition
from zvnumba.engine.runtime import staging, workers
from zvnumba.engine.runtime.job import InputContext, Job
from zvnumba.engine.runtime.session import open_session, rehearsal, scratch_place
from zvnumba.format.sources import listed_sources
from zvnumba.inputs.finding import listing
from zvnumba.inputs.joining.combine import JoinedSource
from zvnumba.inputs.joining.identity import KnownInputs, list_sources
from zvnumba.inputs.joining.rows import Rows
from zvnumba.inputs.names import original_name
from zvnumba.inputs.opening import open_parts
from zvnumba.inputs.source import Source
from zvnumba.query.held import holds
from zvnumba.query.source import StoredPoints, open_source
from zvnumba.store.read.reader import StoreReader


@documented(
    WRITING,
    attributes="The names of new attributes to keep, beside the store's. Default: all.",
    dtype="The type of the store's positions; giving it accepts that new ones are rounded to it.",
)
def append(store: Any, inputs: Any, **options: Unpack[AppendOptions]) -> BuildResult:
    """Add the points of `inputs` to `store`, at every level, as if it had been built from all.

    `inputs` is what `build` takes. Those that the store has already are passed over with a note.
    Calling again with the same arguments completes an interrupted append.
    """
    began = time.monotonic()
    settings, progress = checked(AppendOptions, options)
    backend = writable_backend(store, settings.storage_options)
    inputs = backend_of(inputs) if isinstance(inputs, Store) else inputs
    if options.get("dry_run"):
        with rehearsal(settings, progress) as job:
            addition = _open_addition(job, StoreReader(backend), inputs, options.get("crs"))
            if addition is None:
                return describe(backend, job.notes, began)
            scratch = scratch_place(backend, settings, job.executor.on_cluster)
            levels, plan = forecast_append(job, StoreReader(backend), addition, scratch)
        seconds = time.monotonic() - began
        return BuildResult(backend.url, "point_cloud", levels, tuple(job.notes), seconds, plan)
    if not staging.is_swapping(backend):
        StoreReader(backend)  # What is no store is refused before a lock is put into it.
    with open_session(backend, settings, progress) as session:
        job, reader = session.job, StoreReader(backend)
        if session.claim.finished:
            job.note("Completed the interrupted job on this store.")
        if addition := _open_addition(job, reader, inputs, options.get("crs")):
            fingerprint = addition.joined.fingerprint()
            identity = session.identity("append", fingerprint)
            session.run(identity, lambda: engine.append(session, reader, addition, fingerprint))
    return describe(backend, job.notes, began)


def _open_addition(job: Job, store: StoreReader, inputs: Any, crs: Any) -> Addition | None:
    """Give the job the store's options, and join its points to the new ones, if there are any."""
    engine.check_store(store)
    engine.check_dtype(store, job.options.dtype)
    base, may_round = store.level(0), job.options.dtype is not None
    options = job.options = recipe.followed(job.options, store)
    if options.attributes is not None:
        own = [original_name(base.schema, column.name) for column in base.schema.columns]
        job.options = replace(options, attributes=(*own, *options.attributes))
    context = InputContext(job)
    parts = _new_parts(context, store, inputs, crs)
    if not parts:
        job.note("There is nothing new, so the store is unchanged.")
        return None
    stored = StoredPoints(base, store.backend.url)
    joined = JoinedSource([stored, *parts], context, context.attributes)
    name = listing([part.name for part in parts], 1)
    new = Rows(joined, name, np.array([stored.count]), np.array([joined.count]))
    workers.check_source(job.executor.runner, new)
    addition = Addition(base, stored.starts, joined, new, list_sources(parts))
    engine.check_positions(job, addition, may_round)
    return addition


def _new_parts(context: InputContext, store: StoreReader, inputs: Any, crs: Any) -> list[Source]:
    base, listed = store.level(0), listed_sources(store.root)
    known = KnownInputs(listed)
    parts = open_parts(inputs, context, crs=crs, open_store=open_source, known=known)
    unlisted = base.meta.vertex_count - sum(entry.vertex_count for entry in listed)
    held = [p for p in parts if p.file and p.count <= unlisted and holds(base, p)]
    if passed_over := [*known.passed_over, *(part.name for part in held)]:
        context.note(f"Already in the store, and passed over: {listing(passed_over)}.")
    return [part for part in parts if part not in held]

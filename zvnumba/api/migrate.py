"""Convert a store from one format generation to another."""

import time
from collections.abc import Sequence
from typing import Unpack

from zvnumba.api.build import BuildResult, describe
from zvnumba.api.handle import StoreLike, backend_of, writable_backend
from zvnumba.api.keywords import WRITING, documented
from zvnumba.api.options import RunningOptions, checked
from zvnumba.engine import migrate as engine
from zvnumba.engine.runtime import staging
from zvnumba.engine.runtime.session import open_session
from zvnumba.store.backends.outline import with_outline
from zvnumba.store.read.reader import StoreReader


class MigrateOptions(RunningOptions, total=False):
    format_version: str | None
    object_index: str | None
    compressor: str | None
    shard: bool | int | Sequence[int] | None
    overwrite: bool


@documented(WRITING)
def migrate(store: StoreLike, output: StoreLike, **options: Unpack[MigrateOptions]) -> BuildResult:
    """Copy `store` to `output` in the generation `format_version`: "0.7", "0.9" or "0.10".

    All levels, attributes, links and objects are kept, and so are attributes and files that are no
    part of the format. Compression and shards follow the source unless they are given. The source
    is only read, and calling again resumes an interrupted run.
    """
    began = time.monotonic()
    settings, progress = checked(MigrateOptions, options)
    origin = backend_of(store, settings.storage_options)
    source = StoreReader(with_outline(origin))
    backend = writable_backend(output, settings.storage_options)
    engine.check(source, backend, settings)
    with open_session(backend, settings, progress) as session:
        state = engine.fingerprint(source.backend, source.level_indices)
        identity = session.identity("migrate", state)
        if session.claim.finished != identity:
            staging.check_replaceable(backend, settings.overwrite)
            session.run(identity, lambda: engine.migrate(session, source, origin, state))
    return describe(backend, session.job.notes, began)

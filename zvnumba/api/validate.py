"""Check a store against the format."""

from collections.abc import Mapping
from typing import Any

from zvnumba.api.handle import StoreLike, backend_of
from zvnumba.api.keywords import RUNNING, documented
from zvnumba.engine.runtime.budget import Budget, parse_memory
from zvnumba.errors import OptionError
from zvnumba.progress import open_progress
from zvnumba.tasks import open_runner
from zvnumba.validate.report import Check, Report
from zvnumba.validate.run import run_checks

__all__ = ["Check", "Report", "validate"]


@documented(
    RUNNING,
    level="How deep to check: 1 structure, 2 metadata, 3 data, 4 geometry, 5 pyramid. "
    "Each includes those before it.",
    strict="Fail on the rules that zarr-vectors itself breaks, instead of warning.",
)
def validate(
    store: StoreLike,
    level: int = 3,
    strict: bool = False,
    *,
    workers: int | None = None,
    memory: int | str | None = None,
    scheduler: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Report:
    """Check a store of any format generation, and return the report.

    A damaged or missing store gives a report with errors, not an exception.
    """
    if isinstance(level, bool) or level not in range(1, 6):
        raise OptionError(f"The validation level must be 1, 2, 3, 4 or 5, not {level!r}.")
    budget = Budget(parse_memory(memory))
    backend = backend_of(store, storage_options)
    with open_runner(workers, scheduler, open_progress(progress), budget.total) as runner:
        checks = run_checks(backend, int(level), strict, runner, budget.data)
    name = backend.url.rstrip("/").rpartition("/")[2] or backend.url
    return Report(name, int(level), tuple(checks))

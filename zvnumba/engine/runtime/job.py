"""What the steps of a job share, and what it lends to the readers of inputs."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from zvnumba.engine.options import Options
from zvnumba.engine.runtime.budget import Budget
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.executor import Executor
from zvnumba.sizes import MIB
from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Runner

T = TypeVar("T")
R = TypeVar("R")

_READER_BYTES = 64 * MIB


class Job:
    """The options, budgets, scratch `folder` and executor of one job, and its notes to the user."""

    def __init__(self, runner: Runner, options: Options, folder: Backend) -> None:
        self.options, self.folder = options, folder
        self.budget = Budget(min([options.memory, *runner.worker_memory()]))
        self.driver_budget = Budget(options.memory)
        self.exchange = Exchange(folder.child("exchange"))
        self.executor = Executor(runner, self.budget, self.exchange)
        self.notes: list[str] = []

    def note(self, message: str) -> None:
        """Tell the user, once."""
        if message not in self.notes:
            self.notes.append(message)
            self.executor.runner.progress.note(message)


class InputContext:
    """A job as the `Context` of a reader."""

    def __init__(self, job: Job) -> None:
        options, self._job = job.options, job
        self.scratch, self.memory = job.folder.child("inputs"), job.budget.total
        self.storage_options, self.attributes = options.storage_options, options.attributes
        self.position_columns, self.object_id = options.position_columns, options.object_id
        self.encoding, self.skip_rows = options.encoding, options.skip_rows
        self.skip_invalid = options.skip_invalid

    def note(self, message: str) -> None:
        self._job.note(message)

    def map(self, label: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Run a pass over the input, without the journal."""
        limit = max(self._job.budget.data // _READER_BYTES, 1)
        return self._job.executor.runner.map(label, function, items, limit=limit)

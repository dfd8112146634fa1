"""A job: phases of tasks, run within a memory budget and journalled so that they resume."""

import json
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np

from zvnumba.engine import budget
from zvnumba.engine.exchange import Exchange
from zvnumba.engine.journal import Journal
from zvnumba.engine.options import Options
from zvnumba.engine.tables import Table
from zvnumba.sizes import MIB
from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Runner

T = TypeVar("T")
R = TypeVar("R")

_READER_BYTES = 64 * MIB


class Job:
    """Lives in the driver. It is also the `Context` that readers of inputs are given."""

    def __init__(self, runner: Runner, options: Options, folder: Backend) -> None:
        self.runner, self.options, self.folder = runner, options, folder
        self.memory = min([options.memory, *runner.worker_memory()])
        self.budget = budget.usable(self.memory)
        """Bytes for data: of all tasks together on threads, of each task on a cluster."""
        self.scratch = folder.child("inputs")
        self.exchange = Exchange(folder.child("exchange"))
        self.storage_options, self.attributes = options.storage_options, options.attributes
        self.position_columns, self.object_id = options.position_columns, options.object_id
        self.encoding, self.skip_rows = options.encoding, options.skip_rows
        self.skip_invalid = options.skip_invalid
        self.notes: list[str] = []
        self.journal: Journal | None = None

    def open_journal(self, *, resume: bool, on_disk: bool) -> bool:
        """Start journalling, afresh unless `resume`; say whether there is work to resume."""
        if resume:
            self.journal = Journal(self.folder.child("journal"), on_disk)
            if self.journal.entries:
                return True
        self.exchange.held.clear()
        self.folder.delete("journal")
        self.folder.delete("exchange")
        self.journal = Journal(self.folder.child("journal"), on_disk)
        return False

    def note(self, message: str) -> None:
        """Tell the user, once."""
        if message not in self.notes:
            self.notes.append(message)
            self.runner.progress.note(message)

    def map(self, label: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Run a reader's pass over its input, without the journal."""
        return self.runner.map(label, function, items, limit=max(self.budget // _READER_BYTES, 1))

    def phase(
        self,
        name: str,
        label: str,
        function: Callable[[T], Table],
        items: Sequence[T],
        *,
        weights: Sequence[int] | None = None,
        task_bytes: int = 0,
        again: Collection[int] = (),
    ) -> list[Table]:
        """Return `function(item)` for each item, running those not yet done and those in `again`.

        `name` is unique in the job, and a resumed job must give it the same items. `task_bytes`
        is what the largest task needs; it sets how many run at once.
        """
        results = [self.result(name, number) for number in range(len(items))]
        todo = [n for n, result in enumerate(results) if result is None or n in again]

        def done(place: int, result: Table) -> None:
            if self.journal:
                self.journal.record(f"{name}/{todo[place]}", result)

        if todo:
            fresh = self.runner.map(
                label,
                function,
                [items[number] for number in todo],
                weights=weights and [weights[number] for number in todo],
                limit=self._width(label, task_bytes),
                done=done,
            )
            if self.journal:
                self.journal.flush()
            for number, result in zip(todo, fresh, strict=True):
                results[number] = result
        return [result for result in results if result is not None]

    def result(self, name: str, number: int = 0) -> Table | None:
        """Return what task `number` of phase `name` gave, if it has finished."""
        return self.journal.entries.get(f"{name}/{number}") if self.journal else None

    def once(self, name: str, action: Callable[[], Any]) -> Any:
        """Do something in the driver unless it is done; return its result, as plain JSON."""
        result = self.result(name)
        if result is None:
            result = {"json": np.array([json.dumps(action()).encode()])}
            if self.journal:
                self.journal.record(f"{name}/0", result)
                self.journal.flush()
        return json.loads(result["json"][0])

    def require(self, what: str, need: int, other_way: str = "") -> None:
        """Refuse work of which one task needs more than the budget."""
        if need > self.budget:
            raise budget.too_little(what, need, self.budget, other_way)

    def _width(self, label: str, task_bytes: int) -> int:
        self.require(f"{label}: one task", task_bytes)
        width = min(self.runner.workers, self.budget // max(task_bytes, 1))
        held = sum(map(len, self.exchange.held.values()))
        if held + width * task_bytes > self.budget:
            self.exchange.spill()
        return width

"""Run the stages of a plan within the memory budget, and journal them so that they resume."""

import logging
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

from zvnumba.engine.plan.plan import Plan, Stages, StageSummary
from zvnumba.engine.runtime.budget import Budget, with_reserve
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.journal import Journal
from zvnumba.tasks import Runner, Stage, TaskId

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("zvnumba")


class Executor:
    """Lives in the driver, and knows the result of every finished task."""

    def __init__(self, runner: Runner, budget: Budget, exchange: Exchange) -> None:
        self.runner, self._budget, self._exchange = runner, budget, exchange
        self.journal: Journal | None = None
        self.finished: dict[TaskId, Any] = {}
        self._needs: dict[str, list[tuple[TaskId, ...]]] = {}

    @property
    def on_cluster(self) -> bool:
        return self.runner.client is not None

    def resume_from(self, journal: Journal) -> None:
        """Take the results in `journal` as finished, and record all further ones there."""
        self.journal, self.finished = journal, dict(journal.results)
        self._needs.clear()

    def check(self, stages: Stages, held: int = 0) -> Plan:
        """Return what the stages add up to, beside `held` bytes of input, or refuse them."""
        for stage in stages:
            self._budget.require(f"{stage.label}: one task", stage.memory, stage.remedy)
        largest = max(stage.memory for stage in stages)
        peak = held + largest * (1 if self.on_cluster else self.runner.tasks_at_once())
        return Plan(
            tasks=sum(len(stage.tasks) for stage in stages),
            memory_bytes=min(with_reserve(peak), self._budget.total),
            scratch_bytes=sum(stage.scratch_bytes for stage in stages),
            store_bytes=sum(stage.store_bytes for stage in stages),
            stages=tuple(map(StageSummary.of, stages)),
        )

    def run(self, stages: Stages, again: Collection[TaskId] = ()) -> None:
        """Run, as one graph, the tasks that have not finished and those in `again`."""
        for stage in stages:
            # The tasks of a second stage of one name would be taken for finished.
            needs = [task.needs for task in stage.tasks]
            if self._needs.setdefault(stage.name, needs) != needs:
                raise ValueError(f"two different stages are called {stage.name}")
        known = {task: result for task, result in self.finished.items() if task not in again}
        stages = [stage for stage in stages if any(task not in known for task in stage.ids)]
        if not stages:
            return
        for summary in self.check(stages).stages:
            log.info("Planned %s", summary)
        largest = max(stage.memory for stage in stages)
        wanted = min(self.runner.workers, self._budget.data // max(largest, 1)) * largest
        if self._exchange.held_bytes + wanted > self._budget.data:
            self._exchange.spill()
        self.runner.run(stages, known, self._record, self._budget.data - self._exchange.held_bytes)
        if self.journal:
            self.journal.save()

    def results(self, stage: Stage[Any, R]) -> list[R]:
        """Return the results of a stage's tasks, running those that have not finished."""
        self.run([stage])
        return [self.finished[task] for task in stage.ids]

    def once(self, name: str, action: Callable[[], R]) -> R:
        """Do something in the driver unless it is done; return its result, which is storable."""
        task = TaskId(name, 0)
        if task not in self.finished:
            self._record(task, action())
            if self.journal:
                self.journal.save()
        result: R = self.finished[task]
        return result

    def in_driver(self, label: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Map over the driver's own arrays: on its threads, and without the journal."""
        return Runner(self.runner.workers, self.runner.progress).map(label, function, items)

    def _record(self, task: TaskId, result: Any) -> None:
        self.finished[task] = result
        if self.journal:
            self.journal.record(task, result)

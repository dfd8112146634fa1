"""Work as data: stages, their tasks, and what each task waits for."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class TaskId(NamedTuple):
    stage: str
    number: int

    def __str__(self) -> str:
        return f"{self.stage}/{self.number}"


@dataclass(frozen=True)
class Task(Generic[T]):
    work: T
    weight: int = 1
    """Its share of the stage's progress bar."""
    memory: int = 0
    """The most bytes that it is expected to allocate."""
    needs: tuple[TaskId, ...] = ()
    """The tasks that must have ended before it starts."""


@dataclass(frozen=True)
class Call(Generic[T]):
    """What a stage's function is given. `upstream` has the results of the task's `needs`."""

    task: TaskId
    work: T
    upstream: Sequence[Any] = ()

    @property
    def name(self) -> str:
        """Unique in the job, so the task's scratch file can take it."""
        return str(self.task)


@dataclass(frozen=True)
class Stage(Generic[T, R]):
    """Tasks that share one picklable function.

    `name` is unique in a job, and a resumed job must give it the same tasks. `label` is for users.
    """

    name: str
    label: str
    function: Callable[[Call[T]], R]
    tasks: Sequence[Task[T]]
    store_bytes: int = 0
    scratch_bytes: int = 0
    remedy: str = ""
    """What a user can do, beside raising --memory, if a task does not fit."""
    upstream_memory: Callable[[Call[T]], int] | None = None
    """Gives a task's memory anew when it starts, where that depends on its upstream results."""

    @property
    def ids(self) -> list[TaskId]:
        return [TaskId(self.name, number) for number in range(len(self.tasks))]

    @property
    def memory(self) -> int:
        """The memory of the largest task."""
        return max((task.memory for task in self.tasks), default=0)


@dataclass(frozen=True)
class Outcome:
    """A task's result, and how long it took."""

    result: Any
    seconds: float


def execute(function: Callable[[Call[T]], R], call: Call[T]) -> Outcome:
    began = time.monotonic()
    return Outcome(function(call), time.monotonic() - began)


def dask_key(task: TaskId, token: str) -> tuple[str, int]:
    """Return a key that the dashboard files under the stage's name, which ends at a hyphen."""
    return f"{task.stage.replace('-', '_')}-{token}", task.number


class Progress:
    """Receives word of a job's progress. This base class ignores it."""

    _told = False

    def start(self, stage: str, label: str, total: int) -> None:
        """A stage of `total` units of work begins. Several may be under way."""

    def advance(self, stage: str, amount: int) -> None: ...

    def finish(self, stage: str) -> None: ...

    def note(self, message: str) -> None:
        """Something the user should know."""

    def compiling(self) -> None:
        """A kernel is being compiled."""
        if not self._told:
            self._told = True
            self.note("Compiling kernels. This takes some seconds, on the first run only.")

"""Run stages of tasks as one Dask graph: on threads, or on a distributed cluster."""

from zvnumba.tasks.graph import Call, Progress, Stage, Task, TaskId
from zvnumba.tasks.runner import Runner, open_runner

__all__ = ["Call", "Progress", "Runner", "Stage", "Task", "TaskId", "open_runner"]

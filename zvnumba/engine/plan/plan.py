"""The figures of a plan: what its stages add up to, and whether the disks can hold that."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from zvnumba.errors import ResourceError
from zvnumba.sizes import describe_bytes
from zvnumba.store.backends.backend import Backend
from zvnumba.tasks import Stage

Stages = Sequence[Stage[Any, Any]]
"""A plan as it runs. A stage whose tasks depend on results not yet known has only its bytes."""

_SURE_SHARE = 0.85
"""The figures are estimates, so a close call is left to the attempt, which can resume."""


@dataclass(frozen=True)
class LevelSummary:
    """One level of a store, or of a plan; then its counts and size are estimates."""

    index: int
    vertex_count: int
    chunk_count: int
    bin_shape: tuple[float, ...]
    chunk_shape: tuple[float, ...]
    stored_bytes: int


@dataclass(frozen=True)
class StageSummary:
    """One stage of a plan. `memory_bytes` is its largest task's; `after` names stages it needs."""

    name: str
    tasks: int
    memory_bytes: int
    scratch_bytes: int
    store_bytes: int
    after: tuple[str, ...]

    @classmethod
    def of(cls, stage: Stage[Any, Any]) -> "StageSummary":
        after = tuple(sorted({need.stage for task in stage.tasks for need in task.needs}))
        return cls(
            stage.name,
            len(stage.tasks),
            stage.memory,
            stage.scratch_bytes,
            stage.store_bytes,
            after,
        )

    def __str__(self) -> str:
        tasks = f"{self.tasks:,} tasks of up to {describe_bytes(self.memory_bytes)}"
        if not self.tasks:
            tasks = "tasks not yet known"
        after = f", after {', '.join(self.after)}" if self.after else ""
        scratch, stored = describe_bytes(self.scratch_bytes), describe_bytes(self.store_bytes)
        return f"{self.name}: {tasks}{after}; scratch {scratch}, output {stored}"


@dataclass(frozen=True)
class Plan:
    """What a job expects to need. `memory_bytes` is its peak: on a cluster, a worker thread's."""

    tasks: int
    memory_bytes: int
    scratch_bytes: int
    store_bytes: int
    stages: tuple[StageSummary, ...] = ()
    files: int = 0
    """The files that the job adds to the store."""


def foreseen(name: str, store_bytes: int) -> Stage[None, None]:
    """Return a stage whose tasks will be known only once earlier ones have ended."""
    return Stage(name, name, lambda call: None, [], store_bytes)


def check_disk(stages: Stages, store: Backend, scratch: Backend) -> None:
    """Refuse if local disks lack what the stages expect to fill."""
    needs = [
        (store, sum(stage.store_bytes for stage in stages), "the store"),
        (scratch, sum(stage.scratch_bytes for stage in stages), "scratch"),
    ]
    disks: dict[int, list[tuple[Path, int, str]]] = {}
    for place, size, role in needs:
        if place.is_local:
            folder = next(p for p in (Path(place.url), *Path(place.url).parents) if p.exists())
            disks.setdefault(os.stat(folder).st_dev, []).append((folder, size, role))
    for uses in disks.values():
        free = shutil.disk_usage(uses[0][0]).free
        if free < _SURE_SHARE * sum(size for _, size, _ in uses):
            wanted = " and ".join(f"{describe_bytes(size)} for {role}" for _, size, role in uses)
            raise ResourceError(
                f"The job needs about {wanted}, but the disk of {uses[0][0]} has "
                f"{describe_bytes(free)} free. Free some space, put --scratch on another disk, or "
                "store less with --compact or --attributes."
            )

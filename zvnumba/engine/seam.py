"""What the stages that serve every geometry ask of the code for objects and links.

`engine.topology` provides, and is imported only for stores that need it:

- `prepare(job, source) -> LevelZero`, before anything is written;
- `build_levels(job, request) -> list[Level]`, for a level 0 that has objects;
- `link_levels(job, request, levels)`, when cross-level links are asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from zvnumba.engine.job import Job
from zvnumba.engine.steps import Schedule
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.target import Target
from zvnumba.format.metadata import Level
from zvnumba.format.schema import Chunk
from zvnumba.store.read.reader import LevelReader


class ChunkHook(Protocol):
    """Runs in a write task, so it is picklable."""

    def __call__(
        self, out: Any, chunk: Chunk, positions: np.ndarray, ids: np.ndarray, rows: np.ndarray
    ) -> list[tuple[Key, Table]]:
        """Put the chunk's fragments into the cell batch `out`; return tables for the exchange.

        The vertices are sorted by object id, then by source row. The arrays are reused afterwards.
        """


class LevelZero(Protocol):
    """The objects and links of one source."""

    @property
    def links_convention(self) -> str: ...

    @property
    def hook(self) -> ChunkHook: ...

    @property
    def writes_vertices(self) -> bool:
        """True if this, not the write stage, writes and finishes the `vertices` array."""

    def finish(
        self, job: Job, target: Target, chunks: Sequence[Chunk], sent: list[Table], level: Level
    ) -> Level:
        """Write all else that level 0 holds, given the exchange indexes of the hook's tables.

        Returns `level` with what it knows of objects filled in. The caller has finished the
        arrays of vertices, vertex attributes and vertex fragments, and writes the level's node.
        """


@dataclass(frozen=True)
class PyramidRequest:
    """Coarse levels to make from a stored level 0, numbered from `first`, into `target`.

    `job.options` has the aggregation, sparsity and cross-level settings, with `agg` names checked
    against vertex attributes only for plain points. Level nodes are written by whoever makes the
    level. When coarsening a store, `target` starts empty and is laid over it afterwards.
    """

    level0: LevelReader
    target: Target
    schedule: Schedule
    first: int = 1
    beside: Sequence[LevelReader] = ()
    """Coarse levels that stay, finer first. Their objects are chosen first, so that levels nest."""

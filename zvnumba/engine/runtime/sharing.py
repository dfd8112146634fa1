"""Share out a level's chunks among tasks, and write the files that several of them fill.

A task owns whole chunks, or whole shards, where these are small enough. A larger shard or a heavy
chunk is *shared*: its tasks leave their portions in scratch, and a later task joins them.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from zvnumba.engine.aggregate import groups
from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.runtime.exchange import NOTHING, Exchange, Route, Sent, pieces_of
from zvnumba.engine.runtime.job import Job
from zvnumba.scratch import storable
from zvnumba.sizes import MIB
from zvnumba.store.write.shared_files import Portion, SharedFile, write_shared
from zvnumba.store.write.writer import LevelWriter
from zvnumba.tasks import Call, Stage, Task, TaskId
from zvnumba.tasks.cutting import cut

_OWNED_LOADS = 3
"""A task owns a shard of up to this many times its usual load."""
_FEWEST_OWNERS = 4
"""A shard with more than this share of all the work would leave cores idle."""
_SOURCES_PER_JOINER = 12
_MOST_JOINERS = 4
_OUTLINE, _BODY = range(2)


@dataclass(frozen=True)
class Cut:
    """The numbers of one task's chunks. Cuts with the same `shared` number fill the same files."""

    chunks: np.ndarray
    shared: int | None


def _by_shard(writer: LevelWriter, chunks: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    keys = np.array(chunks, np.int64).reshape(-1, len(writer.origin))
    return groups.group((keys - writer.origin) // (writer.encoding.shard or 1))[1:]


def cut_by_shard(
    writer: LevelWriter, chunks: ArrayLike, loads: ArrayLike, load: int
) -> list[np.ndarray]:
    """Group the numbers of `chunks` into tasks of about `load`, each owning whole shards."""
    order, starts = _by_shard(writer, chunks)
    runs = cut(np.asarray(loads, np.int64)[order], load, starts)
    return [order[run.start : run.stop] for run in runs]


def cut_chunks(
    writer: LevelWriter,
    chunks: np.ndarray,
    loads: np.ndarray,
    load: int,
    heavy: np.ndarray | None = None,
) -> list[Cut]:
    """Group the ascending `chunks` into tasks of about `load`. A `heavy` one gets a cut alone."""
    if not len(chunks):
        return []
    order, starts = _by_shard(writer, chunks)
    loads, sizes = loads[order], np.diff(starts)
    alone = np.zeros(len(order), bool) if heavy is None else heavy[order]
    most = np.clip(loads.sum() // _FEWEST_OWNERS, load // _FEWEST_OWNERS, _OWNED_LOADS * load)
    large = (np.add.reduceat(loads, starts[:-1]) > most) & (sizes > 1)
    shared = np.repeat(large | np.logical_or.reduceat(alone, starts[:-1]), sizes)
    owners = np.where(shared, np.repeat(np.arange(len(sizes)), sizes), -1)
    runs = cut(np.where(alone, 0, loads), load, np.union1d(starts, np.flatnonzero(shared)))
    forced = np.flatnonzero((np.diff(owners) != 0) | alone[1:] | alone[:-1]) + 1
    borders = sorted({0, *(run.stop for run in runs), *forced.tolist()})
    return [
        Cut(order[start:stop], int(owners[start]) if shared[start] else None)
        for start, stop in pairwise(borders)
    ]


@storable
@dataclass(frozen=True)
class Left:
    """The portions that a task left, sent under (number in `files`, slot, offset, which half)."""

    files: list[SharedFile]
    sent: Sent


NONE_LEFT = Left([], NOTHING)


class LeavesPortions(Protocol):
    """The result of a task that has a share in files."""

    @property
    def left(self) -> Left: ...


def leave(exchange: Exchange, name: str, portions: Sequence[Portion] | None) -> Left:
    """Put the `portions` of the task `name` in scratch."""
    if not portions:
        return NONE_LEFT
    items: list[tuple[Key, object]] = []
    for number, portion in enumerate(portions):
        place = (number, portion.slot, portion.offset)
        items += [((*place, _OUTLINE), portion.outline()), ((*place, _BODY), portion.body())]
    return Left([portion.file for portion in portions], exchange.send(f"{name}-left", items))


class Sharers:
    """Notes which tasks fill each set of shared files, and then plans the joining."""

    def __init__(self) -> None:
        self._tasks: dict[int, list[TaskId]] = defaultdict(list)

    def add(self, shared: int | None, tasks: Sequence[TaskId]) -> None:
        if shared is not None:
            self._tasks[shared] += tasks

    def stages(
        self, job: Job, name: str, writer: LevelWriter, earlier: Sequence[Stage[Any, Any]]
    ) -> list[Stage[Any, Any]]:
        """Return the stages that write the shared files, which tasks of `earlier` stages fill."""
        planned = {stage.name: stage.tasks for stage in earlier}
        tasks: list[Task[tuple[int, int]]] = []
        spent = []
        for sources in self._tasks.values():
            count = min(len(sources) // _SOURCES_PER_JOINER + 1, _MOST_JOINERS)
            # One portion is held at a time, and the compressed blocks between those of a cell.
            largest = max(planned[each.stage][each.number].memory for each in sources)
            memory = min(largest // 2 + len(sources) * MIB // 2, largest)
            joiners = tuple(TaskId(name, len(tasks) + number) for number in range(count))
            tasks += [
                Task((number, count), len(sources), memory, tuple(sources))
                for number in range(count)
            ]
            spent.append(([f"{source}-left" for source in sources], joiners))
        if not tasks:
            return []
        join = Stage(name, "Joining", partial(_join, job.exchange, writer), tasks)
        return [join, *freeing(job, f"free-{name}", spent)]


def freeing(
    job: Job, name: str, spent: Sequence[tuple[list[str], tuple[TaskId, ...]]]
) -> list[Stage[Any, Any]]:
    """Return a stage that removes each list of scratch files once its readers have ended.

    A cluster may run a reader again, and a bucket's journal may lag, so there the files stay.
    """
    if job.executor.on_cluster or not job.folder.is_local:
        return []
    tasks = [Task(files, needs=readers) for files, readers in spent]
    return [Stage(name, "", partial(_free, job.exchange), tasks)]


def _free(exchange: Exchange, call: Call[list[str]]) -> None:
    for file in call.work:
        exchange.drop(file)


def _join(exchange: Exchange, writer: LevelWriter, call: Call[tuple[int, int]]) -> None:
    """The task (n, count) that writes every count-th of the files of its upstream tasks."""
    results: Sequence[LeavesPortions] = call.upstream
    files: dict[str, list[Portion]] = defaultdict(list)

    def load(route: Route) -> Any:
        return exchange.receive(route)[0]

    for left in (result.left for result in results):
        keys, pieces = pieces_of([left.sent])
        for number, file in enumerate(left.files):
            at = 2 * number
            outline, body = (partial(load, pieces[row : row + 1]) for row in (at, at + 1))
            files[file.key].append(Portion(file, int(keys[at, 1]), int(keys[at, 2]), outline, body))
    number, count = call.work
    for key in sorted(files)[number::count]:
        write_shared(writer.backend, writer.encoding, files[key])

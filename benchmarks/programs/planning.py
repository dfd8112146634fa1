"""Plan a job of any size through the engine's own code, without the data.

The input is a survey computed on demand: an even surface, 16 points to the square metre, in Z
order. The dry run is the real one. The driver's planning of the build is real too, from the sample
to the list of write tasks, but the reading tasks between are not run: what each would report is
worked out from its rows. No journal is kept, no task is sent to Dask and nothing is written.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from zarr.storage import MemoryStore

import zvnumba as zn
from benchmarks.programs import timed
from zvnumba.engine.build import plan_points
from zvnumba.engine.level0.scatter import Slab, SortedSlab, rows_along
from zvnumba.engine.options import parse
from zvnumba.engine.plan.layout import choose_layout
from zvnumba.engine.plan.slabs import cut_slabs
from zvnumba.engine.plan.survey import take_survey
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent
from zvnumba.engine.runtime.executor import Executor
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.format.schema import Column, Schema, default_axes
from zvnumba.inputs.source import Source
from zvnumba.model import Batch
from zvnumba.store.backends.locate import open_backend
from zvnumba.tasks import open_runner

_SPACING = 0.25
_HEIGHT = 4.0
_MEMORY = "4GiB"
_COLUMNS = (
    Column("intensity", np.dtype("<u2")),
    Column("classification", np.dtype("u1")),
    Column("gps_time", np.dtype("<f8")),
    Column("color", np.dtype("<u2"), (3,)),
)


def plan(points: int) -> dict[str, Any]:
    """Return the times of the dry run and of the driver's planning, and what they came to."""
    survey = _Survey(points)
    options = {"memory": _MEMORY, "scratch": MemoryStore()}
    dry_run, expected = timed(lambda: zn.build(survey, MemoryStore(), dry_run=True, **options))
    driver, counts = timed(lambda: _plan_build(survey))
    return {
        "dry_run": dry_run,
        "driver": driver,
        "dry_run_tasks": expected.plan.tasks,
        "levels": len(expected.levels),
        **counts,
    }


def _plan_build(source: Source) -> dict[str, int]:
    store = open_backend(MemoryStore())
    with open_runner() as runner:
        job = Job(runner, parse(memory=_MEMORY), store.child("scratch"))
        job.exchange = _Exchange(job.exchange.scratch)
        job.executor = _Executor(runner, job.budget, job.exchange)
        survey = take_survey(job, source)
        slabs = cut_slabs(job, survey.expected, survey.patches)
        layout = choose_layout(job, survey, slabs)
        level0, _, _ = plan_points(job, layout, Target(store, layout.root(job), survey.encoding))
    return {
        "reading_tasks": len(layout.scatter.tasks),
        "writing_tasks": sum(len(stage.tasks) for stage in level0.stages),
        "chunks": len(layout.occupied.chunks),
        "pieces": len(layout.occupied.pieces.files),
        "routed_points": sum(int(rows_along(route).sum()) for _, route in level0.routes),
    }


def _lattice(numbers: np.ndarray) -> np.ndarray:
    """Return the (x, y) of each place along the Z curve."""
    bits = (numbers[:, None] >> [0, 1]) & 0x5555555555555555
    for shift in (1, 2, 4, 8, 16):
        bits = (bits | bits >> shift) & (2**64 // (2 ** (2 * shift) + 1))
    return bits


class _Survey(Source):
    name, rereadable = "the simulated survey", True

    def __init__(self, count: int) -> None:
        self.count = count
        self.schema = Schema("point_cloud", np.dtype("<f8"), default_axes(3), _COLUMNS)

    def read(self, start: int, stop: int) -> Batch:
        rows = np.arange(start, stop)
        noise = (rows * 0x2545F4914F6CDD1D).view(np.uint16).reshape(-1, 4)
        ground = (_lattice(rows) + noise[:, 2:] / 2**16) * _SPACING
        height = _HEIGHT * (0.5 + 0.4 * np.sin(ground.sum(axis=1) / 50))
        values = noise[:, 3] >> 4, (noise[:, 2] >> 14).astype("u1"), rows / 1e6, noise[:, 1:] >> 8
        attributes = {column.name: each for column, each in zip(_COLUMNS, values, strict=True)}
        return Batch(np.column_stack([ground, height]), attributes)

    def fingerprint(self) -> str:
        return str(self.count)


class _Exchange(Exchange):
    def intact(self, sent: Sent) -> bool:
        return True

    def fetch(self, route: Route, out: np.ndarray) -> None:
        """A simulated piece is one run: its first row stands where its file offset would."""
        out.view(np.int64).reshape(-1, 2)[:] = np.column_stack(
            [route.pieces[:, 0], route.marks[:, 0]]
        )


class _Executor(Executor):
    def run(self, stages: Sequence[Any], again: Any = ()) -> None:
        (scatter,) = stages
        for name, task in zip(scatter.ids, scatter.tasks, strict=True):
            self.finished[name] = _report(scatter.function.shape, str(name), task.work)


def _report(patch: np.ndarray, name: str, slab: Slab) -> SortedSlab:
    """Return what sorting a slab gives: in Z order, each square patch is one run."""
    start, stop = slab.start, slab.stop
    assert patch[0] == patch[1] and patch[2] >= _HEIGHT
    size = round(patch[0] / _SPACING) ** 2
    numbers = np.arange(start // size, (stop - 1) // size + 1)
    firsts = np.maximum(numbers * size, start)
    keys, pieces = np.zeros((len(numbers), 3), np.int64), np.full((len(numbers), 7), 16)
    keys[:, :2] = _lattice(numbers)
    pieces[:, 0], pieces[:, 4] = firsts, np.minimum((numbers + 1) * size, stop) - firsts
    pieces[:, 5:] = 1  # The runs are listed, and count once.
    bounds = np.array([keys.min(axis=0), keys.max(axis=0) + 0.999]) * patch
    return SortedSlab(Sent(name, keys, pieces), bounds)

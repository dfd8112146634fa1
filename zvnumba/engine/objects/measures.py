"""The length and the centre of every object, by which sparsity may rank them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zvkernels.paths import measure_runs
from zvkernels.remap import link_lengths
from zvkernels.sorting import order_rows
from zvnumba.engine.aggregate import groups
from zvnumba.engine.objects.stored import StoredChunks, StoredLevel
from zvnumba.engine.runtime.exchange import Exchange, Route, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.scratch import concatenate, storable
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call, Stage, Task


@storable
@dataclass(frozen=True)
class Measures:
    """Lengths (objects,) and mean positions (objects, D)."""

    lengths: np.ndarray
    centres: np.ndarray


@storable
@dataclass(frozen=True)
class _MeasuredRuns:
    """For each run: its (object, place), its (vertices, length, sum of positions), and its ends."""

    keys: np.ndarray
    totals: np.ndarray
    ends: np.ndarray

    def take(self, rows: np.ndarray) -> "_MeasuredRuns":
        return _MeasuredRuns(self.keys[rows], self.totals[rows], self.ends[rows])


def of_links(positions: np.ndarray, owners: np.ndarray, links: np.ndarray, count: int) -> Measures:
    """Measure `count` objects by their edges, or the perimeters of their faces."""
    positions = positions.astype(np.float64)
    # Vertices of no object add up in a first row, which is dropped.
    lengths = _totals(owners[links[:, 0]] + 1, link_lengths(positions, links)[:, None], count + 1)
    sizes = np.bincount(owners + 1, minlength=count + 1).clip(1)
    centres = _totals(owners + 1, positions, count + 1) / sizes[:, None]
    return Measures(lengths[1:, 0], centres[1:])


def of_runs(job: Job, stored: StoredLevel) -> Measures:
    """Measure paths along their course, and sets of points by their number."""
    level, label = stored.level, "Measuring objects"
    measure = partial(_measure_chunks, level, job.exchange, stored.task_objects)
    routes = routes_of(stored.each_chunk("runs", label, measure, per_vertex=200))
    add_up = partial(_add_up, job.exchange, level.root.geometry in PATH_GEOMETRIES)
    tasks = [Task(route, memory=5 * route.nbytes) for route in routes.values()]
    sent = job.executor.results(Stage("measures", label, add_up, tasks))
    job.exchange.drop("runs")
    found = Measures(np.zeros(len(stored.ids)), np.zeros((len(stored.ids), level.root.ndim)))
    for route in routes_of(sent).values():
        objects, some = job.exchange.receive_joined(route)
        found.lengths[objects], found.centres[objects] = some.lengths, some.centres
    return found


def _totals(owners: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(owners, column, count) for column in values.T])


def _measure_chunks(
    level: LevelReader, exchange: Exchange, task_objects: int, call: Call[StoredChunks]
) -> Sent:
    found = []
    for own in call.work:
        runs, positions = own.runs(level, exchange), level.positions(own.chunk).astype(np.float64)
        lengths, sums = measure_runs(positions, runs.offsets, runs.rows)
        sizes = np.diff(runs.offsets)
        filled = np.flatnonzero(sizes)
        ends = np.column_stack([runs.offsets[filled], runs.offsets[filled + 1] - 1])
        keys = np.column_stack([runs.objects, runs.places])[filled]
        totals = np.column_stack([sizes, lengths, sums])[filled]
        found.append(_MeasuredRuns(keys, totals, positions[runs.rows[ends]]))
    joined = concatenate(found)
    shares = groups.members(joined.keys[:, :1] // task_objects)
    return exchange.send(call.name, [(key, joined.take(rows)) for key, rows in shares.items()])


def _add_up(exchange: Exchange, paths: bool, call: Call[Route]) -> Sent:
    runs: _MeasuredRuns = exchange.receive_joined(call.work)
    runs = runs.take(order_rows(runs.keys))
    owners, totals, ends = runs.keys[:, 0], runs.totals, runs.ends
    same = owners[1:] == owners[:-1]
    totals[1:, 1] += same * np.sqrt(((ends[1:, 0] - ends[:-1, 1]) ** 2).sum(axis=1))
    starts = np.flatnonzero(np.append(True, ~same))
    totals = np.add.reduceat(totals, starts)
    found = Measures(totals[:, 1] if paths else totals[:, 0], totals[:, 2:] / totals[:, :1])
    return exchange.send(call.name, [((call.task.number,), (owners[starts], found))])

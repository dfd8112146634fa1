"""The length and the centre of every object, by which sparsity may rank them."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from zvkernels.paths import measure_runs
from zvkernels.remap import link_lengths
from zvkernels.sorting import order_rows
from zvnumba.engine import partials, tables
from zvnumba.engine.exchange import Exchange, Route
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Table
from zvnumba.engine.topology.stored import StoredChunk, StoredLevel
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.store.read.reader import LevelReader

Measures = tuple[np.ndarray, np.ndarray]
"""Lengths (objects,) and mean positions (objects, D)."""


def of_links(positions: np.ndarray, owners: np.ndarray, links: np.ndarray, count: int) -> Measures:
    """Measure `count` objects by their edges, or the perimeters of their faces."""
    positions = positions.astype(np.float64)
    # Vertices of no object add up in a first row, which is dropped.
    lengths = _totals(owners[links[:, 0]] + 1, link_lengths(positions, links)[:, None], count + 1)
    sizes = np.bincount(owners + 1, minlength=count + 1).clip(1)
    return lengths[1:, 0], (_totals(owners + 1, positions, count + 1) / sizes[:, None])[1:]


def of_runs(job: Job, stored: StoredLevel) -> Measures:
    """Measure paths along their course, and sets of points by their number."""
    level, label = stored.level, "Measuring objects"
    task = partial(_measure_chunks, level, job.exchange, stored.band)
    sent = job.phase("runs", label, task, stored.tasks("runs"), task_bytes=stored.task_bytes(200))
    routes = job.exchange.route(sent)
    sent = job.phase(
        "measures",
        label,
        partial(_measure_band, job.exchange, level.root.geometry in PATH_GEOMETRIES),
        [(band, route) for (band,), route in routes.items()],
        task_bytes=5 * max(route.nbytes for route in routes.values()),
    )
    job.exchange.drop("runs")
    lengths, centres = np.zeros(len(stored.ids)), np.zeros((len(stored.ids), level.root.ndim))
    for route in job.exchange.route(sent).values():
        (table,) = job.exchange.receive(route)
        lengths[table["object"]], centres[table["object"]] = table["length"], table["centre"]
    return lengths, centres


def _totals(owners: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.bincount(owners, column, count) for column in values.T])


def _measure_chunks(
    level: LevelReader, exchange: Exchange, band: int, task: tuple[str, Sequence[StoredChunk]]
) -> Table:
    found = []
    for own in task[1]:
        runs, positions = own.runs(level, exchange), level.positions(own.chunk).astype(np.float64)
        lengths, sums = measure_runs(positions, runs.offsets, runs.rows)
        sizes = np.diff(runs.offsets)
        filled = np.flatnonzero(sizes)
        ends = np.column_stack([runs.offsets[filled], runs.offsets[filled + 1] - 1])
        found.append(
            {
                "key": np.column_stack([runs.objects, runs.places])[filled],
                "totals": np.column_stack([sizes, lengths, sums])[filled],
                "ends": positions[runs.rows[ends]],
            }
        )
    table = tables.concatenate(found)
    return exchange.send(task[0], partials.split(table, table["key"][:, :1] // band))


def _measure_band(exchange: Exchange, paths: bool, task: tuple[int, Route]) -> Table:
    table = tables.concatenate(exchange.receive(task[1]))
    order = order_rows(table["key"])
    owners, totals, ends = table["key"][order, 0], table["totals"][order], table["ends"][order]
    same = owners[1:] == owners[:-1]
    totals[1:, 1] += same * np.sqrt(((ends[1:, 0] - ends[:-1, 1]) ** 2).sum(axis=1))
    starts = np.flatnonzero(np.append(True, ~same))
    totals = np.add.reduceat(totals, starts)
    result = {"object": owners[starts], "length": totals[:, int(paths)]}
    result["centre"] = totals[:, 2:] / totals[:, :1]
    return exchange.send(f"measures/{task[0]}", [((task[0],), result)])

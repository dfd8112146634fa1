"""The kernels that every point passes through, on records of a real scan."""

from collections.abc import Iterator
from pathlib import Path

import laspy
import numpy as np

from benchmarks.programs.kernels.case import Case, expand, last_argument, offsets
from zvkernels import binning, boxes, metanodes, records, regions, repeats, sorting
from zvnumba.format.schema import default_axes
from zvnumba.query.regions import Polygon

_BINS = np.array([128, 128, 16])


def cases(scan: Path, rows: int) -> Iterator[Case]:
    with laspy.open(scan) as reader:
        points = reader.read_points(rows)
    positions = np.stack([points.x, points.y, points.z], axis=1)
    shape = 2 ** np.ceil(np.log2(np.ptp(positions, axis=0) / (_BINS - 2)))
    cells = np.floor(positions / shape).astype(np.int64)
    corner = cells.min(axis=0)
    numbers = np.ravel_multi_index((cells - corner).T, _BINS).astype(np.int32)
    order = np.argsort(numbers, kind="stable").astype(np.int32)
    starts = offsets(np.bincount(numbers, minlength=_BINS.prod()))
    yield from _records(points, shape, corner, order)
    yield from _sorting(positions, shape, cells, numbers, order, starts)
    yield from _metanodes(points, positions, order, np.unique(starts))
    yield from _boxes(positions)


def _records(
    points: laspy.ScaleAwarePointRecord, shape: np.ndarray, corner: np.ndarray, order: np.ndarray
) -> Iterator[Case]:
    table, rows, size = points.array, len(points), points.array.itemsize
    data = table.view(np.uint8)
    affine = np.array([points.scales, points.offsets, np.zeros(3)])
    source = (data, np.array([size, records.SCALED, 0]), affine)

    def decode(table: np.ndarray) -> list[np.ndarray]:
        return [table[name] * affine[0, a] + affine[1, a] for a, name in enumerate("XYZ")]

    def patch_runs() -> tuple[np.ndarray, ...]:
        axes = decode(table)
        cells = [np.floor(axis / side) for axis, side in zip(axes, 32 * shape, strict=True)]
        changes = np.logical_or.reduce([np.diff(cell, prepend=np.nan) != 0 for cell in cells])
        return np.flatnonzero(changes), np.array([[a.min(), a.max()] for a in axes]).T

    runs = (np.empty(rows, np.int64), np.empty((rows, 3), np.int64), np.empty((2, 3), np.int64))
    yield Case(
        records.patch_runs,
        (*source, 32 * shape, *runs),
        patch_runs,
        lambda count, *given: (given[4][:count], given[6].view(np.float64)),
        data.nbytes,
    )

    def bin_numbers() -> np.ndarray:
        local = [np.floor(axis / shape[a]) - corner[a] for a, axis in enumerate(decode(table))]
        return ((local[0] * _BINS[1] + local[1]) * _BINS[2] + local[2]).astype(np.int32)

    arguments = (*source, shape, corner, _BINS, np.empty(rows, np.int32))
    yield Case(records.bin_numbers, arguments, bin_numbers, last_argument)

    names = table.dtype.names[3:]
    widths = [table.dtype[name].itemsize for name in names]
    places = rows * (24 + offsets(np.array(widths)))
    moves = [
        (table.dtype.fields[name][1], width, place, width, 0, 255)
        for name, width, place in zip(names, widths, places, strict=False)
    ]

    def unpack() -> tuple[np.ndarray, ...]:
        ordered = data.reshape(rows, size).take(order, axis=0).reshape(-1).view(table.dtype)
        columns = [np.stack(decode(ordered), axis=1), *(ordered[name].copy() for name in names)]
        return tuple(column.reshape(-1).view(np.uint8) for column in columns)

    arguments = (*source, order, np.array(moves), 0, np.empty(places[-1], np.uint8))
    yield Case(records.unpack, arguments, unpack, lambda *a: tuple(np.split(a[-1], places[:-1])))

    spans = np.stack([np.arange(0, rows - 49, 50)[::-1], np.full(rows // 50, 50)], axis=1)
    yield Case(
        records.copy_runs,
        (data, size, spans, 0, np.empty(len(spans) * 50 * size, np.uint8)),
        lambda: data.reshape(rows, size).take(expand(*spans.T), axis=0).reshape(-1),
        last_argument,
    )

    column = np.ascontiguousarray(table["intensity"])

    def interleave() -> np.ndarray:
        copy["intensity"] = column
        return copy.view(np.uint8)

    copy, offset = table.copy(), table.dtype.fields["intensity"][1]
    arguments = (column.view(np.uint8), 2, offset, size, data.copy())
    yield Case(records.interleave, arguments, interleave, last_argument, 2 * column.nbytes)

    def checksums() -> np.ndarray:
        words = data[: len(data) // 8 * 8].view(np.int64)
        mixed = words + np.arange(1, len(words) + 1) * 0x2545F4914F6CDD1D
        return (mixed ^ (mixed >> 29)).sum(keepdims=True) + words.nbytes

    yield Case(records.checksums, (data, np.array([0, len(data) // 8 * 8])), checksums)


def _sorting(
    positions: np.ndarray,
    shape: np.ndarray,
    cells: np.ndarray,
    numbers: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
) -> Iterator[Case]:
    ordered = cells[order]

    def counting_sort() -> tuple[np.ndarray, np.ndarray]:
        counts = np.bincount(numbers, minlength=len(starts) - 1)
        return offsets(counts), np.argsort(numbers, kind="stable")

    def run_starts() -> np.ndarray:
        changes = np.logical_or.reduce([column[1:] != column[:-1] for column in ordered.T])
        return np.flatnonzero(np.concatenate([[True], changes, [True]]))

    yield Case(
        binning.grid_coordinates,
        (positions, shape),
        lambda: np.floor(positions / shape).astype(np.int64),
    )
    arguments = (numbers, np.empty_like(starts), np.empty_like(order))
    yield Case(sorting.counting_sort, arguments, counting_sort, lambda _, *given: given[1:])
    yield Case(sorting.order_rows, (cells,), lambda: np.lexsort(cells.T[::-1]))
    yield Case(sorting.run_starts, (ordered,), run_starts)

    def number_rows() -> np.ndarray:
        flat = np.ravel_multi_index((cells - cells.min(axis=0)).T, _BINS)
        return cells[np.sort(np.unique(flat, return_index=True, return_inverse=True)[1])]

    yield Case(sorting.number_rows, (cells, np.empty_like(numbers)), number_rows)
    zeros = np.zeros(8 * len(cells), np.uint8)
    yield Case(repeats.is_constant, (zeros, 2), lambda: (zeros[2:] == zeros[:-2]).all())


def _metanodes(
    points: laspy.ScaleAwarePointRecord,
    positions: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
) -> Iterator[Case]:
    rows, groups, direct = len(order), len(starts) - 1, order[:0]
    ordered, levels = positions[order], points.intensity[order].astype(np.int64)[:, None]
    yield Case(
        metanodes.group_sums,
        (ordered, direct, starts, np.zeros((groups, 3)), np.empty((0, 3), np.int64)),
        lambda: np.add.reduceat(ordered, starts[:-1]),
        lambda _, *given: given[3],
    )
    yield Case(
        metanodes.group_minima,
        (levels, direct, starts),
        lambda: np.minimum.reduceat(levels, starts[:-1]),
    )

    codes = np.asarray(points.classification)[order] % 8
    labels = int(codes.max()) + 1

    def histograms() -> np.ndarray:
        group = np.repeat(np.arange(groups), np.diff(starts))
        return np.bincount(group * labels + codes, minlength=groups * labels).reshape(groups, -1)

    def as_histograms(count: int, *given: np.ndarray) -> np.ndarray:
        dense, sizes, entries = np.zeros((groups, labels), np.int64), given[-2], given[-1][:count]
        dense[np.repeat(np.arange(groups), sizes), entries[:, 0]] = entries[:, 1]
        return dense

    table, sizes = np.zeros(256, np.int64), np.empty(groups, np.int64)
    outputs = (table, sizes, np.empty((rows + 1, 2), np.int64))
    entries = outputs[2][: metanodes.tally(codes, direct, starts, *outputs)].copy()
    written, dense = starts.nbytes + sizes.nbytes + entries.nbytes, histograms()
    arguments = (codes, direct, starts, *outputs)
    yield Case(metanodes.tally, arguments, histograms, as_histograms, rows + written)
    few = (codes, 0, starts, sizes.copy(), outputs[2])
    yield Case(metanodes.tally_few, few, histograms, as_histograms, rows + written)
    arguments = (codes, np.ones(rows, np.int64), np.arange(rows + 1), direct, starts, *outputs)
    yield Case(metanodes.merge_tallies, arguments, histograms, as_histograms, 17 * rows + written)
    slots = np.full(1 << int(2 * np.diff(starts).max()).bit_length(), -1)
    wide = codes.astype(np.int64).reshape(-1, 1)
    arguments = (wide, direct, direct, starts, slots, *outputs[1:])
    yield Case(metanodes.tally_wide, arguments, histograms, as_histograms, 8 * rows + written)
    yield Case(metanodes.modes, (sizes, entries, False, 0), lambda: dense.argmax(axis=1))


def _rows_found(count: int, *arguments: np.ndarray) -> np.ndarray:
    """The rows that a region's kernel wrote into its last argument."""
    return arguments[-1][:count]


def _regions(positions: np.ndarray, centre: np.ndarray, radius: float) -> Iterator[Case]:
    axes, out = np.arange(2), np.empty(len(positions), np.int64)

    def rows_in_ball() -> np.ndarray:
        return np.flatnonzero(((positions[:, :2] - centre[:2]) ** 2).sum(axis=1) <= radius * radius)

    arguments = (positions, axes, centre[:2].copy(), radius, out)
    yield Case(regions.rows_in_ball, arguments, rows_in_ball, _rows_found)

    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    ring = centre[:2] + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    bands = Polygon([[ring]], default_axes(2)).bands
    yield Case(regions.rows_in_polygon, (positions, axes, *bands, out))
    corners = positions[:, :2].astype(np.float64)
    yield Case(regions.boxes_meeting_polygon, (corners, corners + radius / 100, *bands))


def _boxes(positions: np.ndarray) -> Iterator[Case]:
    low, high = np.quantile(positions, [0.2, 0.8], axis=0)

    def rows_in_box() -> np.ndarray:
        inside = [(axis >= low[a]) & (axis < high[a]) for a, axis in enumerate(positions.T)]
        return np.flatnonzero(np.logical_and.reduce(inside))

    arguments = (positions, low, high, np.empty(len(positions), np.int64))
    yield Case(boxes.rows_in_box, arguments, rows_in_box, lambda count, *given: given[-1][:count])

    yield from _regions(positions, (low + high) / 2, float((high - low)[:2].min()))

    runs = len(positions) // 20
    source, counts = positions[: 20 * runs].view(np.uint8), np.full(runs, 20)
    starts, out = np.arange(runs)[::-1] * 20, np.zeros_like(source)

    def spread_runs() -> np.ndarray:
        out[expand(starts, counts)] = source
        return out

    yield Case(boxes.spread_runs, (source, counts, starts, out.copy()), spread_runs, last_argument)

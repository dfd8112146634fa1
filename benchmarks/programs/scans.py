"""Grow a scan to any size or disturb it, and read scans with laspy and lazrs alone."""

import copy
import json
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from math import isqrt
from pathlib import Path

import laspy
import numpy as np

from benchmarks.programs import CORES

COLOURS = ("red", "green", "blue")
READ_POINTS = 1_000_000
_JITTER = 8


def village(target: Path) -> None:
    """Write the demo's synthetic scan, for want of a real one."""
    from zvnumba.demo import write_scan

    write_scan(target)


def grow(target: Path, seed: Path, total: int, span: tuple[int, int] | None = None) -> None:
    """Write points `span` of a survey of `total`: copies of `seed` on a square, strip by strip.

    Each copy is shaken by its own noise, so that a compressor gains nothing from the repetition.
    """
    scan = laspy.read(seed)
    original = scan.points.array
    start, stop = span or (0, total)
    side = isqrt((total - 1) // len(original)) + 1
    widths = [int(original[axis].max()) - int(original[axis].min()) + 1 for axis in "XY"]
    with laspy.open(target, "w", header=copy.deepcopy(scan.header)) as writer:
        for number in range(start // len(original), -(-stop // len(original))):
            records = original.copy()
            noise = np.random.default_rng(number).integers(-_JITTER, _JITTER + 1, (3, len(records)))
            records["X"] += noise[0] + number // side * widths[0]
            records["Y"] += noise[1] + number % side * widths[1]
            records["Z"] += noise[2]
            if "gps_time" in records.dtype.names:
                records["gps_time"] += number * np.ptp(original["gps_time"])
            first = number * len(original)
            wanted = records[max(start - first, 0) : stop - first]
            writer.write_points(laspy.PackedPointRecord(wanted, scan.point_format))


def grow_tiles(target: Path, seed: Path, total: int, files: int) -> None:
    target.mkdir(exist_ok=True)
    spans = pairwise(total * number // files for number in range(files + 1))
    with ProcessPoolExecutor(CORES) as pool:
        jobs = [
            pool.submit(grow, target / f"part{number:04}.laz", seed, total, span)
            for number, span in enumerate(spans)
        ]
        for job in jobs:
            job.result()


def strays(target: Path, source: Path) -> None:
    """Copy a scan, moving one point in a thousand to between 500 m below and 4,000 m above."""
    rng = np.random.default_rng(0)
    with (
        laspy.open(source) as reader,
        laspy.open(target, "w", header=copy.deepcopy(reader.header)) as writer,
    ):
        for points in reader.chunk_iterator(READ_POINTS):
            moved = rng.choice(len(points), len(points) // 1000, replace=False)
            steps = rng.uniform(-500, 4000, len(moved)) / reader.header.z_scale
            points.array["Z"][moved] += steps.astype(np.int32)
            writer.write_points(points)


def shuffled(target: Path, source: Path) -> None:
    """Copy a scan with all its points in random order."""
    scan = laspy.read(source)
    records = scan.points.array
    order = np.random.default_rng(0).permutation(len(records))
    with laspy.open(target, "w", header=copy.deepcopy(scan.header)) as writer:
        for first in range(0, len(order), READ_POINTS):
            part = records.take(order[first : first + READ_POINTS])
            writer.write_points(laspy.PackedPointRecord(part, scan.point_format))


def fullest_box(target: Path, source: Path) -> None:
    """Record the cube of 1 m that holds most of a sample, and how many points it holds in all.

    In a scan from a tripod that is at its feet. The cubes lie off the faces of any likely chunks.
    """
    shift = 0.3125
    with laspy.open(source) as reader:
        sample = [positions(points)[::101].copy() for points in reader.chunk_iterator(READ_POINTS)]
    cubes, counts = np.unique(np.floor(np.concatenate(sample) - shift), axis=0, return_counts=True)
    low = cubes[counts.argmax()] + shift
    with laspy.open(source) as reader:
        blocks = map(positions, reader.chunk_iterator(READ_POINTS))
        count = sum(int(((xyz >= low) & (xyz < low + 1)).all(axis=1).sum()) for xyz in blocks)
    target.write_text(json.dumps({"box": [low.tolist(), (low + 1).tolist()], "points": count}))


def decode(path: Path) -> dict[str, int]:
    """Decompress a LAZ file on all cores into one reused buffer, and do nothing else."""
    import lazrs

    with path.open("rb") as file:
        header = laspy.LasHeader.read_from(file)
        file.seek(header.offset_to_point_data)
        decoder = lazrs.ParLasZipDecompressor(file, header.vlrs.get("LasZipVlr")[0].record_data)
        size = header.point_format.size
        buffer = memoryview(bytearray(READ_POINTS * size))
        for first in range(0, header.point_count, READ_POINTS):
            decoder.decompress_many(buffer[: min(READ_POINTS, header.point_count - first) * size])
    return {"points": header.point_count}


def fields(points: laspy.ScaleAwarePointRecord) -> dict[str, np.ndarray]:
    """Return every field but the position, as laspy gives it, under the name a store gives it."""
    names = [name for name in points.point_format.dimension_names if name not in ("X", "Y", "Z")]
    found = {name: np.asarray(points[name]) for name in names}
    if "red" in found:
        found["color"] = np.stack([found.pop(name) for name in COLOURS], axis=1)
    return found


def positions(points: laspy.ScaleAwarePointRecord) -> np.ndarray:
    return np.stack([points.x, points.y, points.z], axis=1)


def move_above(target: Path, source: Path, survey: Path) -> None:
    """Copy a scan so that a tenth of it overlaps the upper edge in y of a larger `survey`."""
    scan = laspy.read(source)
    with laspy.open(survey) as reader:
        top = reader.header.maxs[1]
    low, high = scan.header.mins[1], scan.header.maxs[1]
    scan.points.array["Y"] += round((top - low - (high - low) / 10) / scan.header.y_scale)
    scan.write(target)

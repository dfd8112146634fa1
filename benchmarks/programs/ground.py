"""Simulate laser scans made from the ground, in the order in which a scanner records them.

A scene says how far each ray travels. Rays leave at equal angles, so the density of points falls
with the square of their distance or faster.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from math import ceil, sqrt
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np

from benchmarks.programs import CORES

ORIGIN = np.array([412_345.6, 5_612_345.6, 87.6])
"""Survey coordinates, off the corners of any likely grid."""

_BATCH = 500_000
_TRIPOD_HEIGHT = 1.5
_RANGE_NOISE = 0.002
_PULSES_PER_SECOND = 1e6

Scene = Callable[[np.ndarray, np.ndarray, int, np.random.Generator], np.ndarray]
"""Gives the range of rays from their (3, n) directions, their azimuths and the tripod's number."""


class Returns(NamedTuple):
    """Pulses by number, the (3, n) points that they hit relative to `ORIGIN`, and their ranges."""

    pulses: np.ndarray
    points: np.ndarray
    ranges: np.ndarray


def _to_plane(distance: float | np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Return the range to a plane; very large for rays with no component `towards` it."""
    return distance / np.maximum(towards, 1e-9)


def _yard(rays: np.ndarray, azimuths: np.ndarray, tripod: int, _: object) -> np.ndarray:
    """Flat ground inside a ring of house fronts, most of them near, some 300 m off."""
    fronts = 24
    distances = np.random.default_rng(tripod).permutation(10 * 30 ** np.linspace(0, 1, fronts) ** 2)
    front = (azimuths / (2 * np.pi) * fronts).astype(int) % fronts
    facing = (front + 0.5) * 2 * np.pi / fronts
    towards = rays[0] * np.cos(facing) + rays[1] * np.sin(facing)
    return np.minimum(_to_plane(_TRIPOD_HEIGHT, -rays[2]), _to_plane(distances[front], towards))


def _room(rays: np.ndarray, _: np.ndarray, tripod: int, __: object) -> np.ndarray:
    """A room of 7 x 5 x 3 m with a table, and a window onto a street 25 m wide."""
    behind, ahead = (3, 2, _TRIPOD_HEIGHT), (4, 3, 3 - _TRIPOD_HEIGHT)
    walls = [
        _to_plane(np.where(r < 0, b, a), abs(r))
        for r, b, a in zip(rays, behind, ahead, strict=True)
    ]
    ranges = np.min(walls, axis=0)
    x, y, z = rays * ranges
    through = (ranges == walls[1]) & (y < 0) & (abs(x) < 0.5) & (abs(z) < 0.4)
    street = np.minimum(_to_plane(25, -rays[1]), _to_plane(6, -rays[2]))
    to_table = _to_plane(0.75, -rays[2])
    on_table = (abs(rays[0] * to_table - 2) < 0.8) & (abs(rays[1] * to_table - 1) < 0.5)
    return np.where(on_table, to_table, np.where(through, street, ranges))


def _wood(
    rays: np.ndarray, azimuths: np.ndarray, tripod: int, rng: np.random.Generator
) -> np.ndarray:
    """Trunks and undergrowth below a canopy from 8 to 26 m up, in which rays end at random."""
    stand, steps = np.random.default_rng(tripod), 1 << 14
    bearings = np.arange(steps) * (2 * np.pi / steps)
    nearest = np.full(steps, np.inf)
    for _ in range(400):
        distance, radius = 2 + 48 * sqrt(stand.random()), stand.uniform(0.1, 0.4)
        angle = bearings - stand.uniform(0, 2 * np.pi)
        along, aside = distance * np.cos(angle), distance * np.sin(angle)
        hit = (along > 0) & (abs(aside) < radius)
        nearest[hit] = np.minimum(nearest[hit], along[hit] - np.sqrt(radius**2 - aside[hit] ** 2))
    trunks = nearest[(azimuths / (2 * np.pi) * steps).astype(int) % steps] / np.hypot(*rays[:2])
    leaves = _to_plane(8 + 18 * rng.beta(1.5, 3, len(azimuths)), rays[2])
    undergrowth = _to_plane(
        _TRIPOD_HEIGHT - rng.exponential(0.08, len(azimuths)).clip(0, 1), -rays[2]
    )
    twigs = 2 + rng.exponential(60, len(azimuths)).clip(0, 150)
    return np.min([trunks, leaves, undergrowth, twigs], axis=0)


class Survey(NamedTuple):
    """Tripods `spacing` apart in rows of `per_row`, each looking up to `highest` degrees."""

    scene: Scene
    tripods: int
    spacing: tuple[float, float]
    per_row: int
    highest: float


SURVEYS = {
    "station": Survey(_yard, tripods=1, spacing=(0, 0), per_row=1, highest=30),
    "site": Survey(_yard, tripods=3, spacing=(40, 40), per_row=7, highest=30),
    "indoor": Survey(_room, tripods=12, spacing=(7.2, 5.2), per_row=6, highest=89),
    "forest": Survey(_wood, tripods=4, spacing=(25, 25), per_row=2, highest=85),
}
_LOWEST_DEGREES = -60
"""A scanner cannot see the ground between its own legs."""


def _batches(first: int, stop: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(start + _BATCH, stop)) for start in range(first, stop, _BATCH))


def _tripod(survey: Survey, number: int, first: int, stop: int) -> Iterator[Returns]:
    """One turn of the scanner, in upright lines, with the same step in both angles."""
    rng, count = np.random.default_rng([1, number]), stop - first
    per_line = ceil(sqrt(count * (survey.highest - _LOWEST_DEGREES) / 360))
    tilts = np.radians(np.linspace(_LOWEST_DEGREES, survey.highest, per_line))
    row, column = divmod(number, survey.per_row)
    place = np.array([[column * survey.spacing[0]], [row * survey.spacing[1]], [_TRIPOD_HEIGHT]])
    for pulses in _batches(first, stop):
        line, step = np.divmod(pulses - first, per_line)
        azimuths, level = line * (2 * np.pi / ceil(count / per_line)), np.cos(tilts)[step]
        rays = np.array([level * np.cos(azimuths), level * np.sin(azimuths), np.sin(tilts)[step]])
        ranges = survey.scene(rays, azimuths, number, rng)
        ranges += rng.normal(0, _RANGE_NOISE, len(pulses))
        yield Returns(pulses, place + rays * ranges, ranges)


def _drive(total: int) -> Iterator[Returns]:
    """A profile scanner 2.4 m above a winding road, 1,000 pulses to the metre."""
    rng, per_profile = np.random.default_rng(2), 1500
    for pulses in _batches(0, total):
        driven, spin = pulses / 1000, pulses % per_profile * (2 * np.pi / per_profile)
        sideways, up = np.cos(spin), np.sin(spin)
        fronts = 10 + 4 * np.sin(driven // 20 * 12.9)
        overhead = _to_plane(18, up)
        ranges = np.min([_to_plane(2.4, -up), _to_plane(fronts, abs(sideways)), overhead], axis=0)
        ranges += rng.normal(0, _RANGE_NOISE, len(pulses))
        bend = 700
        heading = np.arctan2(0.6 + 0.35 * np.cos(driven / bend), 0.8)
        x = 0.8 * driven - ranges * sideways * np.sin(heading)
        y = 0.6 * driven + 0.35 * bend * np.sin(driven / bend) + ranges * sideways * np.cos(heading)
        yield Returns(pulses, np.array([x, y, 2.4 + 0.015 * driven + ranges * up]), ranges)


def _write(target: Path, batches: Iterable[Returns]) -> None:
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.offsets, header.scales = ORIGIN.round(-2), np.full(3, 0.001)
    rng = np.random.default_rng(3)
    with laspy.open(target, "w", header=header) as writer:
        for pulses, points, ranges in batches:
            records = laspy.ScaleAwarePointRecord.zeros(len(pulses), header=header)
            records.x, records.y, records.z = points + ORIGIN[:, None]
            brightness = np.exp(-ranges / 80) * rng.uniform(0.97, 1, len(pulses))
            records.intensity = (brightness * 65535).astype(np.uint16)
            for channel, tint in (("red", 240), ("green", 225), ("blue", 200)):
                shade = (brightness * tint).astype(np.uint16) + rng.integers(0, 4, len(pulses))
                records[channel] = shade * 257
            records.gps_time = 4e8 + pulses / _PULSES_PER_SECOND
            writer.write_points(records)


def _spans(total: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(total * number // parts for number in range(parts + 1)))


def make(target: Path, kind: str, total: int) -> None:
    """Write a `corridor`, or one of the `SURVEYS`, as one file."""
    if kind == "corridor":
        _write(target, _drive(total))
        return
    survey = SURVEYS[kind]
    tripods = (_tripod(survey, n, *span) for n, span in enumerate(_spans(total, survey.tripods)))
    _write(target, (batch for tripod in tripods for batch in tripod))


def make_site(target: Path, total: int, tripods: int) -> None:
    """Write a site as a folder with a LAZ file for each tripod."""
    target.mkdir(exist_ok=True)
    with ProcessPoolExecutor(CORES) as pool:
        jobs = [
            pool.submit(_write_tripod, target / f"tripod{number:03}.laz", number, *span)
            for number, span in enumerate(_spans(total, tripods))
        ]
        for job in jobs:
            job.result()


def _write_tripod(target: Path, number: int, first: int, stop: int) -> None:
    _write(target, _tripod(SURVEYS["site"], number, first, stop))

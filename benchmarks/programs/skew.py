"""Scans whose points are spread as unkindly as real ones can be."""

from pathlib import Path

import laspy
import numpy as np

_BATCH = 1_000_000
_FAR = 6e6


def make(target: Path, kind: str, total: int) -> None:
    header = laspy.LasHeader(point_format=3)
    header.scales, header.offsets = [0.01, 0.01, 0.01], [0, 0, 0]
    with laspy.open(target, "w", header=header) as writer:
        for first in range(0, total, _BATCH):
            count, rng = min(_BATCH, total - first), np.random.default_rng(first)
            points = laspy.ScaleAwarePointRecord.zeros(count, header=header)
            share = (first + np.arange(count)) / total
            points.x, points.y, points.z = KINDS[kind](rng, share)
            points.gps_time, points.intensity = share, rng.integers(0, 256, count)
            points.classification = rng.integers(1, 7, count)
            writer.write_points(points)


def _copies(_: np.random.Generator, share: np.ndarray) -> np.ndarray:
    return np.full((3, len(share)), 12.5)


def _stray(rng: np.random.Generator, share: np.ndarray) -> np.ndarray:
    positions = rng.uniform(0, 100, (3, len(share)))
    positions[0] = np.where(share == 0, _FAR, 100 * share)
    return positions


def _terrestrial(rng: np.random.Generator, share: np.ndarray) -> np.ndarray:
    """One turn of a scanner; density falls with the square of the distance."""
    distance, angle = 500 ** rng.random(len(share)), 2 * np.pi * share
    return np.array([distance * np.cos(angle), distance * np.sin(angle), np.sin(distance)])


def _shuffled(rng: np.random.Generator, share: np.ndarray) -> np.ndarray:
    x, y = rng.uniform(0, 2000, (2, len(share)))
    return np.array([x, y, 100 + 20 * np.sin(x / 200)])


KINDS = {"copies": _copies, "stray": _stray, "terrestrial": _terrestrial, "shuffled": _shuffled}

"""Small scans whose density is far from even."""

import laspy
import numpy as np


def tripod(count, seed=0):
    """Return what a scanner sees of the ground and a round wall, in the order it sees it."""
    rng, column = np.random.default_rng(seed), int(np.sqrt(count / 2))
    pulses = np.arange(count)
    turn, tilt = pulses // column * (2 * np.pi * column / count), pulses % column / column * 1.4 - 1
    wall = 40 + 25 * np.cos(2 * turn) + 200 * (np.sin(5 * turn) > 0.7)
    reach = np.minimum(wall, 1.5 / np.tan(np.maximum(-tilt, 1e-3))) + rng.normal(0, 0.003, count)
    return np.c_[np.cos(turn), np.sin(turn), np.tan(tilt)] * reach[:, None] + (
        5e5 + 3,
        5.4e6 + 5,
        99,
    )


def write_las(path, positions, seed=0, offsets=None):
    rng, header = np.random.default_rng(seed), laspy.LasHeader(point_format=1)
    header.scales, header.offsets = (
        [0.001] * 3,
        np.floor(positions[0] if offsets is None else offsets),
    )
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = positions.T
    scan.intensity = rng.integers(0, 2**16, len(positions))
    scan.classification = rng.integers(1, 4, len(positions))
    scan.gps_time = np.arange(len(positions)) / 7
    scan.write(path)
    return path


def stage_names(result):
    return {stage.name for stage in result.plan.stages}

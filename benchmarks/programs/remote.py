"""Count what reads from a bucket fetch."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import zvnumba as zn
from benchmarks.bucket import serve
from benchmarks.measure import files_in


def boxes(folder: Path, side: float, count: int) -> dict[str, Any]:
    """Read the positions in `count` square boxes of full height, at random places with points.

    A first box, which also fetches the metadata, is counted apart.
    """
    local, random = zn.open_store(folder), np.random.default_rng(0)
    low, high = local.bounds
    points, requests, sizes, same = [], [], [], True
    with serve() as bucket:
        for file in files_in(folder):
            key = file.relative_to(folder).as_posix()
            if "/vertex_attributes/" not in key or file.name == "zarr.json":
                bucket.put(f"bucket/store/{key}", file.read_bytes())
        os.environ.update(bucket.environment)
        remote = zn.open_store("s3://bucket/store")
        while len(points) <= count:
            x, y = random.uniform(low[:2], high[:2]) - side / 2
            box = (x, y, -np.inf), (x + side, y + side, np.inf)
            if len(expected := zn.read_points(local, bbox=box, attributes=[]).positions):
                found = zn.read_points(remote, bbox=box, attributes=[]).positions
                same &= np.array_equal(found, expected)
                points.append(len(found))
                requests.append(len(bucket.log))
                sizes.append(bucket.bytes_sent)
    return {
        "same": same,
        "first_bytes": sizes[0],
        "points": points[1:],
        "requests": np.diff(requests).tolist(),
        "bytes": np.diff(sizes).tolist(),
    }

"""Workers that compile into one empty Numba cache at the same moment leave it sound."""

import subprocess
import sys

import numpy as np
from distributed import Client

from benchmarks.cluster import local_cluster
from zvkernels.binning import grid_coordinates

POSITIONS = np.array([[-1.5, 0.5], [2.5, 7.0]])
LATER = """
import numpy as np
from zvkernels.binning import grid_coordinates as kernel
for dtype in ("f4", "f8"):
    print(kernel(np.array([[-1.5, 0.5], [2.5, 7.0]], dtype), np.full(2, 2.0)).tolist())
print(len(kernel._dispatcher().stats.cache_hits))
"""


def test_two_signatures_of_one_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.delenv("ZVNUMBA_NO_CACHE", raising=False)
    expected = np.floor(POSITIONS / 2).astype(int).tolist()
    with local_cluster(tmp_path / "cluster") as cluster:
        cluster.add_workers(2)
        with Client(cluster.address, set_as_default=False) as client:
            calls = [
                client.submit(
                    grid_coordinates, POSITIONS.astype(dtype), np.full(2, 2.0), workers=at
                )
                for dtype, at in zip(("f4", "f8"), client.nthreads(), strict=True)
            ]
            assert [found.tolist() for found in client.gather(calls)] == [expected] * 2
    later = subprocess.run(
        [sys.executable, "-c", LATER], capture_output=True, text=True, check=True
    )
    assert later.stdout.splitlines() == [str(expected), str(expected), "2"]

import pytest

import zvnumba as zn
from benchmarks.cluster import local_cluster
from tests.support.interruptions import write_scan
from tests.support.points import contents


@pytest.fixture(scope="session")
def scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan") / "scan.laz", 260_000)


@pytest.fixture(scope="session")
def threaded(scan):
    """The files that threads write. The build also leaves the kernels in the cache."""
    return contents(zn.build(scan, scan.with_name("threaded"), chunk_shape=128, levels=3).store)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, threaded):
    """A scheduler and two workers, each a process of its own."""
    with local_cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.add_workers(2)
        yield running

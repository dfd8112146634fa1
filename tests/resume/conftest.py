"""Jobs that are tiny and yet have several tasks in every phase."""

import pytest

import zvnumba as zn
from tests.support.interruptions import watched, write_scan
from tests.support.points import contents
from zvnumba.engine.plan import estimates, slabs

# This budget holds no slab in memory. The first step merges too little and is taken back.
OPTIONS = {
    "attributes": ["classification"],
    "chunk_shape": (32, 32, 32),
    "bin_shape": (1, 1, 16),
    "levels": 2,
    "workers": 2,
    "memory": "12MiB",
}


@pytest.fixture(scope="module", autouse=True)
def small_tasks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimates, "TASK_POINTS", 20_000)
        patch.setattr(slabs, "_LEAST_SLAB_BYTES", 30_000)
        yield


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan") / "scan.las", 4000)


@pytest.fixture(scope="module")
def build(scan):
    return lambda store, source=scan, **options: zn.build(source, store, **OPTIONS | options)


@pytest.fixture(scope="module")
def whole(build, tmp_path_factory):
    """The watch of an uninterrupted build, with its `store` and that store's `files`."""
    store = tmp_path_factory.mktemp("whole") / "store"
    with watched() as watch:
        build(store)
    watch.store, watch.files = store, contents(store)
    return watch

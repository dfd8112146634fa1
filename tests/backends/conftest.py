import pytest
from zarr.storage import MemoryStore

from tests.support.servers import s3_server
from zvnumba.store.backends.locate import open_backend


@pytest.fixture
def s3():
    with s3_server() as server:
        yield server


@pytest.fixture(params=["local", "s3", "zarr"])
def backend(request, tmp_path):
    if request.param == "s3":
        server = request.getfixturevalue("s3")
        return open_backend(f"{server.bucket}/top/root", server.options)
    return open_backend(tmp_path if request.param == "local" else MemoryStore()).child("top/root")

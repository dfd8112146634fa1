import subprocess
import sys

import pytest

from tests.support import store_cases


@pytest.fixture(scope="session")
def written(tmp_path_factory, old_reference):
    """The folder of each reference package's stores, by generation. They must not be changed."""
    folders = {name: tmp_path_factory.mktemp("reference") for name in ("0.7", "0.9")}
    for name, python in (("0.7", old_reference), ("0.9", sys.executable)):
        subprocess.run([python, store_cases.__file__, "write", folders[name]], check=True)
    return folders

"""What a user meets on starting the program."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import pytest

import zvkernels
import zvnumba as zn
from zvnumba.cli.app import COMMANDS

HELP = """
import sys
from zvnumba.cli.app import main
for arguments in {calls}:
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code
print("loaded:", sorted({{"numba", "dask", "zarr", "numpy"}} & set(sys.modules)))
"""
KERNEL = """
import numpy as np
from zvkernels import binning, dispatch
with dispatch.on_compile(lambda: print("compiling")):
    print(binning.__file__, binning.grid_coordinates(np.array([[-0.5, 7.0]]), np.array([2.0, 2.0])))
"""


def python(code, **options):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stdout


def test_help_imports_nothing_heavy():
    calls = [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]
    out = python(HELP.format(calls=calls))
    assert f"zvnumba {zn.__version__}" in out
    assert out.endswith("loaded: []\n")


@pytest.mark.parametrize("writable", [True, False])
def test_kernels_are_cached_if_there_is_a_place_and_run_if_there_is_none(tmp_path, writable):
    package = tmp_path / "zvkernels"
    shutil.copytree(Path(zvkernels.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    # Files where the folders would go, since permissions do not stop root.
    (tmp_path / "home").touch()
    if not writable:
        (package / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    options = {"cwd": tmp_path, "env": environment | {"HOME": str(tmp_path / "home")}}
    first, second = python(KERNEL, **options), python(KERNEL, **options)
    assert "compiling" in first
    assert ("compiling" in second) != writable
    assert second.endswith(f"{package / 'binning.py'} [[-1  3]]\n")


def test_functions_stay_functions_once_their_subpackages_are_loaded():
    import zvnumba.export.dispatch
    import zvnumba.preview.picture
    import zvnumba.validate.run  # noqa: F401

    assert all(map(callable, (zn.export, zn.preview, zn.validate)))


def test_a_function_that_names_the_package_can_be_sent_to_a_cluster():
    assert cloudpickle.loads(cloudpickle.dumps(lambda: zn.__version__))() == zn.__version__

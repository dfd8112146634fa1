import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    phases=[Phase.explicit, Phase.generate],  # Shrinking a failed build takes minutes.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

PROJECT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data():
    """The folder of real sample files, which is not part of the repository."""
    folder = Path(os.environ.get("ZVNUMBA_TEST_DATA", PROJECT.parent / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no sample data in {folder}")
    return folder


@pytest.fixture(scope="session")
def old_reference():
    """A Python that has zarr-vectors 0.2.0, which cannot share an environment with 0.9.2."""
    python = Path(os.environ.get("ZVNUMBA_OLD_REFERENCE", PROJECT / ".venv-old/bin/python"))
    if not python.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{python} is missing: make test")
    return python


class Outcome:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Run a command in this process."""
    from zvnumba.cli.app import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def cli_process():
    """Run a command in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "zvnumba", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
        return Outcome(done.returncode, done.stdout, done.stderr)

    return run

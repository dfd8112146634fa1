"""Real processes, real signals and a real limit on what can be written."""

import resource
import signal
import subprocess
import sys

import pytest

import zvnumba as zn
from tests.support.interruptions import write_scan
from tests.support.points import contents

# The command itself, but for a pause in its second write task, so that a signal lands there.
PAUSING = """
import sys
from zvnumba.cli.app import main
from zvnumba.engine.runtime.exchange import Exchange

send = Exchange.send

def pause_and_send(exchange, name, items):
    if name == "write/1":
        print("writing", flush=True)
        sys.stdin.read()
    return send(exchange, name, items)

Exchange.send = pause_and_send
main(sys.argv[1:])
"""


@pytest.fixture(scope="module", autouse=True)
def small_tasks():
    """Other processes have the usual task sizes, so this one keeps them too."""


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return write_scan(tmp_path_factory.mktemp("scan") / "scan.las", 150_000)


@pytest.fixture(scope="module")
def files(scan):
    return contents(zn.build(scan, scan.with_name("whole"), chunk_shape=128).store)


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_signal_and_a_second_job(cli, scan, files, tmp_path, sent, code):
    arguments = ["build", str(scan), "-o", str(tmp_path), "--chunk-shape", "128", "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-c", PAUSING, *arguments],
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        assert first.stdout.readline() == "writing\n", first.stderr.read()
        second = cli(*arguments, "--overwrite")
        first.send_signal(sent)
        said = first.communicate(timeout=60)[1]
    assert second.code == 1 and f"in use by another job (process {first.pid}" in second.err
    assert first.returncode == code and "Traceback" not in said
    assert not (tmp_path / "zarr.json").exists()
    refused = cli("info", tmp_path)
    assert refused.code == 1 and "unfinished" in refused.err
    resumed = cli(*arguments)
    assert resumed.code == 0 and "Resuming" in resumed.err
    assert contents(tmp_path) == files


def test_writes_that_the_system_refuses(cli, cli_process, scan, files, tmp_path):
    arguments = ["build", scan, "-o", tmp_path, "--chunk-shape", 128]
    limit = 40_000, 40_000
    full = cli_process(
        *arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    )
    assert full.code == 1 and f"Cannot write {tmp_path}" in full.err and "Traceback" not in full.err
    assert not (tmp_path / "zarr.json").exists()
    assert "Resuming" in cli(*arguments).err
    assert contents(tmp_path) == files

"""Between two attempts the input, the options or the scratch may have changed."""

import os
import shutil

import numpy as np
import psutil
import pytest

import zvnumba as zn
from tests.support.interruptions import interrupt, watched, write_scan
from tests.support.points import contents, terrain
from zvnumba.engine.runtime.exchange import Exchange

RESUMING = "Resuming the unfinished job."
STARTING_OVER = "The unfinished job here had other inputs or options: starting over."


def flip_bytes(path):
    data = np.fromfile(path, np.uint8)
    data[len(data) // 3 : len(data) // 2 : 64] ^= 1
    data.tofile(path)


HARMS = {
    "lost": os.unlink,
    "short": lambda path: os.truncate(path, path.stat().st_size // 2),
    "damaged": flip_bytes,
}


def test_another_input_of_the_same_name_and_size(build, tmp_path):
    scan = write_scan(tmp_path / "scan.las", 4000, seed=1)
    interrupt(lambda: build(tmp_path / "store", scan), "kill", "/step-1/")
    write_scan(scan, 4000, seed=2)
    assert STARTING_OVER in build(tmp_path / "store", scan).notes
    build(tmp_path / "whole", scan)
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


@pytest.mark.parametrize("changed", [False, True])
def test_arrays_are_known_by_their_values(tmp_path, changed):
    positions = terrain(4000)[0]

    def write(name):
        return zn.write_points(tmp_path / name, positions.copy(), chunk_shape=64, workers=1)

    interrupt(lambda: write("store"), "kill", "/0/zarr.json")
    positions[1234, 2] += changed
    assert (STARTING_OVER if changed else RESUMING) in write("store").notes
    write("whole")
    assert contents(tmp_path / "store") == contents(tmp_path / "whole")


@pytest.mark.parametrize(
    "options",
    [{"chunk_shape": 16}, {"attributes": ["intensity"]}, {"compressor": "lz4"}, {"levels": 3}],
    ids=str,
)
def test_other_options_leave_nothing_of_the_first_attempt(build, whole, tmp_path, options):
    interrupt(lambda: build(tmp_path, **options), "kill", ".zvnumba/zarr.json")
    assert STARTING_OVER in build(tmp_path).notes
    assert contents(tmp_path) == whole.files


def test_a_mistyped_command_keeps_the_unfinished_work(build, whole, tmp_path):
    interrupt(lambda: build(tmp_path), "ctrl-c", "/step-1/")
    with pytest.raises(zn.InputError):
        build(tmp_path, "no such file.las")
    assert RESUMING in build(tmp_path).notes
    assert contents(tmp_path) == whole.files


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("stop", "victim"),
    [
        ("/write/2", "exchange/scatter-0/1"),
        ("/step-1/", "exchange/write/1"),
        ("/step-2/", "exchange/step-1/0"),
        ("/step-2/", "journal/00000001"),
        ("/step-2/", "attempt"),
    ],
)
def test_harmed_scratch_is_rebuilt(build, whole, tmp_path, stop, victim, harm):
    interrupt(lambda: build(tmp_path), "kill", stop)
    HARMS[harm](tmp_path / ".zvnumba/scratch" / victim)
    with watched() as second:
        build(tmp_path)
    assert contents(tmp_path) == whole.files
    if "scatter" in victim and harm != "damaged":
        assert [task for task in second.tasks if task[0] == "scatter-0"] == [("scatter-0", 1)]


def test_no_journal_entry_is_believed_after_a_lost_one(build, whole, tmp_path):
    """The write tasks also write a first try at level 1, which a later step replaces."""
    interrupt(lambda: build(tmp_path), "kill", "/1/vertices/c/")
    interrupt(lambda: build(tmp_path), "kill", "/write/2")
    interrupt(lambda: build(tmp_path), "kill", ".zvnumba/zarr.json")
    (tmp_path / ".zvnumba/scratch/journal/00000002").unlink()
    build(tmp_path)
    assert contents(tmp_path) == whole.files


@pytest.mark.parametrize("harm", HARMS)
def test_scratch_harmed_under_a_running_job_is_reported(build, whole, tmp_path, monkeypatch, harm):
    drop = Exchange.drop

    def drop_and_harm(exchange, prefix):
        drop(exchange, prefix)
        HARMS[harm](tmp_path / ".zvnumba/scratch/exchange/write/1")

    with monkeypatch.context() as patch:
        patch.setattr(Exchange, "drop", drop_and_harm)
        with pytest.raises(zn.StoreError, match=r"scratch file .*write/1 is .* again"):
            build(tmp_path)
    assert not (tmp_path / "zarr.json").exists()
    build(tmp_path)
    assert contents(tmp_path) == whole.files


@pytest.mark.parametrize("harm", [None, *HARMS])
def test_parsed_text_is_kept_unless_harmed(tmp_path, harm):
    table, store = tmp_path / "points.csv", tmp_path / "store"
    np.savetxt(table, terrain(2000)[0], "%.3f", ",", header="x,y,z", comments="")
    zn.build(table, tmp_path / "whole")
    interrupt(lambda: zn.build(table, store), "ctrl-c", "job.json")
    parsed = [path for path in store.glob(".zvnumba/scratch/inputs/**/*") if path.is_file()]
    if harm:
        HARMS[harm](parsed[0])
    with watched() as second:
        zn.build(table, store)
    assert parsed and (("write", str(parsed[0])) in second.changes) == bool(harm)
    assert contents(store) == contents(tmp_path / "whole")


def test_scratch_elsewhere_is_resumed_from_and_removed(build, whole, tmp_path):
    store, scratch = tmp_path / "store", tmp_path / "scratch"
    scratch.mkdir()
    (scratch / "mine.txt").write_text("not the job's")
    interrupt(lambda: build(store, scratch=scratch), "kill", "/step-1/")
    assert RESUMING in build(store, scratch=scratch).notes
    assert contents(store) == whole.files
    assert [path.name for path in scratch.iterdir()] == ["mine.txt"]


def test_the_scratch_of_an_earlier_attempt_is_not_believed(build, whole, tmp_path):
    store, first = tmp_path / "store", tmp_path / "first"
    interrupt(lambda: build(store, scratch=first), "kill", "/step-1/")
    interrupt(lambda: build(store, scratch=tmp_path / "second"), "kill", "/scatter-0/1")
    assert RESUMING not in build(store, scratch=first).notes
    assert contents(store) == whole.files


def test_a_removed_output_is_not_resumed(build, whole, tmp_path):
    store, scratch = tmp_path / "store", tmp_path / "scratch"
    interrupt(lambda: build(store, scratch=scratch), "kill", "/step-1/")
    shutil.rmtree(store)
    build(store, scratch=scratch)
    assert contents(store) == whole.files


def test_a_restart_of_the_machine_loses_what_was_not_flushed(build, whole, tmp_path, monkeypatch):
    interrupt(lambda: build(tmp_path), "kill", "/step-1/")
    for cell in tmp_path.glob("0/vertices/c/*/*/*"):
        cell.write_bytes(b"")
    boot = psutil.boot_time()
    monkeypatch.setattr(psutil, "boot_time", lambda: boot + 3600)
    build(tmp_path)
    assert contents(tmp_path) == whole.files

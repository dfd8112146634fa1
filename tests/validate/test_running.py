"""The report and the command, and validation wherever the store and the workers are."""

import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import zvnumba as zn
from tests.support.servers import http_server
from tests.support.validation import both, cell, level, lose, put, root, sample_path
from zvnumba.errors import ResourceError
from zvnumba.store.backends.local import LocalBackend


def test_the_report_has_the_layout_of_the_specification(sample):
    store = sample("0.9/points")
    level(0, vertex_count=1)(store)
    report = zn.validate(store)
    title, rule, *lines, blank, verdict = str(report).splitlines()
    assert (title, rule, blank) == ("Level 3 validation of store.zarrvectors", "=" * len(title), "")
    assert all(re.match(r"(PASS |WARN |ERROR) \w+( \[[^]]+\])? +\S", line) for line in lines)
    assert verdict == f"Level 3 validation: FAIL — {len(lines) - 1} passed, 0 warnings, 1 error"


def test_the_command(cli, sample):
    store = sample("0.9/mesh")
    passed = cli("validate", store, "--level", 5)
    assert (passed.code, passed.out) == (0, f"{zn.validate(store, level=5)}\n")
    failed = cli("validate", store, "--strict", "--json")
    assert (failed.code, failed.json["ok"], set(failed.json)) == (1, False, {"ok", "checks"})
    assert [check for check in failed.json["checks"] if check["status"] != "PASS"][-1] == {
        "name": "attribute_width",
        "status": "ERROR",
        "where": "level=0 array=vertex_attributes/normal chunk=-1.0.0",
        "message": "3 values per row; one is declared",
    }
    assert [cli("validate", store, flag, 0).code for flag in ("--level", "--workers")] == [2, 2]


def test_quiet_shows_only_what_is_wrong(cli, sample):
    store = sample("0.10/points")
    sound = cli("validate", store, "--quiet")
    assert (sound.code, sound.out, sound.err) == (0, "", "")
    level(0, vertex_count=1)(store)
    (error,) = zn.validate(store).errors
    failed = cli("validate", store, "-q")
    assert (failed.code, failed.out) == (1, f"{error}\n")
    listed = cli("validate", store, "-q", "--json").json["checks"]
    assert [check["name"] for check in listed] == ["vertex_count_true"]


def test_the_example_in_the_manual(sample, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/validation.md").read_text()
    store = sample("0.9/points")
    lose("0/vertex_attributes/heat")(store)
    monkeypatch.chdir(store.parent)
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    shown = re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].splitlines()
    assert set(shown) - {"..."} <= set(str(names["report"]).splitlines())


def test_text_from_the_store_cannot_steer_the_terminal(sample):
    store = sample("0.9/points")
    (store / "0/vertex_attributes/\x1b[2J\n").mkdir()
    root(links_convention="\x1b[2J" + "x" * 9999)(store)
    lines = str(zn.validate(store)).split("\n")
    assert all(line.isprintable() and len(line) < 600 for line in lines)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """16 MB of points in 64 chunks."""
    store = tmp_path_factory.mktemp("wide") / "store"
    positions = np.random.default_rng(0).uniform(0, 8, (1_000_000, 2))
    zn.write_points(store, positions, chunk_shape=1, bin_shape=0.25, compressor="none")
    return store


def test_memory_follows_the_chunk_and_not_the_store(wide):
    assert zn.validate(wide, level=5).ok
    tracemalloc.start()
    zn.validate(wide, level=5, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20


def test_many_failures_are_counted_not_listed(wide, tmp_path):
    store = shutil.copytree(wide, tmp_path / "store")
    root(bounds=[[0, 0], [8, 1]])(store)
    errors = zn.validate(store).errors
    assert [check.where.rpartition("=")[2] for check in errors[:5]] == [
        f"0.{y}" for y in range(1, 6)
    ]
    assert [check.message for check in errors[5:]] == ["and 51 more like these"]


def test_the_report_is_the_same_on_a_cluster(sample):
    from distributed import LocalCluster

    store = sample("0.9/graph_pyramid")
    both(cell("0/links/0/0.0.0", put("i8", 1, 99)), lose("1/vertices"))(store)
    alone = zn.validate(store, level=5, workers=1)
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, processes=False, **local) as cluster:
        assert zn.validate(store, level=5, scheduler=cluster.scheduler_address) == alone
        assert cluster.scheduler.n_tasks > 10
    assert len({check.name for check in alone.errors}) == 3


def test_a_location_without_listings(request, tmp_path):
    zn.migrate(sample_path(request, "0.9/graph_pyramid"), tmp_path / "ours", format_version="0.10")
    shutil.copytree(sample_path(request, "0.9/graph_pyramid"), tmp_path / "theirs")
    with http_server(tmp_path) as server:
        for name in ("ours", "theirs"):
            report = zn.validate(f"{server.url}/{name}", level=5)
            assert report.ok, str(report)
            assert "levels_listed" in {check.name for check in report.warnings}
        lose("0/link_attributes/weight/0/0.0.0")(tmp_path / "ours")
        (error,) = zn.validate(f"{server.url}/ours").errors
    assert error.where == "level=0 array=link_attributes/weight/0/0.0.0 chunk=0.0.0"


def test_a_fault_of_the_machine_is_not_blamed_on_the_store(request):
    class Exhausted(LocalBackend):
        def read_into(self, key, start, out):
            raise ResourceError("too many open files")

    with pytest.raises(ResourceError):
        zn.validate(Exhausted(sample_path(request, "0.9/points")))

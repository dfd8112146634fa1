"""Stores that zarr-vectors 0.9.2 and 0.2.0 wrote, against what they were given."""

import pickle

import numpy as np
import pytest

import zvnumba as zn
from tests.support.store_cases import cases
from tests.support.store_contents import assert_holds, contents, files, open_reader
from zvnumba.store.zarr_v3.codecs import Encoding

CASES = [(generation, name) for generation in ("0.7", "0.9") for name in cases(generation)]


@pytest.mark.parametrize(("generation", "name"), CASES)
def test_reads_back_what_was_put_in(written, generation, name):
    case = cases(generation)[name]
    if (generation, name) == ("0.7", "graph"):  # 0.2.0 stores no attributes across chunks.
        chunks = np.floor(case.positions[case.links] / 10)
        case.link_attributes["weight"][(chunks[:, 0] != chunks[:, 1]).any(axis=1)] = -1
        assert_holds(written[generation] / name, case, absent=-1)
    else:
        assert_holds(written[generation] / name, case)


@pytest.mark.parametrize(("generation", "name"), CASES)
def test_migration_loses_nothing_and_leaves_the_source(written, generation, name, tmp_path):
    source = written[generation] / name
    before, expected, store = files(source), contents(source), source
    for target in ("0.9", "0.10", "0.7") if generation == "0.7" else ("0.7", "0.10", "0.9"):
        assert not zn.migrate(store, tmp_path / target, format_version=target).notes
        store = tmp_path / target
        assert open_reader(store).root.generation == target
        assert contents(store) == expected
    assert files(source) == before


@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_links_between_levels_lead_to_the_metavertex_of_the_bin(written, generation):
    store = open_reader(written[generation] / "points2")
    fine, coarse = store.level(0), store.level(1)
    assert (fine.link_deltas, coarse.link_deltas) == ((1,), (-1,))
    for near, far, delta in ((fine, coarse, 1), (coarse, fine, -1)):
        count = 0
        for chunk in near.chunks:
            links = near.links(chunk, delta)
            for slots, rows in zip(links.slots, links.rows, strict=True):
                other = far.positions(tuple(links.chunks[slots[1]]))[rows[1]]
                bins = np.floor([near.positions(chunk)[rows[0]], other] / np.array(10.0))
                assert (bins[0] == bins[1]).all()
            count += len(links)
        assert count == 60


def test_reports_the_encoding(written):
    found = {n: open_reader(written["0.9"] / n).level(0).encoding for n in ("sharded", "points2")}
    assert found == {"sharded": Encoding("zstd", (2, 2, 2)), "points2": Encoding("none")}


@pytest.mark.parametrize("generation", ["0.7", "0.9"])
def test_a_pickled_reader_counts_and_reuses_buffers(written, generation):
    level = open_reader(written[generation] / "sharded").level(0)
    copy = pickle.loads(pickle.dumps(level))
    for chunk in level.chunks:
        own, reused = level.positions(chunk), copy.positions(chunk, "test")
        assert copy.count(chunk) == len(own)
        assert reused.tolist() == own.tolist()
        assert not np.shares_memory(own, level.positions(chunk))

"""Coarse levels hold only labels that exist, and leave declared no-data values out."""

import json

import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zvnumba as zn
from tests.support.points import assert_pyramid
from tests.support.twins import aggregate
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.recognise import with_labels
from zvnumba.engine.aggregate.rules import Rule
from zvnumba.format.arrays import column_block, parse_column
from zvnumba.format.fields import Fields
from zvnumba.format.schema import Column

ROWS = 20_000
RNG = np.random.default_rng(0)
GRID = {"chunk_shape": 128, "bin_shape": 8, "ratios": [2]}
SPREAD = RNG.integers(0, 5000, ROWS)
SHARES = RNG.lognormal(0, 1.5, 300)

LABELS = {
    "two clusters": RNG.choice([3, 40], ROWS),
    "clusters as floats": np.where(RNG.random(ROWS) < 0.1, np.nan, RNG.integers(0, 20, ROWS)),
    "segment ids": RNG.choice(RNG.integers(7 * 10**17, 8 * 10**17, 2000), ROWS),
    "ids of both signs": RNG.choice(RNG.integers(-(2**63), 2**63 - 1, 500), ROWS),
    "ids in runs": np.repeat(RNG.permutation(2000), 10).astype("f8"),
    "codes of genes": RNG.choice(300, ROWS, p=SHARES / SHARES.sum()),
}
MEASURES = {
    "bytes": RNG.integers(0, 256, ROWS).astype("u1"),
    "bytes widened": RNG.integers(0, 256, ROWS) * 257,
    "12 bits stretched": np.rint(RNG.normal(2000, 300, ROWS).round() * 65535 / 4095),
    "a bell": RNG.normal(100, 5, ROWS).astype("i2"),
    "small counts": RNG.poisson(0.7, ROWS).astype("f4"),
    "mostly zero": np.where(RNG.random(ROWS) < 0.9, 0, RNG.integers(1, 10**6, ROWS)),
    "fractions": RNG.choice([0.5, 1.5], ROWS),
    "a constant": np.ones(ROWS, "i4"),
    "too few to tell": np.arange(5),
}


def is_label(name, values):
    return with_labels([Column(name, values.dtype)], lambda _: values)[0].label


@pytest.mark.parametrize("kind", [*LABELS, *MEASURES])
def test_values_show_labels(kind):
    assert is_label("v", (LABELS | MEASURES)[kind]) is (kind in LABELS)


def test_the_last_telling_word_of_a_name_decides():
    labels = "treeID treeid cell leiden_0.5 Sample size_class NumberOfReturns point_source_id"
    assert all(is_label(name, SPREAD.astype("f8")) for name in labels.split())
    measures = "cluster_size cell_area n_genes gene_count class_score Intensity qv"
    assert not any(is_label(name, SPREAD % 3) for name in measures.split())
    assert is_label("section", np.array([1.1, 1.2] * 9))
    assert not is_label("refractive_index", RNG.uniform(1, 2, 100))


def points(**columns):
    return pd.DataFrame(RNG.uniform(0, 100, (ROWS, 3)), columns=list("xyz")).assign(**columns)


def coarse(store):
    return zn.read_points(store, level=1).attributes


def forget_choices(store):
    """Make the store as release 1.0.0 or another writer leaves it."""
    for path in store.glob("0/*_attributes/**/zarr.json"):
        node = json.loads(path.read_text())
        node["attributes"].pop("zvnumba", None)
        path.write_text(json.dumps(node))


@pytest.mark.parametrize("way", ["frame", "parquet", "arrow", "objects"])
def test_coarse_levels_hold_only_labels_that_exist(tmp_path, way):
    names = ["leiden", "cell", "gene", "sample", "batch", "cluster", "k7"]
    frame = points(**{name: RNG.choice([3, 40], ROWS) for name in names}, signal=SPREAD)
    frame["height"] = pd.Categorical(RNG.choice([3, 40], ROWS))
    frame.to_parquet(tmp_path / "in.parquet")
    inputs = {"parquet": tmp_path / "in.parquet", "arrow": pa.table(frame)}.get(way, frame)
    owner = {"object_id": "cell"} if way == "objects" else {}
    result = zn.build(inputs, store := tmp_path / "store", **GRID, **owner)
    built = coarse(store)
    for name in {*names, "height"} - {*owner.values()}:
        assert set(built[name]) == {3, 40}, name
    assert sum("average these integer attributes: signal. " in note for note in result.notes) == 1

    zn.build_pyramid(store, ratios=[2])
    np.testing.assert_equal(coarse(store), built)
    forget_choices(store)
    assert "attributes: signal, height. " in "".join(zn.build_pyramid(store, ratios=[2]).notes)
    np.testing.assert_equal(coarse(store)["k7"], built["k7"])


def test_the_choice_is_the_same_at_any_budget(tmp_path):
    points(v=np.where(np.arange(ROWS) < 9000, SPREAD, SPREAD % 2)).to_csv(tmp_path / "in.csv")
    for name, budget in (("a", {"memory": "400MiB", "workers": 1}), ("b", {"workers": 3})):
        zn.build(tmp_path / "in.csv", tmp_path / name, **GRID, **budget)
    np.testing.assert_equal(coarse(tmp_path / "a"), coarse(tmp_path / "b"))


@pytest.mark.parametrize("repeats", [0, 1])
def test_ids_that_all_but_never_repeat_take_their_exact_mode(tmp_path, repeats):
    frame = pd.concat([points() for _ in range(4)], ignore_index=True)
    frame["id"] = RNG.permutation(4 * ROWS) << 20
    frame.iloc[1500, -1] = 2**40
    frame.iloc[1501 : 1501 + repeats] = frame.iloc[1500:1501][:repeats]  # Between two samples.
    frame[:ROWS].to_parquet(tmp_path / "a.parquet")
    result = zn.build([tmp_path / "a.parquet", frame[ROWS:]], tmp_path / "store", **GRID)
    assert (2**40 in coarse(result.store)["id"]) == bool(repeats)
    assert_pyramid(result, {"id": "mode"})
    assert_pyramid(zn.build_pyramid(result.store, ratios=[2]), {"id": "mode"})


def test_labels_of_links(tmp_path):
    edges = RNG.integers(0, 500, (3000, 2))
    attributes = {"k": RNG.choice([3, 40], 3000), "weight": RNG.choice([3, 40], 3000)}
    positions = RNG.uniform(0, 40, (500, 3))
    result = zn.write_graph(tmp_path, positions, edges, link_attributes=attributes, **GRID)
    found = zn.read_graph(result.store, level=1).link_attributes
    assert set(found["k"]) == {3, 40} < set(found["weight"])
    assert "integer attributes: weight. " in "".join(result.notes)


def scan_with_gaps(path, height_gap=-9999, scale=None):
    none = np.finfo("f8").max
    header = laspy.LasHeader(point_format=6, version="1.4")
    scaling = {"scales": [scale], "offsets": [0]} if scale else {}
    header.add_extra_dims(
        [
            laspy.ExtraBytesParams("height", "f4", no_data=[height_gap]),
            laspy.ExtraBytesParams("treeID", "f8", no_data=[none]),
            laspy.ExtraBytesParams("depth", "i2", no_data=[-32768], **scaling),
        ]
    )
    scan = laspy.LasData(header)
    scan.x, scan.y, scan.z = x, y, _ = RNG.uniform(0, 1, (3, ROWS)) * [[100], [100], [4]]
    gaps = (RNG.random(ROWS) < 0.6) | (x < 17)
    scan.points.array["height"] = np.where(gaps, height_gap, RNG.uniform(10, 20, ROWS))
    scan.points.array["depth"] = np.where(gaps, -32768, RNG.integers(10, 21, ROWS))
    scan.points.array["treeID"] = np.where(gaps, none, x // 7 * 20 + y // 7)
    scan.write(path)
    return scan


def test_no_data_stays_out_of_coarse_levels(tmp_path):
    scan, store = scan_with_gaps(tmp_path / "in.las"), tmp_path / "store"
    zn.build(tmp_path / "in.las", store, **GRID)
    assert sorted(zn.read_points(store).attributes["height"]) == sorted(scan.height)
    level = zn.read_points(store, level=1)
    built, filled = level.attributes, level.positions[:, 0] > 16
    for name, gap in (("height", -9999), ("depth", -32768), ("treeID", np.finfo("f8").max)):
        assert set(built[name][~filled]) == {gap}
    assert np.abs(np.append(built["height"][filled], built["depth"][filled]) - 15).max() < 3
    assert set(built["treeID"][filled]) <= set(scan.treeID[scan.treeID < 1000])

    zn.build_pyramid(store, ratios=[2])
    np.testing.assert_equal(coarse(store), built)
    forget_choices(store)
    zn.build_pyramid(store, ratios=[2])
    np.testing.assert_equal(coarse(store), built)


def test_each_input_declares_its_own_no_data(tmp_path):
    scan_with_gaps(tmp_path / "a.las", -9999, scale=0.5)
    scan_with_gaps(tmp_path / "b.las", -np.inf, scale=0.25)
    zn.build(tmp_path / "*.las", tmp_path / "store", **GRID)
    level = zn.read_points(tmp_path / "store", level=1)
    filled = level.positions[:, 0] > 16
    assert np.abs(level.attributes["height"][filled] - 15).max() < 3
    assert np.abs(level.attributes["depth"][filled] - 5.6).max() < 2


def test_no_data_in_an_attributes_node():
    column = Column("h", np.dtype("f4"), label=False, no_data=(-np.inf, float(np.float32(0.1))))
    block = json.loads(json.dumps(column_block("attribute", column), allow_nan=False))
    assert parse_column("h", Fields(block, "h")) == column
    assert parse_column("h", Fields({"dtype": "float32", "_FillValue": -9}, "h")).no_data == (-9,)
    strange = {"dtype": "uint8", "zvnumba": {"no_data": [-1, 0.5, "x", None, [], "inf", 7]}}
    assert parse_column("h", Fields(strange, "h")).no_data == (7,)


@pytest.mark.parametrize("dtype", ["f4", "i2", "i8", "u8"])
@given(st.integers(0, 2**32), st.sampled_from(["mean", "sum", "min", "max", "mode", "count"]))
def test_aggregates_leave_no_data_out(dtype, seed, mode):
    rng, dtype = np.random.default_rng(seed), np.dtype(dtype)
    gaps = (2**64 - 1, 0) if dtype.kind == "u" else (-9999, 0)
    values = rng.choice(np.array([*gaps, *gaps, 1, 2, 7, 3000], dtype), (60, 2))
    rules = Aggregation((Rule(Column("v", dtype, (2,), no_data=gaps), mode),))
    keys = rng.integers(0, 40, (60, 1))
    fine = partials.reduce(rules, keys, None, {"v": values})
    merged = fine.merge(fine.keys // 2)
    for key, found in zip(merged.keys, partials.finalise(rules, merged)["v"], strict=True):
        for own, result in zip(values[keys[:, 0] // 2 == key].T, found, strict=True):
            kept = own[(own != gaps[0]) & (own != gaps[1])]
            empty = not len(kept) and mode not in ("sum", "count")
            assert result == dtype.type(gaps[0] if empty else aggregate(kept, mode))

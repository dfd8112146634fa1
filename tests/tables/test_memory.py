"""Arrays, data frames and Arrow tables that a caller holds."""

import pickle
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import zvnumba as zn
from tests.support.tables import assert_values, in_order, open_source
from zvnumba.errors import InputError

XYZ = np.random.default_rng(0).uniform(0, 100, (4000, 3)).astype("f4")
VALUES = {
    "id": np.arange(4000, dtype="u8") + 2**63,
    "gene": np.array([f"g{9 - n // 500}" for n in range(4000)]),
    "ok": np.arange(4000) % 3 == 0,
}
COLUMNS = dict(zip("xyz", XYZ.T, strict=True)) | VALUES
FRAME = pd.DataFrame(COLUMNS)

HOLDERS = {
    "mapping": lambda: COLUMNS,
    "mapping of Dask arrays": lambda: {k: da.from_array(v, 150) for k, v in COLUMNS.items()},
    "structured": lambda: np.rec.fromarrays(COLUMNS.values(), names=list(COLUMNS)),
    "pandas": lambda: FRAME,
    "pandas objects": lambda: FRAME.astype({"gene": object}),
    "pandas categories": lambda: FRAME.astype({"gene": "category"}),
    "pandas nullable": lambda: FRAME.convert_dtypes(),
    "pandas on Arrow": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "pandas index": lambda: FRAME.set_index("id"),
    "Dask frame": lambda: dd.from_pandas(FRAME, npartitions=7),
    "Arrow table": lambda: pa.Table.from_batches(pa.table(COLUMNS).to_batches(333)),
    "Arrow batch": lambda: pa.record_batch(COLUMNS),
    "Arrow stream": lambda: pa.table(COLUMNS).to_reader(333),
    "two frames": lambda: [FRAME[:1700], FRAME[1700:]],
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_gives_the_same_store(tmp_path, monkeypatch, holder):
    monkeypatch.setattr("zvnumba.inputs.tables.frames._PIECE_VALUES", 5000)
    zn.build(HOLDERS[holder](), tmp_path / "store", levels=0)
    points = zn.read_points(tmp_path / "store")
    ours, theirs = in_order(points.positions, points.attributes), in_order(XYZ, VALUES)
    assert_array_equal(ours[0], theirs[0], strict=True)
    assert_values(ours[1], theirs[1])


def test_absent_values_in_a_frame(load):
    frame = pd.DataFrame({"x": [1, 2], "y": [3, 4]}).assign(
        count=pd.array([7, None], "Int16"),
        name=["a", None],
        when=pd.to_datetime(["1970-01-01 00:00:05", None]).as_unit("s"),
        normal=[np.array([1, 2]), np.array([3, 4])],
    )
    expected = {"count": [7, None], "name": ["a", None], "when": [5, None]}
    assert_values(load(frame).attributes, expected | {"normal": [[1, 2], [3, 4]]})


def test_dask_partitions_may_be_empty_or_differ_in_type(load):
    values = [[1, 2], [], [2.5]], [["b", "c"], [], ["a"]], [["p", "q"], [], [None]]
    parts = [
        pd.DataFrame({"x": v, "y": v, "v": v, "kind": pd.Categorical(kind)}).assign(
            name=pd.Series(name, dtype=object)
        )
        for v, kind, name in zip(*values, strict=True)
    ]
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(list(map(dask.delayed, parts)), parts[0][:0], verify_meta=False)
    expected = {"v": [1, 2, 2.5], "kind": ["b", "c", "a"], "name": ["p", "q", None]}
    assert_values(load(frame).attributes, expected)


@pytest.mark.parametrize(("x", "y"), [(np.int16([-300]), [1]), (np.float32([0.1]), [2**40 + 1])])
def test_position_columns_of_different_types_keep_their_values(load, x, y):
    assert load({"x": x, "y": y}).positions.tolist() == [[*x.tolist(), *y]]


def test_arrow_columns_may_share_a_name(load):
    given = pa.table([[1], [2], [3], [4]], names=["x", "y", "v", "v"])
    assert_values(load(given).attributes, {"v": [3], "v_2": [4]})


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_memory_map_travels_by_name(tmp_path, load, mode):
    np.save(tmp_path / "a.npy", np.hstack([XYZ, XYZ]))
    points = load(np.load(tmp_path / "a.npy", mmap_mode=mode)[::-2, 1:])
    assert_array_equal(points.positions, XYZ[::-2][:, [1, 2, 0]])
    assert len(pickle.dumps(points.source)) < XYZ.nbytes / 10


def test_changes_to_a_private_memory_map_are_kept(tmp_path, load):
    np.save(tmp_path / "a.npy", XYZ)
    array = np.load(tmp_path / "a.npy", mmap_mode="c")
    array += 1
    assert_array_equal(load(array).positions, XYZ + 1)


COMPUTED = Counter()


def counted(block, block_id=None):
    COMPUTED[block_id[0]] += 1
    return block


def test_a_dask_array_is_computed_only_where_it_is_read(tmp_path):
    COMPUTED.clear()
    lazy = da.from_array(np.hstack([XYZ, XYZ]), (100, 6)).map_blocks(counted, meta=XYZ[:0])
    source, _ = open_source(lazy, tmp_path)
    source.fingerprint()
    assert not COMPUTED
    assert_array_equal(source.read(250, 350).positions, XYZ[250:350])
    assert COMPUTED == {2: 1, 3: 1}


def test_a_dask_array_of_unknown_length(load):
    lazy = da.from_array(XYZ, (1000, 3))
    assert_array_equal(load(lazy[lazy[:, 0] > 50]).positions, XYZ[XYZ[:, 0] > 50])


def partition(number):
    COMPUTED[number] += 1
    return FRAME[number * 1000 :][:1000]


def test_each_partition_of_a_dask_frame_is_computed_once(tmp_path):
    COMPUTED.clear()
    result = zn.build(dd.from_map(partition, range(4), meta=FRAME[:0]), tmp_path / "store")
    assert result.vertex_count == 4000
    assert COMPUTED == {0: 1, 1: 1, 2: 1, 3: 1}


@pytest.mark.parametrize("holder", [pd.DataFrame, pa.table])
def test_the_fingerprint_follows_the_values(load, holder):
    changed = FRAME.assign(gene=FRAME["gene"].replace("g2", "g1"))
    prints = [load(holder(f)).source.fingerprint() for f in (FRAME, FRAME.copy(), changed)]
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (7, "Cannot build from a int"),
        (np.zeros((4, 3, 2)), r"has shape \(4, 3, 2\)"),
        ([[1, 2], [3]], "rows are of one length"),
        ({"x": [1, 2], "y": [1]}, "1 rows for 2 vertices"),
        ({"x": [1, 2], "y": [1, 2], "v": [1, "a"]}, "holds int and str values"),
        (pd.DataFrame({"x": [1, 2], "y": [1, 2], "v": [1, "a"]}), "holds int and str values"),
        (np.ma.array([[1, 2], [3, 4]], mask=[[0, 0], [0, 1]]), "row 1: .* has no value"),
        ({"x": [0.5], "y": [2**60 + 1]}, "integers too large to share a type"),
        (FRAME[:0], "is empty"),
        (pa.table(COLUMNS)[:0], "is empty"),
        (FRAME["x"], "Cannot build from a Series"),
    ],
)
def test_bad_objects(load, value, cause):
    with pytest.raises(InputError, match=cause):
        load(value)

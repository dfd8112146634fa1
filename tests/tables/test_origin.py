"""What a table says beside its values is kept: partitions, own ids, units of time, names."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import zvnumba as zn
from tests.support.tables import assert_values
from zvnumba.format.arrays import check_name
from zvnumba.inputs.names import stored_names

XY = {"x": [0.0, 1, 2, 3], "y": 0.5}


def by_x(frame):
    return frame.sort_values("x").reset_index(drop=True)


def in_order(points):
    order = np.argsort(points.positions[:, 0])
    return {name: values[order] for name, values in points.attributes.items()}


@pytest.mark.parametrize("pattern", ["", "/*/*/*.parquet", "/**/*.parquet"])
@pytest.mark.parametrize(
    "sample",
    [
        ["wild", "knock/out =1", "wild", None],
        [3, 2**62 + 1, 3, -1],
        ["1.1", "1.10", "007", "7"],
        [0.5, 2.0, 0.5, None],
    ],
)
def test_folder_names_are_columns(tmp_path, load, sample, pattern):
    folder = tmp_path / "run=1" / "cells"
    table = pa.table({"x": XY["x"], "y": XY["x"], "sample": sample, "day": [1, 1, 2, 300]})
    pq.write_to_dataset(table, folder, partition_cols=["sample", "day"])
    points = load(f"{folder}{pattern}")
    assert_values(in_order(points), {"sample": sample, "day": [1, 1, 2, 300]})
    assert points.columns["day"].label
    assert "Folder names give the columns sample, day" in points.notes


def test_a_partition_column_takes_any_role(tmp_path, load):
    frame = pd.DataFrame(XY | {"z": [7, 7, 8, 9], "cell": list("abab"), "only": "one"})
    frame.to_parquet(tmp_path / "in", partition_cols=["only", "z", "cell"])
    points = load(tmp_path / "in", object_id="cell")
    assert points.positions[:, 2].tolist() == [7, 7, 8, 9]
    assert (points.object_ids.tolist(), list(points.attributes)) == ([0, 1, 0, 1], ["only"])
    assert load(tmp_path / "in", attributes=["cell"]).attributes.keys() == {"cell"}


def test_a_files_own_column_wins_over_its_folder(tmp_path, load):
    for number in (1, 2):
        (folder := tmp_path / "in" / f"v={number}" / f"w={number}").mkdir(parents=True)
        (folder / "part.csv").write_text(f"x,y,v\n{number},0,oak\n")
    assert_values(load(tmp_path / "in").attributes, {"v": ["oak", "oak"], "w": [1, 2]})


def cells(tmp_path, ids, name="cell_id"):
    store = tmp_path / "store"
    zn.build(
        pd.DataFrame(XY | {name: ids}),
        store,
        object_id=name,
        chunk_shape=8,
        bin_shape=4,
        ratios=[2],
    )
    return store


def xs(store, **selection):
    return sorted(zn.read_points(store, **selection).positions[:, 0].tolist())


@pytest.mark.parametrize(
    "ids",
    [
        [-1, 1997283000004200110, 1997283000004200111, -1],
        ["UNASSIGNED", "aaaa-1", "b", "UNASSIGNED"],
        np.array([9, 2**64 - 1, 2**64 - 2, 9], np.uint64),
    ],
)
def test_own_ids_are_kept_and_choose_objects(cli, tmp_path, ids):
    store, ids = cells(tmp_path, ids), np.asarray(ids).tolist()
    frame = by_x(zn.open_store(store).to_dask().compute())
    assert frame["cell_id"].tolist() == ids
    assert xs(store, object_ids=[ids[1]]) == [1]
    assert xs(store, object_ids=ids[::2]) == xs(store, object_ids={"cell_id": ids[2:]}) == [0, 2, 3]
    assert xs(store, object_ids=[frame["object_id"][2]]) == [2]
    coarse = zn.open_store(store).to_dask(level=1, object_ids=[ids[1]]).compute()
    assert coarse["cell_id"].tolist() == [ids[1]]
    for objects in (ids[1], f"cell_id={ids[1]}"):
        path = tmp_path / "out.parquet"
        assert cli("export", store, "-o", path, "--objects", objects, "--overwrite").code == 0
        assert pd.read_parquet(path)["cell_id"].tolist() == [ids[1]]


def test_small_own_ids_are_never_mistaken_for_the_stores(tmp_path):
    store = cells(tmp_path, [-1, 0, 1, 7])
    assert xs(store, object_ids=[1]) == [1]
    assert xs(store, object_ids={"cell_id": [1, 7]}) == xs(store, object_ids=["1", "7"]) == [2, 3]
    with pytest.raises(zn.OptionError, match=r"no object 7\. For the input's own ids"):
        xs(store, object_ids=[1, 7])
    for wrong in (2, 0.5, 2**70, "oak"):
        with pytest.raises(zn.OptionError, match="no object whose cell_id is"):
            xs(store, object_ids={"cell_id": [wrong]})
    with pytest.raises(zn.OptionError, match=r"cannot be chosen by 'cell'.* cell_id"):
        xs(store, object_ids={"cell": [1]})


def test_objects_are_chosen_by_name(tmp_path):
    table = {"name": ["a", "b"], "size": np.array([0.1, 0.2], "f4")}
    zn.write_points(tmp_path / "store", np.eye(2), object_ids=[4, 6], object_attributes=table)
    assert xs(tmp_path / "store", object_ids="b") == [0]
    assert xs(tmp_path / "store", object_ids={"size": 0.1}) == [1]


def test_ids_of_several_files_stay_apart(tmp_path, load):
    for name, cell in (("a", "1.1"), ("b", "1.10"), ("c", "4")):
        (tmp_path / f"{name}.csv").write_text(f"x,y,v\n0,0,{cell}\n")
    points = load(tmp_path / "*.csv", object_id="v")
    assert points.source.objects().attributes["v"][points.object_ids].tolist() == [
        "1.1",
        "1.10",
        "4",
    ]


def times(unit):
    moments = ["2024-03-04 10:00:00.123456789", "1969-12-31 23:59:59.0", None, "2025-01-01 0:0:0.0"]
    return pd.Series(pd.to_datetime(moments)).dt.as_unit(unit)


@pytest.mark.parametrize("way", ["frame", "parquet", "arrow", "dask", "mapping"])
def test_times_keep_their_unit_and_zone(tmp_path, way):
    frame = pd.DataFrame(XY)
    frame["when"] = times("ns").dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo")
    frame["naive"], frame["span"] = times("us"), times("ms") - times("ms")[0]
    frame["full"] = times("us").bfill().dt.tz_localize("UTC")
    frame.to_parquet(tmp_path / "in.parquet")
    inputs = {
        "frame": frame,
        "parquet": tmp_path / "in.parquet",
        "arrow": pa.table(frame),
        "dask": dd.from_pandas(frame, npartitions=2),
        "mapping": dict(frame.items()),
    }
    store = zn.open_store(zn.build(inputs[way], tmp_path / "store", levels=0).store)
    assert_frame_equal(by_x(store.to_dask().compute()), frame)
    zn.export(store, tmp_path / "out.parquet")
    assert_frame_equal(by_x(pd.read_parquet(tmp_path / "out.parquet")), frame)
    ticks = store.info()["attributes"][0]["ticks"]
    assert ticks == {"kind": "timestamp", "unit": "ns", "zone": "Europe/Oslo"}
    assert "naive (timestamp[us])" in repr(store)
    assert in_order(zn.read_points(store))["when"][0] == 1709546400123456789


def test_dates_clock_times_and_numpys_units(tmp_path):
    day, noon = datetime.date(2024, 3, 4), datetime.time(12)
    minutes = np.array(["2024-03-04T10:01"] * 4, "M8[m]")
    columns = dict(pd.DataFrame(XY | {"day": day, "noon": noon}).items())
    zn.build(columns | {"minute": minutes, "date": minutes.astype("M8[D]")}, tmp_path / "store")
    zn.export(tmp_path / "store", tmp_path / "out.parquet")
    row = pq.read_table(tmp_path / "out.parquet").to_pylist()[0]
    assert list(row.values())[2:] == [day, noon, datetime.datetime(2024, 3, 4, 10, 1), day]
    assert "date[D]" in zn.export(tmp_path / "store", tmp_path / "out.csv").notes[0]


def test_times_of_several_inputs(tmp_path, load):
    def table(when):
        return pd.DataFrame(XY | {"when": when.bfill()})

    with pytest.raises(zn.InputError, match=r"timestamp\[us\] in .* but timestamp\[ms\]"):
        load([table(times("us")), table(times("ms"))])
    zoned = [table(times("us").dt.tz_localize(zone)) for zone in ("Asia/Tokyo", "Europe/Oslo")]
    zn.build([*zoned, pd.DataFrame(XY)], tmp_path / "store", levels=0)
    when = zn.open_store(tmp_path / "store").to_dask()["when"].compute()
    assert (str(when.dt.tz), when.isna().sum()) == ("UTC", 4)
    assert set(when.dropna()) == {*zoned[0]["when"], *zoned[1]["when"]}


def test_a_time_axis_has_the_unit_of_its_column(load):
    points = load(pd.DataFrame(XY | {"t": times("ms").bfill()}), columns="t,x,y")
    assert [axis.unit for axis in points.schema.axes] == ["millisecond", None, None]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_export_undoes_safe_names(tmp_path, suffix):
    names = ["speed (m/s)", "Dip/Dir", "Dip_Dir", "cell/id"]
    (tmp_path / "a.csv").write_text(f"x,y,{','.join(names)}\n1,2,3,4,5,oak\n")
    result = zn.build(tmp_path / "a.csv", tmp_path / "store", object_id="cell/id")
    points = zn.read_points(result.store, object_ids=["oak"])
    assert_values(points.attributes, {"speed (m_s)": [3], "Dip_Dir_2": [4], "Dip_Dir": [5]})
    assert "'Dip/Dir' is stored as 'Dip_Dir_2'" in "".join(result.notes)
    assert "object attribute 'cell/id' is stored as 'cell_id'" in "".join(result.notes)
    zn.export(result.store, path := tmp_path / f"out.{suffix}")
    back = getattr(pd, f"read_{suffix}")(path)
    assert back[names].values.tolist() == [[3, 4, 5, "oak"]]


def test_the_index_that_dask_saves(tmp_path):
    dd.from_pandas(pd.DataFrame(XY), npartitions=2).to_parquet(tmp_path / "points.parquet")
    result = zn.build(tmp_path / "points.parquet", tmp_path / "store")
    assert_values(in_order(zn.read_points(result.store)), {"null_dask_index": range(4)})
    assert "'__null_dask_index__' is stored as" in "".join(result.notes)


@given(st.sets(st.text("aA_./\\ \né", max_size=4) | st.sampled_from(["__zarr.json", "é" * 200])))
def test_stored_names_are_safe_and_distinct(names):
    stored = stored_names(sorted(names))
    assert list(stored.values()) == sorted(names)
    assert len({name.casefold() for name in stored}) == len(names)
    assert all(check_name(name) and len(name.encode()) <= 255 for name in stored)


def test_attributes_may_be_a_frame(tmp_path):
    frame = pd.DataFrame(XY | {"qv": [5, 6, 7, 8]})
    for number, table in enumerate((frame[["qv"]], pa.table(frame[["qv"]]))):
        result = zn.write_points(tmp_path / str(number), frame[["x", "y"]], attributes=table)
        assert_values(in_order(zn.read_points(result.store)), {"qv": [5, 6, 7, 8]})


def test_csv_as_plain_text(cli, tmp_path):
    frame = pd.DataFrame(XY | {"=gène": ["MARCH1", "2024-03-04", "=A1", "'007"]})
    zn.build(frame, tmp_path / "store")
    assert cli("export", tmp_path / "store", "-o", tmp_path / "a.csv", "--plain-text").code == 0
    assert_frame_equal(by_x(pd.read_csv(tmp_path / "a.csv")), frame, check_dtype=False)
    assert (tmp_path / "a.csv").read_bytes().startswith(b"x,y")

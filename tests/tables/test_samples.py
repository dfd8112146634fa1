"""Real files against their published facts and their standard readers."""

from functools import partial

import numpy as np
import pandas as pd
import pye57
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plyfile import PlyData
from pyarrow import parquet

import zvnumba as zn
from tests.support.tables import assert_values, in_order
from zvnumba.errors import InputError

RGB = ["red", "green", "blue"]
LOCATION = ["x_location", "y_location", "z_location"]
GLOBAL = ["global_x", "global_y", "global_z"]


def by_pandas(path, **options):
    frame = pd.read_csv(path, **options)
    return {name.replace("Unnamed: 0", "column_1"): c.to_numpy() for name, c in frame.items()}


def by_pyarrow(path):
    columns = parquet.read_table(path).to_pydict()
    return {name: np.array(values) for name, values in columns.items() if name != "wkb"}


def by_name(records):
    return {name: records[name] for name in records.dtype.names}


def by_pye57(path):
    with pye57.E57(str(path)) as file:
        scans = [file.read_scan_raw(index) for index in range(file.scan_count)]
    columns = {name: np.concatenate([scan[name] for scan in scans]) for name in scans[0]}
    assert not np.any(columns.pop("cartesianInvalidState", 0))
    if len(scans) > 1:
        sizes = [len(scan["cartesianX"]) for scan in scans]
        columns["scan_index"] = np.repeat(range(len(scans)), sizes)
    return columns


E57 = by_pye57, [f"cartesian{axis}" for axis in "XYZ"], ["colorRed", "colorGreen", "colorBlue"]
READERS = {
    "e57/pumpA.e57": E57,
    "e57/bunnyInt32.e57": (*E57[:2], []),
    "e57/A_moved_B.e57": E57,
    "ply/pond_points_le.ply": (
        lambda path: by_name(PlyData.read(path)["vertex"].data),
        "xyz",
        [f"diffuse_{channel}" for channel in RGB],
    ),
    "text/merscope_transcripts.csv": (by_pandas, GLOBAL, []),
    "text/xenium_transcripts.csv": (by_pandas, LOCATION, []),
    "text/points_agisoft.xyz": (partial(by_pandas, sep=" ", names=[*"xyz", *RGB]), "xyz", RGB),
    "text/test.pts": (
        partial(by_pandas, sep=r"\s+", skiprows=1, names=[*"xyz", "intensity", *RGB]),
        "xyz",
        RGB,
    ),
    "parquet/xenium_transcripts.parquet": (by_pyarrow, LOCATION, []),
    "parquet/1.2-with-color_rowgroups.parquet": (by_pyarrow, ["xyz"], ["Red", "Green", "Blue"]),
    "npy/1.2-with-color.npy": (lambda path: by_name(np.load(path)), "XYZ", RGB),
}


def facts(data, name):
    """Return the count and the bounds that the samples' README gives."""
    lines = (data / "README.md").read_text().splitlines()
    cells = next(line for line in lines if line.startswith(f"| `{name}`")).split(" | ")
    count = int(cells[3].split()[0].replace(",", ""))
    return count, [[float(number) for number in cell.split(",")] for cell in cells[4:6]]


@pytest.mark.parametrize("name", READERS)
def test_a_store_holds_what_the_standard_reader_gives(data, tmp_path, name):
    read, axes, channels = READERS[name]
    expected = read(data / name)
    positions = np.column_stack([expected.pop(axis) for axis in axes])
    if channels:
        expected["color"] = np.column_stack([expected.pop(channel) for channel in channels])
    chosen = GLOBAL if "merscope" in name else None
    if chosen:
        expected["x_2"] = expected.pop("x")

    zn.build(data / name, tmp_path / "store", position_columns=chosen, levels=0)
    points = zn.read_points(tmp_path / "store")

    if name == "e57/A_moved_B.e57":  # Its two scans declare different limits of intensity.
        assert 0 <= points.attributes.pop("intensity_scaled").max() <= 1
    count, bounds = facts(data, name)
    assert len(points.positions) == count
    assert_allclose([points.positions.min(0), points.positions.max(0)], bounds, rtol=0, atol=1e-5)
    ours, theirs = in_order(points.positions, points.attributes), in_order(positions, expected)
    assert_array_equal(ours[0], theirs[0])
    assert_values(ours[1], theirs[1])


def test_ambiguous_positions_stop_the_build_and_are_listed(data, tmp_path):
    with pytest.raises(InputError, match="several sets of columns") as caught:
        zn.build(data / "text/merscope_transcripts.csv", tmp_path / "store")
    assert "--position-columns global_x,global_y,global_z\n" in str(caught.value)
    assert "--position-columns x,y" in str(caught.value)
    assert not (tmp_path / "store").exists()

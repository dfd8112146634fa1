"""What roots, levels and arrays say, written and read again in each generation."""

import json
from dataclasses import replace

import numpy as np
import pytest

from zvnumba.errors import InputError, StoreError, UnsupportedError
from zvnumba.format import arrays
from zvnumba.format.fields import Fields
from zvnumba.format.generations import DIALECTS, parse_root
from zvnumba.format.metadata import GENERATIONS, ChunkRange, Level, Root, generation_of
from zvnumba.format.schema import Axis, Column

AXES = (Axis("t", "time", "second"), Axis("y"), Axis("x", unit="meter"))
BOUNDS = ((-8.0, 0.0, 1.0), (9.0, 10.0, 9.0))
ROOT = Root(
    "0.9", AXES, ("graph",), (10.0,) * 3, (5.0,) * 3, BOUNDS, crs={"name": "a"}, own={"a": 1}
)
LEVELS = [
    Level(0, 90, (1.0,) * 3, (5.0,) * 3, (10.0,) * 3),
    Level(
        2, 7, (1.0, 3.0, 4.0), (5.0, 15.0, 20.0), (10.0, 30.0, 20.0), parent_level=0, own={"b": 2}
    ),
]


def stored(value):
    return json.loads(json.dumps(value))


@pytest.mark.parametrize("generation", GENERATIONS)
def test_roots_and_levels_come_back_equal(generation):
    dialect = DIALECTS[generation]
    root = replace(ROOT, generation=generation, extra={"step_size": 1}, foreign={"lab": [1]})
    attributes = stored(dialect.root_attributes(root, LEVELS))
    read = parse_root(attributes)
    assert (read, read.foreign["lab"], dialect.declared_levels(read)) == (root, [1], ["0", "2"])
    assert stored(dialect.root_attributes(read, LEVELS)) == attributes
    for level in LEVELS:
        written = stored(dialect.level_attributes(read, level))
        assert dialect.parse_level(read, level.index, written) == level


def test_a_level_without_bins_takes_them_from_the_root_transforms():
    root = parse_root(stored(DIALECTS["0.9"].root_attributes(ROOT, LEVELS)))
    level = DIALECTS["0.9"].parse_level(root, 2, {"zarr_vectors_level": {"vertex_count": 7}})
    assert (level.bin_ratio, level.bin_shape) == ((1, 3, 4), (5, 15, 20))


@pytest.mark.parametrize("version", ["0.6.0", "0.8.1", "0.11.0", "1.0", "0.90", "new"])
def test_other_versions_are_refused_by_name(version):
    with pytest.raises(UnsupportedError, match=version):
        generation_of(version)


def test_the_grid_is_anchored_at_zero_and_includes_the_upper_bound():
    grid = ChunkRange.over(BOUNDS, (10.0,) * 3)
    assert grid == ChunkRange((-1, 0, 0), (2, 2, 1))
    with pytest.raises(StoreError, match="outside the grid"):
        grid.index((-2, 0, 0))


@pytest.mark.parametrize(
    "column",
    [
        Column("color", np.dtype("u2"), (3,), channel_names=("r", "g", "b")),
        Column("tensor", np.dtype("f2"), (2, 2)),
        Column("gene", np.dtype("i1"), categories=("a", "b"), missing=-1),
        Column("serial", np.dtype("u8"), missing=2**64 - 1, label=True),
    ],
)
def test_columns_come_back_equal(column):
    block = stored(arrays.vertex_attribute(column).block)
    assert arrays.parse_column(column.name, Fields(block, "block")) == column


@pytest.mark.parametrize("name", ["", "..", "a/b", "a\\b", "zarr.json", "__shard_1", "a\n"])
def test_names_that_cannot_be_folders_are_refused(name):
    with pytest.raises(InputError, match="not safe"):
        arrays.check_name(name)

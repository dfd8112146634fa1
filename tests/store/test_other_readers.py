"""What the format's viewers and its 0.10 specification expect of a store."""

import json

import numpy as np
import pytest
from zarr_vectors.api.schema import Schema
from zarr_vectors.core.store import open_store, read_root_metadata

import zvnumba as zn
from tests.support.store_cases import make, write_ours
from tests.support.store_contents import assert_holds


def attributes_of(node):
    return json.loads(node.read_text())["attributes"]


@pytest.mark.parametrize("geometry", ["polyline", "graph", "mesh"])
def test_links_across_chunks_take_four_bytes(tmp_path, geometry):
    case = make(geometry)
    write_ours(tmp_path / "s", case, ratios=[2], cross_level="explicit")
    zn.migrate(tmp_path / "s", tmp_path / "copy")
    for store in (tmp_path / "s", tmp_path / "copy"):
        blocks = [attributes_of(node) for node in store.glob("*/links/*/*/zarr.json")]
        across = [b for b in blocks if np.any(b["offsets"]) or b["level_delta"]]
        assert {block["dtype"] for block in across} == {"uint32"}
        assert {block["dtype"] for block in blocks if block not in across} <= {"uint8"}
        assert_holds(store, case)


@pytest.mark.parametrize("generation", ["0.7", "0.9", "0.10"])
def test_the_root_declares_every_attribute(tmp_path, generation):
    zn.write_graph(
        tmp_path / "s",
        np.eye(3),
        edges=[[0, 1], [1, 2]],
        attributes={"color": np.ones((3, 3), "u2"), "kind": ["a", "b", "a"]},
        link_attributes={"weight": np.ones(2, "f4")},
        object_ids=[0, 0, 0],
        object_attributes={"length": np.ones(1)},
        format_version=generation,
    )
    assert attributes_of(tmp_path / "s/zarr.json")["zarr_vectors"]["attribute_specs"] == {
        "vertex": {
            "color": {"dtype": "uint16", "channels": 3},
            "kind": {"dtype": "uint8", "categorical": True},
        },
        "link": {"weight": {"dtype": "float32"}},
        "object": {"length": {"dtype": "float64"}},
    }


def test_the_reference_reads_the_declaration(tmp_path):
    zn.write_points(tmp_path / "s", np.eye(3), attributes={"color": np.ones((3, 3), "u2")})
    spec = Schema.from_store(read_root_metadata(open_store(str(tmp_path / "s")))).vertex_attributes[
        "color"
    ]
    assert (spec.dtype, spec.channels) == ("uint16", 3)


def test_our_own_keys_stand_beside_the_block_of_0_10(tmp_path):
    write_ours(tmp_path / "s", make("mesh"), ratios=[2], format_version="0.10")
    nodes = [attributes_of(node) for node in (tmp_path / "s").rglob("zarr.json")]
    assert not [node for node in nodes if "zvnumba" in node.get("zarr_vectors", {})]
    assert "zvnumba" in attributes_of(tmp_path / "s/0/links/0/zarr.json")

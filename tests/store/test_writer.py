"""The writer and the reader on their own, in the cases that small builds do not reach."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import zarr

from tests.support.links import home_slots
from tests.support.store_contents import files, frozen, link_rows
from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format import arrays, fragments, links
from zvnumba.format.manifests import BLOCK, Manifests
from zvnumba.format.metadata import GENERATIONS, Level, Root
from zvnumba.format.schema import Column, default_axes
from zvnumba.store.backends.local import LocalBackend
from zvnumba.store.read.reader import StoreReader
from zvnumba.store.write import sinks
from zvnumba.store.write.writer import LevelWriter, root_bytes
from zvnumba.store.zarr_v3 import nodes
from zvnumba.store.zarr_v3.codecs import Encoding

CHUNKS = [(-1, 0), (0, 0), (0, 1)]
LEVEL = Level(0, 12, (1.0, 1.0), (1.0, 1.0), (1.0, 1.0))
COLUMNS = (Column("z", np.dtype("u1"), (1,)), Column("a", np.dtype("i2"), (), ("x", "y"), -1))
OWNER = Column("owner", np.dtype("f8"), (2,))
each_generation = pytest.mark.parametrize("generation", GENERATIONS)


class Unlisted(LocalBackend):
    """A folder as a web server shows it."""

    can_list = False

    def children(self, prefix=""):
        raise AssertionError(f"listed {prefix}")

    walk = children


def start(path, generation, geometry="graph", **changes):
    """Write four vertices and two fragments in each chunk; return the writer."""
    bounds = ((-1.0, 0.0), (0.9, 1.9))
    root = Root(generation, default_axes(2), (geometry,), (1.0, 1.0), None, bounds, "explicit")
    writer = LevelWriter(LocalBackend(path), replace(root, **changes), 0, (1.0, 1.0), Encoding())
    values = {
        arrays.vertices("f4"): np.linspace(0, 0.7, 8, dtype="f4").reshape(4, 2),
        arrays.vertex_fragments(): fragments.encode_ranges(np.array([0, 1, 4])),
        **{arrays.vertex_attribute(c): np.ones((4, *c.shape), c.dtype) for c in COLUMNS},
        arrays.fragment_attribute(OWNER): np.eye(2),
    }
    for array, rows in values.items():
        with pickle.loads(pickle.dumps(writer)).cells() as out:
            for chunk in CHUNKS:
                out.put(array, chunk, rows + np.float32(chunk) if rows.shape == (4, 2) else rows)
        writer.finish_array(array, CHUNKS)
    return writer


def finish(writer):
    writer.finish(LEVEL)
    writer.backend.put("zarr.json", root_bytes(writer.root, [LEVEL]))
    return StoreReader(writer.backend).level(0)


def put_links(writer, family, records, chunks=CHUNKS):
    homes = home_slots(family, records.chunks, records.slots)
    with writer.cells() as out:
        return [
            writer.put_links(out, family, records.take(homes == CHUNKS.index(c))) for c in chunks
        ]


def random_links(width, count=200):
    rng = np.random.default_rng(width)
    ends = rng.integers(0, 3, (count, width)), rng.integers(0, 4, (count, width))
    return links.LinkRecords(np.array(CHUNKS), *ends, {"owner": rng.random((count, 2))})


def put_objects(writer, ids, *tables):
    """Give each object whose id is not a multiple of 3 a fragment; return the manifests."""
    there = ids % 3 != 0
    whole = Manifests(
        np.cumsum([0, *there]), np.array(CHUNKS)[ids[there] % 3], np.int64(ids[there] % 2)
    )
    index = pickle.loads(pickle.dumps(writer.objects(ids)))
    present = [index.put(a, ids[a:b], whole.take(slice(a, b))) for a, b in index.blocks[::-1]]
    index.finish(ids, sum(present), *tables)
    return whole


def same(found, expected):
    parts = ("offsets", "chunks", "fragments")
    return all(np.array_equal(getattr(found, part), getattr(expected, part)) for part in parts)


@each_generation
def test_columns_keep_their_order_shape_and_categories(tmp_path, generation):
    level = finish(start(tmp_path, generation))
    assert (level.chunks, level.schema.columns) == (CHUNKS, COLUMNS)
    assert level.fragment_attribute("owner", (0, 1), rows=2).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(StoreError, match=r"vertex_attributes/z, chunk 0\.1: .* 4 rows"):
        level.attribute("z", (0, 1), rows=5)


@each_generation
@pytest.mark.parametrize(
    ("geometry", "width", "directed"),
    [("graph", 2, False), ("graph", 2, True), ("skeleton", 2, True), ("mesh", 4, False)],
)
def test_links_keep_direction_and_attributes(tmp_path, generation, geometry, width, directed):
    writer, records = start(tmp_path, generation, geometry), random_links(width)
    family = writer.link_family(width, dtype="u1", columns=[OWNER], directed=directed)
    assert writer.finish_links(family, put_links(writer, family, records)) == 200
    level = finish(writer)
    ends = np.concatenate([records.chunks[records.slots], records.rows[..., None]], axis=2)
    expected = zip(ends, records.attributes["owner"], strict=True)
    assert link_rows(level, 0) == {(frozen(a), frozen(b)): 1 for a, b in expected}
    assert level.link_family() == family
    assert family.dtype == ("i8" if generation == "0.7" else "u1")


def test_the_blob_of_crossing_links_depends_on_no_order_or_repeat(tmp_path, monkeypatch):
    monkeypatch.setattr(sinks, "_LONG_BLOB_CHUNK", 1000)
    for name, chunks in (("a", CHUNKS), ("b", CHUNKS[::-1])):
        writer = start(tmp_path / name, "0.7")
        family = writer.link_family(2, columns=[OWNER])
        receipts = put_links(writer, family, random_links(2), chunks)
        for _ in range(1 + (name == "b")):
            writer.finish_links(family, receipts)
    assert files(tmp_path / "a") == files(tmp_path / "b")
    assert not any(".pieces" in key for key in files(tmp_path))
    records = random_links(2)
    crossing = records.slots[:, 0] != records.slots[:, 1]
    table = zarr.open_array(tmp_path / "a/0/cross_chunk_links/0/data")[:].view("i8")
    found = table.reshape(-1, 2, 3)[:, :, 2].tolist()
    assert sorted(found) == sorted(records.rows[crossing].tolist())


def test_duplicated_links_are_read_once(tmp_path):
    writer = start(tmp_path, "0.9")
    family = replace(writer.link_family(2), duplicate=True)
    copies = {(-1, 0): (((1, 0),), [1, 0, 1, 3, 2]), (0, 0): (((-1, 0),), [1, 0, 0, 2, 3])}
    for chunk, (offsets, words) in copies.items():
        with writer.cells() as out:
            out.put(family.array(offsets), chunk, np.array(words))
        writer.finish_array(family.array(offsets), [chunk])
    writer.write_group(
        "links/0", {"zv_array": "links_family", "link_width": 2, "store": "duplicate"}
    )
    assert link_rows(finish(writer), 0) == {(frozen(np.array([[0, 0, 2], [-1, 0, 3]])),): 1}


@each_generation
def test_objects_over_many_blocks_with_gaps(tmp_path, generation):
    ids = np.concatenate([np.arange(5, BLOCK + 50), [3 * BLOCK + 1, 4 * BLOCK]])
    attributes = {"name": ids.astype(str), "pair": np.column_stack([ids, -ids]), "odd": ids % 2 > 0}
    groups = [ids[:2], ids[:0], ids[-1:]]
    writer = start(tmp_path, generation)
    whole = put_objects(
        writer, ids, attributes, groups, {"title": np.array(["a", "", "é"], object)}
    )
    level = finish(writer)
    assert level.object_ids().tolist() == ids.tolist()
    assert same(level.manifests(), whole)
    rows = np.array([len(ids) - 1, 0, BLOCK, 0, 7])
    assert same(level.manifests(level.objects.rows(ids[rows])), whole.take(rows))
    found = level.object_attributes()
    assert all(frozen(found[name]) == frozen(values) for name, values in attributes.items())
    assert [group.tolist() for group in level.groups()] == [[5, 6], [], [4 * BLOCK]]
    assert level.group_attributes()["title"].tolist() == ["a", "", "é"]
    with pytest.raises(OptionError, match="no object 4"):
        level.objects.rows([5, 4])


def test_07_refuses_ids_that_would_need_endless_rows(tmp_path):
    with pytest.raises(UnsupportedError, match="Renumber"):
        start(tmp_path, "0.7").objects(np.array([1, 10**12]))


def test_the_older_index_of_07(tmp_path):
    writer = start(tmp_path, "0.7")
    manifest = b"\1\0\0\0" + np.int64([-1, 0]).tobytes() + b"\1" + np.int64([0, 2]).tobytes()
    blobs = {"data": bytes(4) + manifest, "offsets": np.int64([0, 4]).tobytes()}
    for name, data in blobs.items():
        values = np.frombuffer(data, "u1")
        zarr.create_array(tmp_path / "0/object_index" / name, data=values)
    writer.write_group(
        "object_index", {"zv_array": "object_index", "num_objects": 2, "sid_ndim": 2}
    )
    assert same(finish(writer).manifests(), Manifests([0, 0, 2], [[-1, 0], [-1, 0]], [0, 1]))


def test_the_dense_index_with_unsorted_ids(tmp_path):
    writer = start(tmp_path, "0.10")
    tables = {
        "object_index/manifest_spans": np.array([[1, 2], [0, 0], [0, 1]]),
        "object_index/manifest_blocks": np.array([[0, 1, 1], [-1, 0, 0], [0, 0, 1]], "i4"),
        "object_index/object_ids": np.array([9, 7, 2]),
        "object_attributes/mass": np.array([0.9, 0.7, 0.2]),
    }
    for name, values in tables.items():
        zarr.create_array(tmp_path / "0" / name, data=values, chunks=(2, *values.shape[1:]))
    block = {"zv_array": "object_index", "num_objects": 3, "layout": "dense_manifests_v1"}
    writer.write_group("object_index", block)
    level = finish(writer)
    assert level.object_ids().tolist() == [2, 7, 9]
    assert same(level.manifests(), Manifests([0, 1, 1, 3], [[0, 1], [-1, 0], [0, 0]], [1, 0, 1]))
    assert level.object_attributes()["mass"].tolist() == [0.2, 0.7, 0.9]
    writer.write_group("object_index", block | {"layout": "trie"})
    with pytest.raises(UnsupportedError, match="'trie'"):
        finish(writer).object_ids()


def test_under_the_identity_convention_fragments_are_objects(tmp_path):
    writer = start(tmp_path, "0.9", object_index_convention="identity")
    writer.finish_array(arrays.vertices("f4"), [(0, 1)])
    assert same(finish(writer).manifests(), Manifests([0, 1, 2], [[0, 1], [0, 1]], [0, 1]))


def test_deferred_presence_is_found_by_listing(tmp_path):
    writer = start(tmp_path, "0.9")
    writer.finish_array(arrays.vertices("f4"), [])
    with pytest.raises(StoreError, match="has no cells"):
        _ = finish(writer).chunks
    node = nodes.read_node(writer.backend, "0")
    node["attributes"]["zarr_vectors_presence"] = "deferred"
    nodes.write_node(writer.backend, "0", node)
    assert StoreReader(writer.backend).level(0).chunks == CHUNKS


@pytest.mark.parametrize("generation", ["0.9", "0.10"])
def test_our_stores_are_read_without_listing(tmp_path, generation):
    writer = start(tmp_path, generation)
    family = writer.link_family(2, columns=[OWNER])
    writer.finish_links(family, put_links(writer, family, random_links(2)))
    put_objects(writer, np.arange(3), {"mass": np.ones(3)})
    listed, store = finish(writer), StoreReader(Unlisted(tmp_path))
    level = store.level(0)
    assert (store.level_indices, level.link_deltas) == ((0,), (0,))
    assert (level.schema, level.fragment_columns) == (listed.schema, (OWNER,))
    assert link_rows(level, 0) == link_rows(listed, 0)
    assert list(level.object_attributes()) == ["mass"]


@each_generation
def test_a_lost_cell_is_an_error_that_names_it(tmp_path, generation):
    level = finish(start(tmp_path, generation))
    level.backend.delete("0/vertices/0.1/c/0" if generation == "0.7" else "0/vertices/c/1/1")
    with pytest.raises(StoreError, match=r"0/vertices, chunk 0\.1"):
        level.positions((0, 1))

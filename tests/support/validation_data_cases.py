"""For each check of levels 3 to 5, damage that fails it: (check, status, sample, damage, where).

The samples have the chunks -1.0.0 and 0.0.0, of 10 units and 8 bins each.
"""

# A case reads best on one line.
# ruff: noqa: E501

import struct

import numpy as np

from tests.support.validation import (
    GONE,
    blob,
    block,
    both,
    cell,
    chunk_file,
    copy,
    edit,
    level,
    lose,
    manifest,
    put,
    remove,
    root,
    unlist,
    write,
)
from tests.support.validation_metadata_cases import (
    ERROR,
    GRAPH,
    OBJECTS,
    OLD_GRAPH,
    POINTS,
    PYRAMID,
    SOFT,
    WARN,
    scales,
    unchanged,
)

VERTICES, FRAGMENTS, HEAT = "0/vertices", "0/vertex_fragments", "0/vertex_attributes/heat"
INDEX, WITHIN, ACROSS = "0/object_index", "0/links/0/0.0.0", "0/links/0/+1.0.0"
LEFT, THINNED, BLOB = "-1.0.0", "0.9/objects_pyramid", "0/cross_chunk_links/0/data"
LOOSE = level(0, fragments_tile=GONE)


def at(path, chunk="0.0.0"):
    index, _, array = path.partition("/")
    return f"level={index} array={array}" + (f" chunk={chunk}" if chunk else "")


def ranges(change):
    """Return the change to a fragment index of ranges that changes its (start, count) table."""

    def rewrite(payload):
        count = struct.unpack_from("<I", payload, 8)[0]
        table = np.frombuffer(payload, "<i8", 2 * count, len(payload) - 4 - 16 * count)
        table = np.array(change(table.reshape(-1, 2).tolist()), "<i8")
        bitmap = (2 ** len(table) - 1).to_bytes(8 * -(-len(table) // 64), "little")
        head = struct.pack("<IHHII", 0x5A564647, 1, 0, len(table), len(table))
        return head + bitmap + table.tobytes() + bytes(4)

    return rewrite


def listed_backwards(payload):
    """Spell a fragment index of eight ranges as lists, with the rows in the opposite order."""
    counts = np.frombuffer(payload, "<i8", 16, 24)[1::2]
    head = struct.pack("<IHHIIQ", 0x5A564647, 1, 0, 8, 0, 0)
    offsets, rows = np.cumsum([0, *counts]).astype("<u4"), np.arange(counts.sum())[::-1]
    return head + offsets.tobytes() + rows.tobytes()


def one_range(table):
    return [[0, sum(count for _, count in table)]]


def without_last_row(table):
    return [[0, one_range(table)[0][1] - 1]]


def cut(size):
    return lambda payload: payload[:-size]


def absent(_):
    return bytes(4)


def ids(*values):
    return chunk_file(f"{INDEX}/object_ids/c/0", lambda _: np.array(values, "<i8").tobytes())


def rename(old, new):
    return lambda store: (store / old).rename(store / new)


def counts(store):
    """Give level 1 a `source_count` of one for each of its two vertices."""
    path = "1/vertex_attributes/source_count"
    both(copy("0/vertex_attributes", "1/vertex_attributes"), copy(HEAT, path))(store)
    remove("1/vertex_attributes/heat", "1/vertex_attributes/color")(store)
    block(path, dtype="uint64")(store)
    for key in (LEFT, "0.0.0"):
        cell(path, lambda _: struct.pack("<Q", 1), key)(store)


def swap_levels(store):
    """Make level 1 the one with the vertices of level 0, and the other way round."""
    for name in ("vertices", "vertex_fragments"):
        both(rename(f"0/{name}", "held"), rename(f"1/{name}", f"0/{name}"))(store)
        rename("held", f"1/{name}")(store)


# fmt: off
DATA = [
    ("nonempty_chunks_true", ERROR, POINTS, lose(HEAT), at(HEAT)),
    ("nonempty_chunks_true", ERROR, POINTS, unlist(VERTICES), at(VERTICES)),
    ("vertices_decode", ERROR, POINTS, cell(VERTICES, cut(4)), at(VERTICES)),
    ("vertices_decode", ERROR, POINTS, block(VERTICES, encoding="draco"), at(VERTICES)),
    ("vertices_decode", ERROR, "0.9/compressed", write(f"{VERTICES}/c/1/0/0", b"\2" * 99), at(VERTICES)),
    ("vertices_decode", ERROR, "0.9/sharded", write(f"{VERTICES}/c/0/0/0", bytes(999)), at(VERTICES)),
    ("vertices_decode", ERROR, "0.7/points", remove(f"{VERTICES}/0.0.0/zarr.json"), at(VERTICES)),
    ("vertices_decode", ERROR, "0.7/points", remove(f"{VERTICES}/{LEFT}/c"), at(VERTICES, LEFT)),
    ("vertices_finite", ERROR, POINTS, cell(VERTICES, put("f4", 4, np.nan)), at(VERTICES)),
    ("vertices_in_bounds", ERROR, POINTS, cell(VERTICES, put("f4", 2, 9.99)), at(VERTICES)),
    ("vertices_in_bounds", SOFT, "0.7/points_pyramid", cell("1/vertices", put("f4", 2, 9.99)), at("1/vertices")),
    ("vertices_in_chunk", ERROR, POINTS, cell(VERTICES, put("f4", 0, -0.01)), at(VERTICES)),
    ("vertices_in_chunk", ERROR, "0.9/by_attribute", level(0, chunk_attribute_values=["a", "b"]), at(VERTICES, "2.0.0.0")),
    ("vertices_in_chunk", SOFT, "0.9/border", unchanged, at(VERTICES)),
    ("fragments_decode", ERROR, POINTS, cell(FRAGMENTS, cut(4)), at(FRAGMENTS)),
    ("fragments_decode", ERROR, POINTS, cell(FRAGMENTS, ranges(lambda _: [[1, 999]])), at(FRAGMENTS)),
    ("fragments_decode", ERROR, "0.7/points", lose(FRAGMENTS), at(FRAGMENTS)),
    ("fragments_cover_rows", ERROR, POINTS, cell(FRAGMENTS, ranges(without_last_row)), at(FRAGMENTS)),
    ("fragments_cover_rows", SOFT, GRAPH, both(LOOSE, cell(FRAGMENTS, ranges(without_last_row))), at(FRAGMENTS)),
    ("fragments_tile_true", ERROR, OBJECTS, cell(FRAGMENTS, ranges(lambda table: table[::-1])), at(FRAGMENTS)),
    ("fragments_within_bins", ERROR, POINTS, cell(FRAGMENTS, ranges(lambda table: [*table, [0, 0]])), at(FRAGMENTS)),
    ("attribute_rows", ERROR, POINTS, cell(HEAT, cut(4)), at(HEAT)),
    ("attribute_rows", ERROR, POINTS, both(unlist(HEAT), lose(HEAT)), at(HEAT)),
    ("attribute_rows", ERROR, POINTS, cell("0/vertex_attributes/color", lambda data: data * 2), at("0/vertex_attributes/color")),
    ("attribute_rows", ERROR, "0.9/traced", cell("0/fragment_attributes/segment_id", cut(8)), at("0/fragment_attributes/segment_id")),
    ("attribute_rows", ERROR, GRAPH, cell("0/link_attributes/weight/0/0.0.0", cut(4)), at("0/link_attributes/weight/0/0.0.0")),
    ("attribute_blob_stored", WARN, "0.7/points", remove(f"{HEAT}/0.0.0/c/0"), at(HEAT)),
    ("attribute_codes", ERROR, "0.9/labelled", cell("0/vertex_attributes/kind", put("u1", 1, 3)), at("0/vertex_attributes/kind")),
    ("attribute_width", ERROR, "0.7/points", cell(HEAT, lambda data: data * 2), at(HEAT)),
    ("attribute_width", SOFT, "0.9/mesh", unchanged, at("0/vertex_attributes/normal", LEFT)),
    ("vertex_count_true", ERROR, PYRAMID, level(1, vertex_count=3), at("1/vertices", None)),
    ("vertex_count_true", ERROR, "0.9/skeleton", level(0, vertex_count=0), at(VERTICES, None)),
    ("vertex_count_true", SOFT, "0.9/traced", unchanged, at(VERTICES, None)),
    ("chunk_count_true", ERROR, POINTS, level(0, chunk_count=3), at(VERTICES, None)),
    ("identity_single_chunk", ERROR, POINTS, root(object_index_convention="identity"), at(VERTICES, None)),
    ("link_offsets_valid", ERROR, GRAPH, rename(ACROSS, "0/links/0/1.0"), at("0/links/0/1.0", None)),
    ("link_offsets_valid", ERROR, GRAPH, block(ACROSS, offsets=[[0, 1, 0]]), at(ACROSS, None)),
    ("link_offsets_valid", ERROR, GRAPH, both(block(ACROSS, offsets=GONE), rename(ACROSS, "0/links/0/-1.0.0")), at("0/links/0/-1.0.0", None)),
    ("link_perm_flag", ERROR, GRAPH, block(WITHIN, has_perm=True), at(WITHIN, None)),
    ("links_decode", ERROR, GRAPH, cell(WITHIN, cut(8)), at(WITHIN)),
    ("links_decode", ERROR, GRAPH, cell(ACROSS, put("i8", 2, 2), LEFT), at(ACROSS, LEFT)),
    ("link_endpoints_exist", ERROR, GRAPH, cell(ACROSS, put("i8", 4, 60), LEFT), at(ACROSS, LEFT)),
    ("link_endpoints_exist", ERROR, PYRAMID, cell("0/links/+1/0.0.0", put("i8", 3, 1)), at("0/links/+1/0.0.0")),
    ("cross_chunk_endpoints_exist", ERROR, OLD_GRAPH, blob(BLOB, lambda data: data[:-32] + struct.pack("<4q", 0, 0, 0, 60)), at(BLOB)),
    ("cross_chunk_endpoints_exist", ERROR, OLD_GRAPH, write(f"{BLOB}/c/0", b"short"), at(BLOB, None)),
    ("link_fragments_decode", ERROR, GRAPH, cell("0/link_fragments", ranges(without_last_row)), at("0/link_fragments")),
    ("link_fragments_decode", ERROR, OLD_GRAPH, lose("0/link_fragments"), at("0/link_fragments")),
    ("link_fragments_decode", ERROR, OLD_GRAPH, lose("0/links/0"), at("0/link_fragments")),
    ("link_counts_true", ERROR, GRAPH, remove(ACROSS), at("0/links/0", None)),
    ("link_counts_true", ERROR, GRAPH, block("0/links/0", num_physical_records=61), at("0/links/0", None)),
    ("link_counts_true", ERROR, OLD_GRAPH, blob(BLOB, cut(64)), at(BLOB, None)),
    ("link_attributes_paired", ERROR, GRAPH, remove("0/link_attributes/weight/0/+1.0.0"), at("0/link_attributes/weight/0/+1.0.0", None)),
    ("link_attributes_paired", SOFT, OLD_GRAPH, unchanged, at("0/link_attributes/weight/0", None)),
    ("object_ids_valid", ERROR, OBJECTS, ids(0, 1, 1, 3), at(INDEX, None)),
    ("object_ids_valid", ERROR, OBJECTS, ids(0, 2, 1, 3), at(f"{INDEX}/object_ids", None)),
    ("manifests_decode", ERROR, OBJECTS, manifest(2, lambda data: data + b"\0"), at(f"{INDEX}/manifests", None)),
    ("manifests_decode", ERROR, OBJECTS, remove(f"{INDEX}/manifests/c"), at(f"{INDEX}/manifests", None)),
    ("manifest_fragments_exist", ERROR, OBJECTS, manifest(1, put("i8", 0, 4, 29)), at(f"{INDEX}/manifests", LEFT)),
    ("manifest_fragments_exist", ERROR, "0.7/line", manifest(0, lambda _: struct.pack("<I3qBq", 1, 5, 0, 0, 0, 0)), at(f"{INDEX}/manifests", "5.0.0")),
    ("fragments_referenced", ERROR, "0.7/streamline", remove(f"{INDEX}/manifests/c"), at(FRAGMENTS)),
    ("fragments_referenced", SOFT, "0.7/objects", manifest(1, absent), at(FRAGMENTS)),
    ("object_counts_true", ERROR, OBJECTS, block(INDEX, num_present=3), at(INDEX, None)),
    ("object_counts_true", ERROR, THINNED, level(1, object_count=3), at("1/object_index", None)),
    ("object_attribute_rows", ERROR, OBJECTS, edit("0/object_attributes/mass", {"shape": [3]}), at("0/object_attributes/mass", None)),
    ("object_attribute_rows", ERROR, "0.7/objects", blob("0/object_attributes/mass/data", cut(1)), at("0/object_attributes/mass", None)),
    ("object_attribute_rows", ERROR, "0.7/objects", blob("0/object_attributes/mass/data", cut(4)), at("0/object_attributes/mass", None)),
    ("groups_valid", ERROR, OBJECTS, ids(0, 1, 2, 9), at("0/groups", None)),
    ("groups_valid", ERROR, OBJECTS, write("0/groups/c/0", b"junk"), at("0/groups", None)),
    ("groups_valid", ERROR, "0.7/objects", blob("0/group_attributes/rank/data", cut(4)), at("0/group_attributes/rank", None)),
    ("links_convention_fits", ERROR, "0.9/mesh", root(links_convention="implicit_sequential"), ""),
    ("links_convention_fits", ERROR, "0.9/line", root(links_convention="explicit"), ""),
    ("link_width_fits", ERROR, GRAPH, root(geometry_types=["mesh"]), at("0/links/0", None)),
    ("link_width_fits", ERROR, "0.7/mesh", root(geometry_types=["graph"]), at("0/links/0", None)),
    ("link_width_fits", ERROR, "0.9/mesh", block("0/links/0", element="tetra"), at("0/links/0", None)),
    ("points_in_bins", ERROR, POINTS, cell(VERTICES, put("f4", 0, 5.01)), at(VERTICES)),
    ("points_in_bins", ERROR, POINTS, both(LOOSE, cell(FRAGMENTS, listed_backwards)), at(VERTICES)),
    ("points_in_bins", ERROR, POINTS, both(LOOSE, cell(FRAGMENTS, ranges(lambda table: one_range(table) * 8))), at(FRAGMENTS)),
    ("points_in_bins", WARN, POINTS, cell(FRAGMENTS, ranges(one_range)), at(FRAGMENTS)),
    ("line_fragment_rows", ERROR, "0.9/polyline", root(geometry_types=["line"]), at(FRAGMENTS)),
    ("line_endpoints", ERROR, "0.7/line", manifest(0, absent), at(INDEX, None)),
    ("path_crossings_linked", ERROR, "0.9/streamline", remove("0/links"), at("0/links/0", None)),
    ("path_crossings_linked", ERROR, "0.7/line", remove("0/cross_chunk_links"), at("0/links/0", None)),
    ("skeleton_single_parent", ERROR, "0.9/skeleton", cell(WITHIN, lambda data: data[:16] + data[:-16]), at(WITHIN)),
    ("skeleton_single_parent", ERROR, "0.7/skeleton", cell("0/links/0", lambda data: data[:8] * 2 + data[16:]), at("0/links/0")),
    ("levels_contiguous", WARN, PYRAMID, both(remove("1"), scales({"datasets.1": GONE})), ""),
    ("chunk_shapes_nest", ERROR, "0.9/grown_pyramid", level(1, chunk_shape=[25, 20, 20]), "level=1"),
    ("parent_level_valid", ERROR, PYRAMID, level(1, parent_level=2), "level=1"),
    ("parent_level_valid", ERROR, "0.10/points_pyramid", level(1, parent_level=GONE), "level=1"),
    ("inherited_objects", ERROR, THINNED, level(1, inherited_num_objects=GONE), "level=1"),
    ("inherited_objects", ERROR, THINNED, remove("2/object_index"), at("2/object_index", None)),
    ("vertex_totals_shrink", ERROR, PYRAMID, swap_levels, at("1/vertices", None)),
    ("source_counts_add_up", ERROR, PYRAMID, counts, at("1/vertex_attributes/source_count", None)),
    ("objects_subset", ERROR, THINNED, manifest(1, absent), at("1/object_index", None)),
    ("sparsity_true", SOFT, "0.9/streamline_pyramid", level(1, object_sparsity=0.25), at("1/object_index", None)),
    ("cross_level_links_match", SOFT, PYRAMID, root(cross_level_storage="none"), at("0/links/+1", None)),
    ("cross_level_links_match", SOFT, PYRAMID, root(cross_level_storage="implicit"), at("1/links/-1", None)),
    ("cross_level_links_match", SOFT, PYRAMID, remove("1/links/-1"), at("0/links/+1", None)),
    ("cross_level_links_match", SOFT, PYRAMID, remove("0/links", "1/links/-1"), at("0/links/+1", None)),
]
# fmt: on

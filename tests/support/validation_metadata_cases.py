"""For each check of levels 1 and 2, damage that fails it: (check, status, sample, damage)."""

from tests.support.validation import (
    GONE,
    attributes,
    both,
    cell,
    copy,
    edit,
    level,
    put,
    remove,
    root,
    write,
)

ERROR, WARN, SOFT = "ERROR", "WARN", "SOFT"
POINTS, PYRAMID, GRAPH = "0.9/points", "0.9/points_pyramid", "0.9/graph"
OBJECTS, OLD_GRAPH = "0.9/objects", "0.7/graph"
GROUP = b'{"zarr_format": 3, "node_type": "group"}'


def scales(changes):
    return attributes(".", **{f"multiscales.0.{key}": value for key, value in changes.items()})


def transform(index, kind, value):
    place = f"datasets.{index}.coordinateTransformations.{int(kind == 'translation')}.{kind}"
    return scales({place: value})


def ratio(index, value):
    return both(
        transform(index, "scale", [value] * 3), transform(index, "translation", [2.5 * value] * 3)
    )


def becomes(node, kind):
    return edit(node, {"node_type": kind})


def unchanged(store):
    pass


REAL = [
    ("store_finished", ERROR, POINTS, both(remove("zarr.json"), write(".zvnumba/journal", b""))),
    ("root_zarr_json", ERROR, POINTS, remove("zarr.json")),
    ("root_zarr_json", ERROR, POINTS, write("zarr.json", b'{"zarr_format": 3, "node')),
    ("root_zarr_json", ERROR, POINTS, write("zarr.json", b"[" * 100_000)),
    ("root_zarr_json", ERROR, POINTS, becomes(".", "array")),
    ("root_zattrs", ERROR, POINTS, attributes(".", zarr_vectors=GONE)),
    ("level_0_exists", ERROR, POINTS, remove("0")),
    ("levels_listed", WARN, PYRAMID, scales({"datasets.2": GONE})),
    ("side_geometries", WARN, "0.9/composite", unchanged),
    ("level_zarr_json", ERROR, PYRAMID, remove("1/zarr.json")),
    ("level_zattrs", ERROR, POINTS, attributes("0", zarr_vectors_level=GONE)),
    ("level_zattrs", ERROR, POINTS, level(0, vertex_count=GONE)),
    ("vertices_array", ERROR, PYRAMID, remove("1/vertices")),
    ("vertices_array", ERROR, POINTS, becomes("0/vertices", "group")),
    ("vertices_array", ERROR, "0.7/points", remove("0/vertices")),
    ("vertex_fragments_array", ERROR, POINTS, remove("0/vertex_fragments")),
    ("object_index_array", ERROR, OBJECTS, remove("0/object_index")),
    ("object_index_array", ERROR, "0.9/line", remove("0/object_index")),
    ("object_index_array", ERROR, "0.7/streamline", remove("0/object_index")),
    ("edges_array", ERROR, "0.9/mesh", remove("0/links")),
    ("edges_array", ERROR, "0.7/mesh", remove("0/links")),
    ("edges_array", SOFT, "0.9/mesh_pyramid", unchanged),
    ("link_fragments_array", ERROR, GRAPH, remove("0/link_fragments")),
    ("link_fragments_array", ERROR, OLD_GRAPH, remove("0/link_fragments")),
    ("cross_chunk_links", ERROR, GRAPH, remove("0/links/0/+1.0.0/zarr.json")),
    ("cross_chunk_links", ERROR, OLD_GRAPH, remove("0/cross_chunk_links/0/zarr.json")),
    ("cross_chunk_links", ERROR, PYRAMID, remove("1/links/-1/zarr.json")),
    ("attributes_is_group", ERROR, POINTS, becomes("0/vertex_attributes", "array")),
    ("attributes_sub_arrays", ERROR, POINTS, remove("0/vertex_attributes/heat/zarr.json")),
    ("object_attrs_is_group", ERROR, OBJECTS, remove("0/object_attributes/zarr.json")),
    ("groupings_array", ERROR, OBJECTS, becomes("0/groups", "group")),
    ("arrays_present", ERROR, POINTS, remove("0/vertex_attributes")),
    ("attribute_names_consistent", WARN, PYRAMID, unchanged),
    ("object_attr_names_consistent", WARN, "0.9/objects_pyramid", remove("1/object_attributes")),
    ("version_present", ERROR, POINTS, root(zv_version=GONE)),
    ("version_known", ERROR, POINTS, root(zv_version="3.0")),
    ("version_known", ERROR, POINTS, root(zv_version="0.7.0")),
    ("version_known", ERROR, "0.7/points", root(zv_version="0.9.2")),
    ("geometry_type_valid", ERROR, POINTS, root(geometry_types=["blob"])),
    ("geometry_type_valid", WARN, "0.10/points", root(geometry_types=["blob"])),
    ("spatial_dims_type", ERROR, POINTS, scales({"axes": []})),
    ("spatial_dims_type", ERROR, "0.10/points", root(axes=GONE)),
    ("chunk_shape_length", ERROR, POINTS, root(chunk_shape=[10, 10])),
    ("chunk_shape_length", ERROR, PYRAMID, level(1, chunk_shape=[20, 20])),
    ("base_bin_shape_length", ERROR, POINTS, root(base_bin_shape=[5, 5])),
    ("chunk_shape_positive", ERROR, POINTS, root(chunk_shape=[10, 0, 10])),
    ("base_bin_shape_positive", ERROR, POINTS, root(base_bin_shape=[5, -5, 5])),
    ("divisibility", ERROR, POINTS, root(base_bin_shape=[5, 3, 5])),
    ("multiscales_present", ERROR, POINTS, scales({"datasets": []})),
    ("multiscales_present", ERROR, "0.10/points", attributes(".", multiscales=GONE)),
    ("level_0_present", ERROR, PYRAMID, scales({"datasets.0": GONE})),
    ("level_0_bin_ratio", ERROR, POINTS, transform(0, "scale", [2, 2, 2])),
    ("level_0_bin_ratio", ERROR, "0.10/points", attributes("0", **{"zarr_vectors.bin_ratio": [1]})),
    ("level_0_sparsity", ERROR, POINTS, level(0, object_sparsity=0.5)),
    ("levels_ordered", ERROR, PYRAMID, scales({"datasets": lambda listed: listed[::-1]})),
    ("levels_match_groups", ERROR, PYRAMID, remove("2")),
    ("coordinate_system_type", WARN, POINTS, root(crs="EPSG:2154")),
    ("bounding_box_shape", ERROR, POINTS, root(bounds=[[0, 0], [1, 1]])),
    ("bounding_box_shape", ERROR, POINTS, root(bounds=lambda corners: corners[::-1])),
    ("conventions_valid", ERROR, POINTS, root(links_convention="telepathic")),
    ("axes_length", ERROR, POINTS, scales({"axes.2": GONE})),
    ("axes_type", WARN, POINTS, scales({"axes.2.type": "colour"})),
    ("step_size_positive", ERROR, "0.9/streamline", root(step_size=0)),
    ("step_size_unit_valid", WARN, "0.9/streamline", attributes(".", step_size_unit="paces")),
    ("level_key_matches_name", ERROR, PYRAMID, level(1, level=2)),
    ("level_counts_valid", ERROR, POINTS, level(0, vertex_count=-1)),
    ("bin_ratio_length", ERROR, PYRAMID, transform(1, "scale", [2, 2])),
    ("bin_ratio_positive", ERROR, PYRAMID, transform(1, "scale", [2, -2, 2])),
    ("bin_ratio_positive", SOFT, PYRAMID, ratio(1, 2.5)),
    ("bin_shape_consistent", ERROR, PYRAMID, level(1, bin_shape=[5, 5, 5])),
    ("bin_ratio_consistent", ERROR, PYRAMID, level(1, bin_ratio=[1, 1, 1])),
    ("bin_shape_divides_chunk", SOFT, PYRAMID, unchanged),
    ("bin_shape_divides_chunk", ERROR, "0.9/grown_pyramid", ratio(1, 3)),
    ("bin_shape_le_chunk", SOFT, PYRAMID, unchanged),
    ("sparsity_range", ERROR, PYRAMID, level(1, object_sparsity=7)),
    ("sparsity_for_point_cloud", SOFT, "0.9/objects_pyramid", unchanged),
    ("sparsity_strategy_valid", WARN, PYRAMID, level(1, sparsity_strategy="whim")),
    ("ratio_monotone", ERROR, PYRAMID, ratio(2, 1)),
    (
        "coord_transforms_present",
        ERROR,
        POINTS,
        scales({"datasets.0.coordinateTransformations": GONE}),
    ),
    (
        "scale_translation_pair",
        ERROR,
        POINTS,
        scales({"datasets.0.coordinateTransformations.1": GONE}),
    ),
    ("scale_values", ERROR, PYRAMID, transform(1, "scale", [3, 3, 3])),
    ("scale_values", SOFT, "0.7/points_pyramid", transform(1, "translation", [3.75] * 3)),
    ("translation_values", ERROR, POINTS, transform(0, "translation", [0, 0, 0])),
    ("vertices_dtype", WARN, POINTS, attributes("0/vertices", dtype="int32")),
    ("vertices_dtype", ERROR, POINTS, attributes("0/vertices", dtype="complex64")),
    ("vertices_shape_dims", ERROR, POINTS, edit("0/vertices", {"shape": [2, 1]})),
    ("vertex_fragments_dtype", ERROR, POINTS, attributes("0/vertex_fragments", encoding="v9")),
    (
        "vertex_fragments_blob_magic",
        ERROR,
        POINTS,
        cell("0/vertex_fragments", put("u4", 0, 7)),
    ),
    (
        "vertex_fragments_blob_magic",
        ERROR,
        POINTS,
        cell("0/vertex_fragments", put("u2", 2, 2)),
    ),
    ("link_fragments_dtype", ERROR, GRAPH, attributes("0/link_fragments", zv_array="links")),
    ("link_fragments_dtype", SOFT, OLD_GRAPH, unchanged),
    ("nonempty_chunks_present", ERROR, POINTS, attributes("0/vertices", nonempty_chunks=GONE)),
    (
        "nonempty_chunks_present",
        WARN,
        POINTS,
        both(
            attributes("0/vertices", nonempty_chunks=GONE),
            attributes("0", zarr_vectors_presence="deferred"),
        ),
    ),
    ("links_dtype", ERROR, GRAPH, attributes("0/links/0/0.0.0", dtype="float64")),
    ("links_link_width", ERROR, GRAPH, attributes("0/links/0", link_width=0)),
    ("links_link_width", ERROR, GRAPH, attributes("0/links/0/+1.0.0", link_width=3)),
    ("links_level_delta", ERROR, OLD_GRAPH, attributes("0/links/0", level_delta=1)),
    ("obj_index_meta", ERROR, OBJECTS, attributes("0/object_index", layout="vlen_manifests_v9")),
    ("obj_index_meta", ERROR, OBJECTS, attributes("0/object_index", sid_ndim=2)),
    ("obj_index_meta", SOFT, "0.9/traced", unchanged),
    ("metadata_readable", ERROR, POINTS, root(required_capabilities=["octree_chunks"])),
    ("metadata_readable", ERROR, GRAPH, attributes("0/links/0", store="twice")),
    ("metadata_readable", ERROR, GRAPH, attributes("0", zvnumba={"contents": 7})),
    ("metadata_readable", ERROR, "0.9/by_attribute", level(0, chunk_attribute_values=["a", 1, 2])),
    ("metadata_readable", ERROR, POINTS, level(0, fragments_tile="yes")),
    ("metadata_readable", ERROR, POINTS, attributes("0/vertices", nonempty_chunks=["0.0"])),
    ("metadata_readable", ERROR, POINTS, attributes("0/vertex_attributes/heat", dtype="object")),
    ("obj_index_offsets_len", ERROR, OBJECTS, attributes("0/object_index", num_objects=5)),
    ("obj_index_offsets_len", ERROR, OBJECTS, remove("0/object_index/object_ids")),
    ("ccl_meta", ERROR, GRAPH, attributes("0/links/0", sid_ndim=GONE)),
    ("ccl_meta", ERROR, OLD_GRAPH, attributes("0/cross_chunk_links/0", num_links=GONE)),
    ("ccl_attr_num_links", ERROR, GRAPH, attributes("0/link_attributes/weight/0", num_links=3)),
]


def zattrs(node, **changes):
    return edit(f"{node}/.zattrs", changes)


def entry(index, **changes):
    return zattrs(".", **{f"multiscales.0.datasets.{index}.{k}": v for k, v in changes.items()})


_DRAFT = [
    ("root_zarr_json", ERROR, remove("zarr.json")),
    ("root_zattrs", ERROR, write(".zattrs", b"{")),
    ("root_zattrs", ERROR, remove(".zattrs")),
    ("root_metadata_json", WARN, remove("metadata.json")),
    ("level_0_exists", ERROR, remove("0")),
    ("level_zarr_json", ERROR, both(copy("1", "2"), remove("2/zarr.json"))),
    ("level_zattrs", ERROR, remove("1/.zattrs")),
    ("level_zattrs", ERROR, zattrs("1", bin_shape=GONE)),
    ("vertices_array", ERROR, write("0/vertices/zarr.json", GROUP)),
    ("vertex_fragments_array", ERROR, remove("1/vertex_fragments")),
    ("object_index_array", ERROR, remove("0/object_index")),
    ("edges_array", ERROR, remove("1/links")),
    ("link_fragments_array", ERROR, remove("0/link_fragments")),
    ("cross_chunk_links", SOFT, remove("0/cross_chunk_links")),
    ("attributes_is_group", ERROR, becomes("0/attributes", "array")),
    ("attributes_sub_arrays", ERROR, write("0/attributes/fa/zarr.json", GROUP)),
    ("object_attrs_is_group", ERROR, remove("0/object_attributes/zarr.json")),
    ("groupings_array", ERROR, write("0/groupings/zarr.json", GROUP)),
    ("attribute_names_consistent", WARN, remove("1/attributes")),
    ("object_attr_names_consistent", WARN, remove("1/object_attributes/fa")),
    ("version_present", ERROR, zattrs(".", zarr_vectors_version=GONE)),
    ("version_known", WARN, zattrs(".", zarr_vectors_version="2.0")),
    ("geometry_type_valid", ERROR, zattrs(".", geometry_type="blob")),
    ("spatial_dims_type", ERROR, zattrs(".", spatial_dims=3.0)),
    ("chunk_shape_length", ERROR, zattrs(".", spatial_dims=2)),
    ("base_bin_shape_length", ERROR, zattrs(".", base_bin_shape=GONE)),
    ("chunk_shape_positive", ERROR, zattrs(".", chunk_shape=[200, -1, 200])),
    ("base_bin_shape_positive", ERROR, zattrs(".", base_bin_shape=[0, 50, 50])),
    ("divisibility", ERROR, zattrs(".", chunk_shape=[200, 200.001, 200])),
    ("multiscales_present", ERROR, zattrs(".", multiscales=[])),
    ("level_0_present", ERROR, entry(0, level=5)),
    ("level_0_bin_ratio", ERROR, entry(0, bin_ratio=[2, 2, 2])),
    ("level_0_sparsity", ERROR, entry(0, object_sparsity=0.5)),
    ("levels_ordered", ERROR, entry(1, level=0)),
    ("levels_match_groups", ERROR, entry(1, path="7")),
    ("coordinate_system_type", WARN, zattrs(".", coordinate_system={"epsg": 2154})),
    ("bounding_box_shape", WARN, zattrs(".", bounding_box={"min": [0], "max": [1]})),
    ("level_key_matches_name", ERROR, zattrs("1", level=0)),
    ("bin_ratio_length", ERROR, zattrs("1", bin_ratio=[2, 2])),
    ("bin_ratio_positive", ERROR, zattrs("1", bin_ratio=[2, 1.5, 2])),
    ("bin_shape_consistent", ERROR, zattrs("0", bin_shape=[100, 100, 100])),
    ("bin_ratio_consistent", ERROR, entry(1, bin_ratio=[4, 4, 4])),
    ("bin_shape_divides_chunk", ERROR, zattrs("1", bin_shape=[150] * 3, bin_ratio=[3] * 3)),
    ("bin_shape_le_chunk", ERROR, zattrs("1", bin_shape=[400] * 3, bin_ratio=[8] * 3)),
    ("sparsity_range", ERROR, zattrs("1", object_sparsity=0)),
    ("sparsity_for_point_cloud", ERROR, zattrs(".", geometry_type="point_cloud")),
    ("sparsity_strategy_valid", WARN, zattrs("1", sparsity_strategy="whim")),
    ("ratio_monotone", ERROR, both(copy("0", "2"), zattrs("2", level=2))),
    ("vertices_dtype", WARN, edit("0/vertices", {"data_type": "float64"})),
    ("vertices_shape_dims", ERROR, edit("0/vertices", {"shape": [4, 2]})),
    ("vertex_fragments_dtype", ERROR, zattrs("0/vertex_fragments", encoding=GONE)),
    ("vertex_fragments_blob_magic", ERROR, write("1/vertex_fragments/c/0", b"\1" * 16)),
    ("link_fragments_dtype", ERROR, remove("0/link_fragments/.zattrs")),
    ("links_dtype", WARN, zattrs("0/links/0", dtype="int64")),
    ("links_link_width", ERROR, zattrs("0/links/0", link_width=1)),
    ("links_level_delta", ERROR, zattrs("0/links/0", level_delta=-1)),
    ("obj_index_meta", ERROR, zattrs("0/object_index", num_objects=-1)),
    ("obj_index_offsets_len", ERROR, zattrs("0/object_index", num_objects=3)),
    ("obj_index_offsets_len", ERROR, edit("0/object_index/offsets", {"data_type": "int32"})),
    ("ccl_meta", ERROR, zattrs("0/cross_chunk_links/0", sid_ndim=GONE)),
    ("ccl_attr_num_links", ERROR, zattrs("0/cross_chunk_links/0", num_links=2)),
    ("coord_transforms_present", ERROR, entry(1, coordinateTransformations=GONE)),
    ("scale_translation_pair", ERROR, entry(1, coordinateTransformations=lambda pair: pair * 2)),
    ("scale_values", ERROR, entry(1, **{"coordinateTransformations.0.scale": [1, 1, 1]})),
    ("translation_values", ERROR, entry(1, **{"coordinateTransformations.1.translation": [0] * 3})),
    ("axes_length", ERROR, zattrs(".", **{"multiscales.0.axes.0": GONE})),
    ("axes_type", WARN, zattrs(".", **{"multiscales.0.axes.0.type": "channel"})),
    ("draft_data_unchecked", WARN, unchanged),
    ("step_size_positive", ERROR, zattrs(".", step_size=-1)),
    ("step_size_unit_valid", WARN, zattrs(".", step_size_unit="voxels")),
]
DRAFT = [(name, status, "draft", damage) for name, status, damage in _DRAFT]

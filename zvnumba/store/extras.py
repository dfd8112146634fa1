"""Carry what the format does not define from one store to its copy in another generation."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.generations import DIALECTS
from zvnumba.format.metadata import OWN_KEY, Level, Root
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.folder import Folder
from zvnumba.store.read.reader import StoreReader
from zvnumba.store.zarr_v3 import nodes

_FAMILIES = (
    "vertices",
    "vertex_fragments",
    "vertex_attributes",
    "fragment_attributes",
    "links",
    "link_fragments",
    "link_attributes",
    "cross_chunk_links",
    "cross_chunk_link_attributes",
    "object_index",
    "object_attributes",
    "groups",
    "group_attributes",
)
_LAYOUT_KEYS = {
    "zv_array",
    "dtype",
    "shape",
    "row_shape",
    "num_channels",
    "sid_ndim",
    OWN_KEY,
    "nonempty_chunks",
    "chunk_grid_origin",
    "offsets",
    "has_perm",
    "link_width",
    "level_delta",
    "num_links",
    "num_physical_records",
    "directed",
    "store",
    "link_fragments_aligned",
    "layout",
    "num_objects",
    "num_present",
    "object_ids_sorted",
    "num_groups",
    "group_ranges",
    "has_present_mask",
    "fill_sentinel_meaning",
}
"""What a node says of how its bytes are laid out, which the copy says anew."""
_ROOT_LAYOUT_KEYS = ("manifest_layout", "shard_shape", "shard_layout", "shard_size")
_FORMER_SCALES = "former_multiscales"

_Described = tuple[str, dict[str, Any], dict[str, Any]]
"""A node's path, its block, and its other attributes."""


def converted_root(root: Root, levels: list[Level], generation: str) -> Root:
    """Return `root` as it is to be written in `generation`."""
    extra = {key: value for key, value in root.extra.items() if key not in _ROOT_LAYOUT_KEYS}
    if needed := extra.get("required_capabilities"):
        extra["required_capabilities"] = [name for name in needed if name != "dense_manifests"]
    own, foreign = dict(root.own), dict(root.foreign)
    if (root.generation == "0.10") != (generation == "0.10"):
        # 0.10 gives `multiscales` another form, so one that says more than usual is set aside.
        scales, former = foreign.pop("multiscales", None), own.pop(_FORMER_SCALES, None)
        usual = DIALECTS[root.generation].root_attributes(replace(root, foreign={}), levels)
        if scales not in (None, usual["multiscales"]):
            own[_FORMER_SCALES] = scales
        if _fits_multiscales(former, generation):
            foreign["multiscales"] = former
    return replace(
        root,
        generation=generation,
        capabilities=tuple(name for name in root.capabilities if name != "dense_manifests"),
        object_index_convention="standard",
        own=own,
        extra=extra,
        foreign=foreign,
    )


def _fits_multiscales(value: object, generation: str) -> bool:
    if generation == "0.10":
        return isinstance(value, dict)
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def other_keys(store: StoreReader, generation: str) -> list[str]:
    """Return the files that are no part of the format, or refuse parts that cannot be converted."""
    backend, levels = store.backend, [str(index) for index in store.level_indices]
    names = [name for name in backend.children() if name not in (*levels, nodes.NODE, ".zvnumba")]
    for level, found in zip(levels, overlap.gather(backend, backend.children, levels), strict=True):
        names += [f"{level}/{name}" for name in found if name not in (*_FAMILIES, nodes.NODE)]

    def keys_of(name: str) -> list[str]:
        is_file = backend.size(name) is not None
        return [name] if is_file else sorted(key for key, _ in backend.walk(name))

    keys = [key for found in overlap.gather(backend, keys_of, names) for key in found]
    filled = any(key.startswith("parametric/") and not key.endswith(nodes.NODE) for key in keys)
    if filled and generation != store.root.generation:
        raise UnsupportedError(f"{backend.url}: 'parametric' objects cannot be converted.")
    return keys


def copy_file(source: Backend, target: Backend, key: str) -> None:
    if source.size(key) is None:
        raise StoreError(f"{nodes.place(source, key)} has vanished")
    with source.open(key) as file:
        target.put_file(key, file)


def carry_attributes(source: Folder, target: Folder, outdated: Collection[str] = ()) -> list[str]:
    """Add the unknown attributes of each node in a level to its counterpart, but the `outdated`.

    Returns notes of what had to be left out.
    """
    left_out = {*_LAYOUT_KEYS, *outdated}
    families = sorted(set(source.children("")).intersection(_FAMILIES))
    carried: dict[str, list[_Described]] = defaultdict(list)
    for family in overlap.gather(source.backend, partial(_described, source), families):
        for path, block, foreign in family:
            block = {key: value for key, value in block.items() if key not in left_out}
            if block or foreign:
                carried[_counterpart(target, path)].append((path, block, foreign))
    added = overlap.gather(target.backend, lambda at: _add(target, at, carried[at]), carried)
    return [note for notes in added for note in notes]


def _add(target: Folder, place: str, carried: list[_Described]) -> list[str]:
    """Add what is `carried` to the node `place`; return notes of what had to be left out."""
    node, notes = target.node(place), []
    if node is None:
        for path, block, foreign in carried:
            if lost := sorted({*block, *foreign} - {"name", "encoding", "channel_names"}):
                notes.append(f"{target.key(path)} has no counterpart; left out: {', '.join(lost)}.")
        return notes
    merged = node["attributes"]
    for _, block, foreign in carried:
        own, outside = target.dialect.unwrap(merged)
        if "zv_array" in own:
            merged = target.dialect.wrap(own | block, outside | foreign)
        else:
            merged = merged | foreign | block
    if merged != node["attributes"]:
        nodes.write_node(target.backend, target.key(place), node | {"attributes": merged})
    return notes


def _counterpart(target: Folder, path: str) -> str:
    """Return the node that holds what `path` held: links are filed differently in 0.7."""
    if not target.has_blobs:
        return path.removeprefix("cross_chunk_")
    depth = {"links": 2, "link_attributes": 3}.get(path.partition("/")[0])
    place = "/".join(path.split("/")[:depth])
    return f"cross_chunk_{place}" if depth and target.node(place) is None else place


def _described(folder: Folder, path: str) -> list[_Described]:
    """Return the node `path` and the nodes below it."""
    node, found = folder.node(path), []
    block: dict[str, Any] = {}
    if node is not None:
        with folder.at(path):
            block, foreign = folder.dialect.unwrap(node["attributes"])
        # The list of chunks is no part of what is carried, and may be long.
        block = {key: value for key, value in block.items() if key != "nonempty_chunks"}
        found.append((path, block, foreign))
    is_leaf = (node or {}).get("node_type") == "array" or (folder.has_blobs and "zv_array" in block)
    if path == "object_index" or not is_leaf:
        paths = [f"{path}/{name}" for name in folder.children(path)]
        for below in overlap.gather(folder.backend, partial(_described, folder), paths):
            found += below
    return found

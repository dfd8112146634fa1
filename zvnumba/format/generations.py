"""How each format generation spells the attributes of roots, levels and arrays.

The rest of the package speaks of `Root`, `Level` and an array's *block*: its attributes as 0.9
writes them. Only this module knows where a generation keeps those.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import fields as dataclass_fields
from math import isclose
from typing import Any

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.fields import Fields, is_number
from zvnumba.format.metadata import OWN_KEY, Floats, Level, Root, generation_of
from zvnumba.format.schema import Axis

Json = dict[str, Any]

_UUID = "66268a61-7833-4995-bbcb-233bb417dae5"
_ZARR_VECTORS = {
    "uuid": _UUID,
    "name": "zarr_vectors",
    "schema_url": "https://raw.githubusercontent.com/Andrew-Keenlyside/zarr-vectors/refs/tags/"
    "v0.1.0/schema.json",
    "spec_url": "https://github.com/Andrew-Keenlyside/zarr-vectors/blob/v0.1.0/README.md",
    "description": "Spatially chunked, multi-resolution N-dimensional vector data "
    "(point clouds, meshes, skeletons, streamlines, graphs)",
}
_MULTISCALES = {
    "uuid": "d35379db-88df-4056-af3a-620245f8e347",
    "name": "multiscales",
    "schema_url": "https://raw.githubusercontent.com/zarr-conventions/multiscales/refs/tags/"
    "v0.1/schema.json",
    "spec_url": "https://github.com/zarr-conventions/multiscales/blob/v0.1/README.md",
    "description": "Multiscale layout of zarr datasets",
}
_PROJ = {"uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f", "name": "proj"}
_OUR_UUIDS = (_UUID, _MULTISCALES["uuid"], _PROJ["uuid"])

_RENAMED = {"attribute": "vertex_attribute", "groupings_attribute": "group_attribute"}
_KINDS = (
    "vertices",
    "vertex_fragments",
    "link_fragments",
    "attribute",
    "fragment_attribute",
    "links",
    "links_family",
    "link_attribute",
    "link_attribute_family",
    "object_index",
    "object_attribute",
    "groups",
    "groupings_attribute",
)
_CAPABILITIES = (
    "fragment_index",
    "preserved_object_ids",
    "shared_fragments",
    "multiscale_links",
    "dense_manifests",
)
_REFUSED = ("octree_chunks", "octree_sharding", "chunk_sources")
_ROOT_KEYS = (
    "zv_version",
    "kind",
    "axes",
    "format_capabilities",
    "chunk_shape",
    "bounds",
    "geometry_types",
    "base_bin_shape",
    "links_convention",
    "object_index_convention",
    "cross_chunk_strategy",
    "cross_level_storage",
    "cross_level_depth",
    "crs",
    "coordinate_offset",
)
_LEVEL_KEYS = [
    "level",
    "kind",
    "presence",
    *(field.name for field in dataclass_fields(Level) if field.name not in ("own", "index")),
]
_MAX_AXES = 32


def _without_none(values: Json) -> Json:
    """Drop what is None, and turn tuples into lists."""
    return {k: list(v) if isinstance(v, tuple) else v for k, v in values.items() if v is not None}


def _other_conventions(attributes: Json) -> list[Any]:
    entries = attributes.get("zarr_conventions")
    entries = entries if isinstance(entries, list) else []
    return [e for e in entries if not isinstance(e, dict) or e.get("uuid") not in _OUR_UUIDS]


def _foreign(attributes: Fields, *ours: str) -> Json:
    others = _other_conventions(attributes.raw)
    kept = attributes.without("zarr_conventions", *ours)
    return kept | ({"zarr_conventions": others} if others else {})


def refuse_features(block: Fields) -> None:
    """Refuse a node that is addressed or encoded in a way that this package cannot follow."""
    used = [name for name in _REFUSED if block.raw.get(name)]
    used += [name for name in block.texts("format_capabilities", ()) if name in _REFUSED]
    used += [name for name in block.texts("required_capabilities", ()) if name not in _CAPABILITIES]
    if used:
        raise UnsupportedError(f"the feature {used[0]!r} is not supported")


class Dialect:
    """Generation 0.9, of which the other two are variations."""

    version = "0.9.2"
    level_key = "zarr_vectors_level"

    def wrap(self, block: Json, foreign: Json | None = None) -> Json:
        """Return the attributes of an array or a family whose block is `block`."""
        return {**(foreign or {}), **block}

    def unwrap(self, attributes: Json) -> tuple[Json, Json]:
        """Return (block, the attributes outside it)."""
        return attributes, {}

    def root_attributes(self, root: Root, levels: Sequence[Level]) -> Json:
        same = root.version is not None and generation_of(root.version) == root.generation
        block = root.extra | _without_none(
            {
                "zv_version": root.version if same else self.version,
                "format_capabilities": root.capabilities,
                "chunk_shape": root.chunk_shape,
                "bounds": [list(corner) for corner in root.bounds],
                "geometry_types": root.geometries,
                "base_bin_shape": root.base_bin_shape,
                "links_convention": root.links_convention,
                "object_index_convention": root.object_index_convention,
                "cross_chunk_strategy": root.cross_chunk_strategy,
                "cross_level_storage": root.cross_level_storage,
                "cross_level_depth": root.cross_level_depth,
                "coordinate_offset": root.coordinate_offset,
            }
        )
        axes = [_without_none({"name": a.name, "type": a.type, "unit": a.unit}) for a in root.axes]
        # Axes that were read may carry keys for which `Axis` has no field.
        read = block.pop("axes", None)
        if read is not None and _parse_axes(read) == root.axes:
            axes = read
        attributes = {**root.foreign, "zarr_vectors": block}
        levels = sorted(levels, key=lambda level: level.index)
        self._add_root_parts(attributes, root, axes, levels)
        self._describe_scene(attributes, axes, levels)
        return attributes

    def _add_root_parts(
        self, attributes: Json, root: Root, axes: list[Json], levels: list[Level]
    ) -> None:
        """Add what generations keep in different places: axes, levels, CRS and our own data."""
        attributes["zarr_vectors"] |= _without_none({"crs": root.crs})
        attributes |= _without_none({OWN_KEY: root.own or None})
        before = attributes.get("multiscales")
        first, *others = before if isinstance(before, list) else [{}]
        known = _datasets(first)
        datasets = []
        for level in levels:
            transforms = [
                {"type": "scale", "scale": [float(ratio) for ratio in level.bin_ratio]},
                {"type": "translation", "translation": [size / 2 for size in level.bin_shape]},
            ]
            path = str(level.index)
            entry = {"path": path, "coordinateTransformations": transforms}
            old = known.get(path, {})
            datasets.append(old | entry if level.index else entry | old)
        start = {"version": "0.4", "name": "default", "metadata": {"format": "zarr_vectors"}}
        attributes["multiscales"] = [start | first | {"axes": axes, "datasets": datasets}, *others]

    def _describe_scene(self, attributes: Json, axes: list[Json], levels: list[Level]) -> None:
        world = {"name": "world", "axes": axes}
        scene = {"coordinateSystems": [world], "coordinateTransformations": []}
        ome: Json = {"version": "0.6", "type": "collection", "name": "store"}
        ome["attributes"] = {"scene": scene}
        if isinstance(attributes.get("ome"), dict):
            ome |= attributes["ome"]
        nodes = ome["nodes"] if isinstance(ome.get("nodes"), list) else []
        others = [n for n in nodes if not isinstance(n, dict) or n.get("type") != "zv:level"]
        ours = [{"type": "zv:level", "name": str(level.index)} for level in levels]
        attributes["ome"] = ome | {"nodes": ours + others}

    def root_parts(self, attributes: Fields, block: Fields) -> tuple[Any, Any, Json, Json]:
        """Return the root's axes, CRS, own data and foreign attributes."""
        scales = attributes.items("multiscales")
        if not scales:
            raise StoreError("'multiscales' is empty, so the axes are unknown")
        axes = list(Fields(scales[0], "multiscales").items("axes"))
        own = attributes.child(OWN_KEY, {}).raw
        return axes, block.raw.get("crs"), own, _foreign(attributes, "zarr_vectors", OWN_KEY)

    def declared_levels(self, root: Root) -> list[str]:
        """Return the names of the levels that the root lists."""
        scales = root.foreign.get("multiscales")
        return list(_datasets(scales[0])) if isinstance(scales, list) else []

    def level_attributes(self, root: Root, level: Level) -> Json:
        block = _without_none(
            {
                "level": level.index,
                "vertex_count": int(level.vertex_count),
                "arrays_present": level.arrays_present,
                "object_sparsity": level.object_sparsity,
                "coarsening_method": level.coarsening_method,
                "chunk_shape": None if level.chunk_shape == root.chunk_shape else level.chunk_shape,
                "chunk_count": level.chunk_count,
                "object_count": level.object_count,
                "sparsity_strategy": level.sparsity_strategy,
                "fragments_tile": level.fragments_tile or None,
                "preserves_object_ids": level.preserves_object_ids or None,
                "inherited_num_objects": level.inherited_num_objects,
                "shared_fragments": level.shared_fragments or None,
                "chunk_dims": level.chunk_dims,
                "chunk_attribute_name": level.chunk_attribute_name,
                "chunk_attribute_values": level.chunk_attribute_values,
            }
        )
        block["parent_level"] = (level.parent_level or 0) if level.index else None
        if level.index:
            block["bin_ratio"] = [int(r) if r == int(r) else r for r in level.bin_ratio]
            block["bin_shape"] = list(level.bin_shape)
        foreign = level.foreign | _without_none({OWN_KEY: level.own or None})
        return self._wrap_level(level.extra | block, foreign)

    def _wrap_level(self, block: Json, foreign: Json) -> Json:
        return {**foreign, self.level_key: block}

    def parse_level(self, root: Root, index: int, value: Any) -> Level:
        """Read the attributes of level `index`."""
        attributes = Fields(value, "the level's attributes")
        block = attributes.child(self.level_key)
        refuse_features(block)
        _expect_kind(block, "level")
        ratio, bin_shape = self._bins(root, index, block)
        presence = (block.raw.get("presence"), attributes.raw.get("zarr_vectors_presence"))
        return Level(
            index=index,
            vertex_count=block.integer("vertex_count"),
            bin_ratio=ratio,
            bin_shape=bin_shape,
            chunk_shape=block.sizes("chunk_shape", root.ndim, root.chunk_shape),
            chunk_count=block.integer("chunk_count", None),
            object_count=block.integer("object_count", None),
            object_sparsity=float(block.number("object_sparsity", 1.0)),
            sparsity_strategy=block.text("sparsity_strategy", None),
            parent_level=block.integer("parent_level", None),
            coarsening_method=block.text("coarsening_method", "none"),
            fragments_tile=block.flag("fragments_tile"),
            preserves_object_ids=block.flag("preserves_object_ids"),
            inherited_num_objects=block.integer("inherited_num_objects", None),
            shared_fragments=block.flag("shared_fragments"),
            own=attributes.child(OWN_KEY, {}).raw,
            chunk_dims=block.texts("chunk_dims", None),
            chunk_attribute_name=block.text("chunk_attribute_name", None),
            chunk_attribute_values=block.items("chunk_attribute_values", None),
            arrays_present=block.texts("arrays_present", ()),
            deferred_presence="deferred" in presence,
            extra=block.without(*_LEVEL_KEYS),
            foreign=_foreign(attributes, self.level_key, OWN_KEY, "zarr_vectors_presence"),
        )

    def _bins(self, root: Root, index: int, block: Fields) -> tuple[Floats, Floats]:
        """Return (ratio, bin) from the level's own record, else from the root's transforms."""
        base, ndim = root.bin_shape, root.ndim
        if index == 0:
            return (1.0,) * ndim, base
        ratio, size = block.sizes("bin_ratio", ndim, None), block.sizes("bin_shape", ndim, None)
        scales = root.foreign.get("multiscales")
        entry = _datasets(scales[0]).get(str(index), {}) if isinstance(scales, list) else {}
        for item in Fields(entry, "a dataset").items("coordinateTransformations", ()):
            transform = Fields(item, f"a transform of level {index}")
            ratio = ratio or transform.sizes("scale", ndim, None)
            # A writer that records an offset puts it in the translation, in place of half a bin.
            if size is None and root.coordinate_offset is None:
                half = transform.sizes("translation", ndim, None)
                size = half and tuple(2 * value for value in half)
        size = size or tuple(b * r for b, r in zip(base, ratio or (1.0,) * ndim, strict=True))
        exact = tuple(s / b for s, b in zip(size, base, strict=True))
        if not all(is_number(value) and value > 0 for value in (*size, *exact)):
            raise StoreError(f"the bin {size} is out of proportion to the base bin {base}")
        if ratio and all(map(isclose, ratio, exact)):
            return ratio, size
        return exact, size


class _Dialect07(Dialect):
    version = "0.7.0"

    def _describe_scene(self, attributes: Json, axes: list[Json], levels: list[Level]) -> None:
        if "ome" in attributes:
            super()._describe_scene(attributes, axes, levels)

    def _wrap_level(self, block: Json, foreign: Json) -> Json:
        block.pop("fragments_tile", None)
        return super()._wrap_level(block, foreign)


class _Dialect010(Dialect):
    version = "0.10.0"
    level_key = "zarr_vectors"

    def wrap(self, block: Json, foreign: Json | None = None) -> Json:
        foreign, inner = foreign or {}, dict(block)
        kind = inner.pop("zv_array")
        if OWN_KEY in inner:  # The block is for the format's keys alone.
            foreign = foreign | {OWN_KEY: inner.pop(OWN_KEY)}
        return {
            **foreign,
            "zarr_conventions": [{"uuid": _UUID}, *_other_conventions(foreign)],
            "zarr_vectors": {"kind": _RENAMED.get(kind, kind), **inner},
        }

    def unwrap(self, attributes: Json) -> tuple[Json, Json]:
        outer = Fields(attributes, "the attributes")
        block = outer.child("zarr_vectors", {})
        foreign = _foreign(outer, "zarr_vectors")
        if not block.raw:
            return {}, foreign
        kind = block.text("kind")
        kind = next((old for old, new in _RENAMED.items() if new == kind), kind)
        if kind not in _KINDS:
            raise UnsupportedError(f"nodes of the kind {kind[:80]!r} are not supported")
        # Release 1.0.0 kept its own keys inside the block.
        own = {OWN_KEY: foreign.pop(OWN_KEY)} if OWN_KEY in foreign else {}
        return {"zv_array": kind, **block.without("kind"), **own}, foreign

    def _add_root_parts(
        self, attributes: Json, root: Root, axes: list[Json], levels: list[Level]
    ) -> None:
        attributes["zarr_vectors"] |= {"kind": "root", "axes": axes}
        before = attributes.get("multiscales")
        scales = before if isinstance(before, dict) else {}
        known = _entries(scales, "layout", "asset")
        layout = [known.get(str(level.index), {"asset": str(level.index)}) for level in levels]
        attributes["multiscales"] = scales | {"layout": layout}
        has_crs = root.crs is not None or any(key.startswith("proj:") for key in attributes)
        ours = [_ZARR_VECTORS, _MULTISCALES, *([_PROJ] if has_crs else [])]
        attributes["zarr_conventions"] = ours + _other_conventions(attributes)
        attributes |= _without_none({"proj:projjson": root.crs})
        if root.own:
            user = Fields(attributes, "the root's attributes").child("user_metadata", {})
            attributes["user_metadata"] = user.raw | {OWN_KEY: root.own}

    def _describe_scene(self, attributes: Json, axes: list[Json], levels: list[Level]) -> None:
        super()._describe_scene(attributes, axes, levels)
        held = attributes["ome"] = deepcopy(attributes["ome"])
        for key in ("attributes", "scene"):
            held = held.get(key) if isinstance(held, dict) else None
        for name, system in _entries(held, "coordinateSystems", "name").items():
            system.setdefault("id", name)

    def root_parts(self, attributes: Fields, block: Fields) -> tuple[Any, Any, Json, Json]:
        user = attributes.child("user_metadata", {})
        foreign = _foreign(attributes, "zarr_vectors", "proj:projjson", "user_metadata")
        foreign |= _without_none({"user_metadata": user.without(OWN_KEY) or None})
        if not isinstance(foreign.get("multiscales"), dict):
            foreign.pop("multiscales", None)
        crs = attributes.raw.get("proj:projjson")
        return list(block.items("axes")), crs, user.child(OWN_KEY, {}).raw, foreign

    def declared_levels(self, root: Root) -> list[str]:
        return list(_entries(root.foreign.get("multiscales"), "layout", "asset"))

    def _wrap_level(self, block: Json, foreign: Json) -> Json:
        return self.wrap({"zv_array": "level", **_without_none(block)}, foreign)


DIALECTS = {"0.7": _Dialect07(), "0.9": Dialect(), "0.10": _Dialect010()}


def _entries(holder: Any, key: str, name: str) -> dict[str, Json]:
    """Return the objects in the list `holder[key]` by their `name`, passing over anything else."""
    found = holder.get(key) if isinstance(holder, dict) else None
    entries = found if isinstance(found, list) else []
    return {e[name]: e for e in entries if isinstance(e, dict) and isinstance(e.get(name), str)}


def _datasets(scale: Any) -> dict[str, Json]:
    return _entries(scale, "datasets", "path")


def _expect_kind(block: Fields, kind: str) -> None:
    if block.text("kind", kind) != kind:
        raise UnsupportedError(f"the node is of the kind {block.text('kind')[:80]!r}, not a {kind}")


def _parse_axes(entries: list[Any]) -> tuple[Axis, ...]:
    if not 1 <= len(entries) <= _MAX_AXES:
        raise StoreError(f"a store has 1 to {_MAX_AXES} axes, not {len(entries)}")
    axes = [Fields(entry, "an axis") for entry in entries]
    return tuple(Axis(a.text("name"), a.text("type", "space"), a.text("unit", None)) for a in axes)


def parse_root(value: Any) -> Root:
    """Read the root attributes of any generation."""
    attributes = Fields(value, "the root's attributes")
    if "zarr_vectors" not in attributes:
        raise StoreError("this is not a Zarr Vectors store: its root has no 'zarr_vectors'")
    block = attributes.child("zarr_vectors")
    _expect_kind(block, "root")
    generation = generation_of(block.text("zv_version"))
    refuse_features(block)
    entries, crs, own, foreign = DIALECTS[generation].root_parts(attributes, block)
    axes = _parse_axes(entries)
    ndim = len(axes)

    def is_corner(corner: Any) -> bool:
        return isinstance(corner, list) and len(corner) == ndim and all(map(is_number, corner))

    low, high = block.items("bounds", test=is_corner, expected=f"lists of {ndim} numbers", length=2)
    offset = block.items("coordinate_offset", None, is_number, "numbers", ndim)
    extra = block.without(*_ROOT_KEYS)
    if any(entry.keys() - {"name", "type", "unit"} for entry in entries):
        extra["axes"] = entries
    if crs is not None and not isinstance(crs, dict):
        extra["crs"], crs = crs, None
    return Root(
        generation=generation,
        axes=axes,
        geometries=block.texts("geometry_types"),
        chunk_shape=block.sizes("chunk_shape", ndim),
        base_bin_shape=block.sizes("base_bin_shape", ndim, None),
        bounds=(tuple(map(float, low)), tuple(map(float, high))),
        links_convention=block.text("links_convention", "implicit_sequential"),
        object_index_convention=block.text("object_index_convention", "standard"),
        capabilities=block.texts("format_capabilities", ()),
        cross_level_storage=block.text("cross_level_storage", None),
        cross_level_depth=block.integer("cross_level_depth", None, least=-1),
        crs=crs,
        own=own,
        cross_chunk_strategy=block.text("cross_chunk_strategy", "explicit_links"),
        coordinate_offset=offset and tuple(map(float, offset)),
        version=block.text("zv_version"),
        extra=extra,
        foreign=foreign,
    )

"""What a store says of itself, under one set of names whichever vocabulary it uses.

The vocabularies are the three format generations and "draft": that of the draft specification,
with `.zattrs` files and `zarr_vectors_version`. Values are raw JSON unless they are typed here.
"""

import re
from functools import cached_property
from typing import Any

from zvnumba.format.links import signed
from zvnumba.format.metadata import OWN_KEY
from zvnumba.format.schema import GEOMETRIES
from zvnumba.store.backends.backend import Backend
from zvnumba.store.folder import CONTENTS
from zvnumba.validate.subjects.nodes import Node, Nodes
from zvnumba.validate.values import Vector, is_count, mapping, sequence, sizes, vector

WORK_FOLDER = ".zvnumba"
LEVEL_NAME = re.compile(r"0|[1-9][0-9]{0,8}")

_NAME = re.compile(r"[^./\\\0][^/\\\0]*")
_VERSION = re.compile(r"(0\.(?:7|9|10))\.[0-9]+")
_DRAFT_KEYS = ("zarr_vectors_version", "spatial_dims", "geometry_type", "base_bin_shape")


class RootClaims:
    """The root node and the levels it leads to."""

    def __init__(self, backend: Backend, strict: bool) -> None:
        self.nodes = Nodes(backend)
        self.strict = strict
        self.node = self.nodes.node("")
        self.zattrs = self.nodes.document(".zattrs")
        self.attributes = {**self.zattrs.content, **self.node.attributes}
        self.draft = "zarr_vectors" not in self.node.attributes and (
            self.zattrs.exists or any(key in self.attributes for key in _DRAFT_KEYS)
        )
        self.block = self.attributes if self.draft else mapping(self.attributes.get("zarr_vectors"))
        self.version_key = "zarr_vectors_version" if self.draft else "zv_version"
        self.version = self.block.get(self.version_key)

    def get(self, key: str) -> Any:
        """Return a key of the format's block, or else of the root's other attributes."""
        return self.block.get(key, self.attributes.get(key))

    @cached_property
    def stated_generation(self) -> str | None:
        found = _VERSION.fullmatch(self.version) if isinstance(self.version, str) else None
        return found[1] if found else None

    @cached_property
    def found_generation(self) -> str | None:
        """The generation that level 0 is laid out in, if that can be told."""
        vertices = self.nodes.node("0/vertices")
        if vertices.type == "array":
            return "0.10" if "zarr_vectors" in vertices.attributes else "0.9"
        return "0.7" if vertices.type == "group" and self.nodes.children(vertices.key) else None

    @cached_property
    def vocabulary(self) -> str:
        if self.draft:
            return "draft"
        return self.stated_generation or self.found_generation or "0.9"

    @cached_property
    def geometries(self) -> list[str]:
        """The known geometry types among those named, less the side geometries."""
        one = [self.block.get("geometry_type")]
        named = one if self.draft else sequence(self.block.get("geometry_types"))
        return [name for name in GEOMETRIES if name in named and name not in self.side_geometries]

    @property
    def side_geometries(self) -> list[str]:
        """Geometry that `zarr_vectors.composite` has added, in arrays outside the format."""
        return list(self.nodes.node("0/geometry_index").attributes)

    @cached_property
    def multiscale(self) -> dict[str, Any]:
        value = self.attributes.get("multiscales")
        return mapping(value[0] if isinstance(value, list) and value else value)

    @property
    def axes(self) -> Any:
        if self.vocabulary == "0.10":
            return self.block.get("axes")
        return self.multiscale.get("axes", self.block.get("axes") if self.draft else None)

    @cached_property
    def ndim(self) -> int | None:
        count = self.block.get("spatial_dims") if self.draft else len(sequence(self.axes))
        return count if is_count(count, 1) else None

    @cached_property
    def chunk_shape(self) -> Vector | None:
        return self.sizes(self.block.get("chunk_shape"))

    @cached_property
    def base_bin(self) -> Vector | None:
        value = self.block.get("base_bin_shape")
        return self.chunk_shape if value is None and not self.draft else self.sizes(value)

    def sizes(self, value: Any) -> Vector | None:
        """Return one positive number per axis, or None if `value` is not that."""
        return sizes(value, self.ndim) if self.ndim else None

    @cached_property
    def entries(self) -> list[dict[str, Any]]:
        """The entries of `multiscales`, one per level."""
        if self.vocabulary == "0.10":
            listed = self.multiscale.get("layout")
        elif self.draft and "datasets" not in self.multiscale:
            listed = self.attributes.get("multiscales")
        else:
            listed = self.multiscale.get("datasets")
        return [mapping(entry) for entry in sequence(listed)]

    def entry_path(self, entry: dict[str, Any]) -> Any:
        if self.draft and "path" not in entry and is_count(entry.get("level")):
            return str(entry["level"])
        return entry.get("asset" if self.vocabulary == "0.10" else "path")

    def entry_level(self, entry: dict[str, Any]) -> int | None:
        if self.draft and "level" in entry:
            return entry["level"] if is_count(entry["level"]) else None
        path = self.entry_path(entry)
        return int(path) if isinstance(path, str) and LEVEL_NAME.fullmatch(path) else None

    @cached_property
    def listed(self) -> dict[int, dict[str, Any]]:
        """The entry of each level that `multiscales` names."""
        pairs = ((self.entry_level(entry), entry) for entry in self.entries)
        return {index: entry for index, entry in pairs if index is not None}

    @cached_property
    def present(self) -> list[int]:
        """The levels that have a node or a folder."""
        named = {int(name) for name in self.nodes.children("") if LEVEL_NAME.fullmatch(name)}
        candidates = named if self.nodes.backend.can_list else {0, *self.listed}
        return [index for index in sorted(candidates) if self.nodes.exists(str(index))]

    @cached_property
    def levels(self) -> dict[int, "LevelClaims"]:
        """The levels to check. One that a sound root does not list is not yet in the store."""
        every = self.draft or 0 not in self.listed
        return {i: LevelClaims(self, i) for i in self.present if every or i in self.listed}


class LevelClaims:
    """One level's node, its entry in `multiscales`, and the nodes below it."""

    def __init__(self, root: RootClaims, index: int) -> None:
        self.root, self.index = root, index
        self.node = root.nodes.node(str(index))
        self.entry = root.listed.get(index)
        self.block_key = "zarr_vectors" if root.vocabulary == "0.10" else "zarr_vectors_level"
        self.block = (
            self.meta("") if root.draft else mapping(self.node.attributes.get(self.block_key))
        )

    def child(self, path: str) -> Node:
        return self.root.nodes.node(self._key(path))

    def has(self, path: str) -> bool:
        return self.root.nodes.exists(self._key(path))

    def below(self, path: str) -> list[str]:
        """Return the paths directly below `path`, relative to the level."""
        nodes = self.root.nodes
        names = (
            nodes.children(self._key(path))
            if nodes.backend.can_list
            else self._names_in_metadata(path)
        )
        return [f"{path}/{name}".lstrip("/") for name in names]

    def recorded(self, path: str, key: str) -> list[str]:
        """Return a list of names that zvnumba keeps in a node, for locations with no listing."""
        holder = self.meta(path) | self.child(path).attributes if path else self.node.attributes
        names = sequence(mapping(mapping(holder.get(OWN_KEY)).get(CONTENTS)).get(key))
        return [name for name in names if isinstance(name, str) and _NAME.fullmatch(name)]

    def _names_in_metadata(self, path: str) -> list[str]:
        """Return the names below `path` as far as metadata tells them."""
        deltas = (signed(index - self.index) for index in self.root.levels)
        found = [name for name in deltas if self.has(f"links/{name}")] if "link" in path else []
        match path.split("/"):
            case ["links"]:
                return found
            case ["links", delta] | ["link_attributes", _, delta]:
                return self.recorded(f"links/{delta}", "links")
            case ["link_attributes"]:
                return sorted({n for d in found for n in self.recorded(f"links/{d}", path)})
            case ["link_attributes", _]:
                return [delta for delta in found if self.has(f"{path}/{delta}")]
        return self.recorded("", path)

    def meta(self, path: str) -> dict[str, Any]:
        """Return the format's own attributes of the node at `path`."""
        attributes = self.child(path).attributes
        if self.root.draft:
            return {**attributes, **self.root.nodes.document(f"{self._key(path)}/.zattrs").content}
        return mapping(attributes.get("zarr_vectors")) if self.is_10 else attributes

    def tag(self, path: str) -> Any:
        return self.meta(path).get("kind" if self.is_10 else "zv_array")

    @property
    def is_10(self) -> bool:
        return self.root.vocabulary == "0.10"

    @property
    def is_gridded(self) -> bool:
        """True where a cell array is one Zarr array over the chunk grid."""
        return self.root.vocabulary in ("0.9", "0.10")

    @cached_property
    def is_shell(self) -> bool:
        """True for a coarse level that has been declared and not yet filled."""
        empty = self.block.get("vertex_count") == 0 and not (self.below("") or self.has("vertices"))
        return self.index > 0 and empty

    @property
    def is_unindexed(self) -> bool:
        """True as the chunk-by-chunk skeleton writer of zarr-vectors leaves a level: with its
        vertices uncounted, and an object index that is only a tag."""
        bare = self.has("object_index") and self.meta("object_index").get("num_objects") is None
        return bare and self.root.geometries == ["skeleton"] and self.block.get("vertex_count") == 0

    @property
    def key_rank(self) -> int | None:
        """Coordinates in a chunk key: one more than the axes where chunked by attribute."""
        ndim = self.root.ndim
        if ndim is None:
            return None
        named = self.block.get("chunk_attribute_name") is not None
        return ndim + 1 if named or len(sequence(self.block.get("chunk_dims"))) > ndim else ndim

    @cached_property
    def chunk_shape(self) -> Vector | None:
        own = self.block.get("chunk_shape")
        return self.root.chunk_shape if own is None else self.root.sizes(own)

    def transforms(self, kind: str) -> list[Any]:
        """Return the values of the entry's transforms of one kind."""
        listed = map(mapping, sequence(mapping(self.entry).get("coordinateTransformations")))
        return [transform.get(kind) for transform in listed if transform.get("type") == kind]

    @cached_property
    def raw_ratio(self) -> Any:
        """The bin ratio: the level's own, else the scale that stands for it."""
        if self.block.get("bin_ratio") is not None or self.root.draft:
            return self.block.get("bin_ratio")
        if self.index == 0:
            return [1] * (self.root.ndim or 0)
        scale = next(iter(self.transforms("scale")), None)
        if self.bin_shape and self.root.base_bin:
            exact = tuple(a / b for a, b in zip(self.bin_shape, self.root.base_bin, strict=True))
            if self.is_rounding(scale, exact):
                return list(exact)
        return scale

    def is_rounding(self, scale: Any, ratio: Vector) -> bool:
        """True if `scale` is `ratio` rounded, as zarr-vectors 0.2.0 writes it."""
        return self.root.vocabulary == "0.7" and scale == [round(value, 0) for value in ratio]

    @cached_property
    def ratio(self) -> Vector | None:
        return self.root.sizes(self.raw_ratio)

    @cached_property
    def raw_bin(self) -> Any:
        """The bin shape: the level's own, else twice the translation that stands for it."""
        if self.block.get("bin_shape") is not None or self.root.draft:
            return self.block.get("bin_shape")
        if self.index == 0:
            return self.root.base_bin and list(self.root.base_bin)
        half = vector(next(iter(self.transforms("translation")), None))
        return half and [2 * value for value in half]

    @cached_property
    def bin_shape(self) -> Vector | None:
        return self.root.sizes(self.raw_bin)

    @property
    def finer(self) -> "LevelClaims | None":
        """The next level down."""
        lower = [index for index in self.root.levels if index < self.index]
        return self.root.levels[lower[-1]] if lower else None

    @cached_property
    def link_families(self) -> list[str]:
        """The paths `links/<delta>`."""
        return self.below("links") or [path for path in ["links/0"] if self.has(path)]

    @cached_property
    def link_arrays(self) -> list[str]:
        """The paths that hold link cells: the families, or the arrays within them."""
        if not self.is_gridded:
            return self.link_families
        return [path for family in self.link_families for path in self.below(family)]

    @cached_property
    def cell_arrays(self) -> list[str]:
        """The path of every array that has a cell per chunk."""
        paths = [p for p in ("vertices", "vertex_fragments", "link_fragments") if self.has(p)]
        paths += self.below("vertex_attributes") + self.below("fragment_attributes")
        paths += self.link_arrays
        for name in self.below("link_attributes"):
            for family in self.below(name):
                paths += self.below(family) if self.is_gridded else [family]
        return paths

    def _key(self, path: str) -> str:
        return f"{self.index}/{path}".rstrip("/")

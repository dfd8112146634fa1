"""What a store and its levels say about themselves, whatever the format generation."""

import re
from dataclasses import dataclass, field
from math import floor, isfinite
from typing import Any

from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.schema import Axis, Chunk

GENERATIONS = ("0.7", "0.9", "0.10")
OWN_KEY = "zvnumba"
"""The attribute under which a node holds what this package adds to the format."""
CONTENTS = "contents"
"""In a node's own data: the names below it, in order, for a backend that cannot list."""
BRANCHES = "implicit_sequential_with_branches"
"""The `links_convention` by which a vertex's parent is the row before, unless a link names one."""
THIN = "thin"
"""The `coarsening_method` of a level whose vertices are some of level 0's."""
SPARSITY_STRATEGIES = ("random", "length", "spatial_coverage", "attribute")

_MAX_COORDINATE = 2**61
"""Sums and differences of chunk coordinates below this fit int64."""

Floats = tuple[float, ...]


def generation_of(version: str) -> str:
    """Return the generation of a store's `zv_version`, or refuse it by name."""
    match = re.fullmatch(r"(\d+\.\d+)(\.\d+.*)?", version)
    if match is None or match[1] not in GENERATIONS:
        raise UnsupportedError(
            f"format version {version[:40]} is not supported; zvnumba reads 0.7, 0.9 and 0.10"
        )
    return match[1]


@dataclass(frozen=True)
class Root:
    """The root of a store. `bounds` include both ends; `crs` is PROJJSON.

    `own` is what zvnumba adds. `extra` holds the format's keys that have no field here and
    `foreign` all other attributes, so that a root can be read, changed and written without loss.
    """

    generation: str
    axes: tuple[Axis, ...]
    geometries: tuple[str, ...]
    chunk_shape: Floats
    base_bin_shape: Floats | None
    bounds: tuple[Floats, Floats]
    links_convention: str = "implicit_sequential"
    object_index_convention: str = "standard"
    capabilities: tuple[str, ...] = ()
    cross_level_storage: str | None = None
    cross_level_depth: int | None = None
    crs: dict[str, Any] | None = None
    own: dict[str, Any] = field(default_factory=dict)
    cross_chunk_strategy: str = "explicit_links"
    coordinate_offset: Floats | None = None
    """World position = stored position + offset. Chunks, bins and `bounds` use stored ones."""
    version: str | None = field(default=None, compare=False)
    """The `zv_version` that was read."""
    extra: dict[str, Any] = field(default_factory=dict)
    foreign: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    @property
    def geometry(self) -> str:
        """The first geometry type; a store that names none holds points."""
        return self.geometries[0] if self.geometries else "point_cloud"

    @property
    def bin_shape(self) -> Floats:
        """The bin of level 0: the whole chunk if no base bin is declared."""
        return self.base_bin_shape or self.chunk_shape


@dataclass(frozen=True)
class Level:
    """One resolution level. `bin_ratio` is relative to level 0; `chunk_shape` is the effective one.

    In a level chunked by attribute, every chunk has one more coordinate in front: an index into
    `chunk_attribute_values`. `own`, `extra` and `foreign` are as in `Root`.
    """

    index: int
    vertex_count: int
    bin_ratio: Floats
    bin_shape: Floats
    chunk_shape: Floats
    chunk_count: int | None = None
    object_count: int | None = None
    object_sparsity: float = 1.0
    sparsity_strategy: str | None = None
    parent_level: int | None = None
    coarsening_method: str = "none"
    fragments_tile: bool = False
    preserves_object_ids: bool = False
    inherited_num_objects: int | None = None
    shared_fragments: bool = False
    own: dict[str, Any] = field(default_factory=dict)
    chunk_dims: tuple[str, ...] | None = None
    chunk_attribute_name: str | None = None
    chunk_attribute_values: tuple[Any, ...] | None = None
    arrays_present: tuple[str, ...] = field(default=(), compare=False)
    """Filled in by the writer. Other tools leave it incomplete."""
    deferred_presence: bool = False
    """Arrays may lack `nonempty_chunks`, so cells are found by listing."""
    extra: dict[str, Any] = field(default_factory=dict)
    foreign: dict[str, Any] = field(default_factory=dict)

    @property
    def rank(self) -> int:
        """Coordinates per chunk."""
        ndim = len(self.chunk_shape)
        by_attribute = self.chunk_attribute_values is not None or len(self.chunk_dims or ()) > ndim
        return ndim + 1 if by_attribute else ndim


@dataclass(frozen=True)
class ChunkRange:
    """The chunks that a level's arrays have room for: `shape` of them from `origin` on."""

    origin: Chunk
    shape: tuple[int, ...]

    @classmethod
    def over(cls, bounds: tuple[Floats, Floats], chunk_shape: Floats) -> "ChunkRange":
        """Return the range that holds `bounds`, both ends included."""
        low = [end / size for end, size in zip(bounds[0], chunk_shape, strict=True)]
        high = [end / size for end, size in zip(bounds[1], chunk_shape, strict=True)]
        if not all(isfinite(end) and abs(end) < _MAX_COORDINATE for end in low + high):
            raise StoreError(f"Chunks of {chunk_shape} are too small for the bounds {bounds}.")
        origin = tuple(floor(end) for end in low)
        return cls(origin, tuple(floor(e) - o + 1 for e, o in zip(high, origin, strict=True)))

    def index(self, chunk: Chunk) -> tuple[int, ...]:
        """Return the position of `chunk` in an array."""
        index = tuple(int(c) - o for c, o in zip(chunk, self.origin, strict=True))
        if not all(0 <= at < size for at, size in zip(index, self.shape, strict=True)):
            raise StoreError(
                f"chunk {chunk_key(chunk)} lies outside the grid of {self.shape} chunks "
                f"from {chunk_key(self.origin)}"
            )
        return index


def chunk_key(chunk: Chunk) -> str:
    """Return the name of a chunk, such as `-1.0.2`."""
    return ".".join(map(str, chunk))


_KEY = re.compile(r"-?[0-9]{1,18}(\.-?[0-9]{1,18})*")


def parse_chunk_key(key: str, rank: int) -> Chunk:
    if not _KEY.fullmatch(key) or key.count(".") != rank - 1:
        raise StoreError(f"{key[:80]!r} does not name a chunk of {rank} coordinates")
    return tuple(map(int, key.split(".")))


def chunk_multiple(root: Root, chunk_shape: Floats, rank: int) -> tuple[int, ...]:
    """Return how many root chunks one of `chunk_shape` spans along each of `rank` coordinates."""
    ratios = (own / base for own, base in zip(chunk_shape, root.chunk_shape, strict=True))
    multiples = tuple(max(1, round(min(ratio, _MAX_COORDINATE))) for ratio in ratios)
    return (1,) * (rank - len(multiples)) + multiples

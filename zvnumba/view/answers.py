"""What the page asks, answered as JSON and arrays. Nothing here knows of HTTP."""

import json
import struct
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np

from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import PATH_GEOMETRIES, Column
from zvnumba.preview import camera, colors
from zvnumba.preview.page import UNIT_SYMBOLS
from zvnumba.preview.palette import BACKGROUND
from zvnumba.preview.scene import Scene
from zvnumba.query.summary import crs_name
from zvnumba.store.read.reader import StoreReader
from zvnumba.view.cache import remembering
from zvnumba.view.colors import fit_scheme
from zvnumba.view.outline import outline
from zvnumba.view.tile import Tile, as_batch, as_scene, take
from zvnumba.view.tree import Address, Tree

_SCHEME_BYTES = 1 << 20
_NAMELESS = ("unnamed", "unknown")  # What PROJ calls a coordinate system without a name.
_MOST_IN_OVERVIEW = 5_000_000


def pack(header: dict[str, Any], **arrays: np.ndarray) -> bytes:
    """Return the length of a JSON header, the header, and the arrays, each a multiple of 4 bytes.

    The header's `arrays` lists the name, the type and the length of each.
    """
    listed = [[name, values.dtype.name, values.size] for name, values in arrays.items()]
    text = json.dumps(header | {"arrays": listed}, allow_nan=False).encode()
    parts = [struct.pack("<I", len(text))]
    for data in (text, *(as_bytes(values).tobytes() for values in arrays.values())):
        parts += [data, bytes(-len(data) % 4)]
    return b"".join(parts)


class Answers:
    """One store, as the page sees it. Lengths and corners are in display units."""

    def __init__(self, store: StoreReader) -> None:
        self._tree = Tree(store)
        self._scheme = remembering(partial(fit_scheme, self._tree), _SCHEME_BYTES)

    @cached_property
    def store(self) -> bytes:
        """What the page needs before its first tile."""
        tree = self._tree
        root, schema, slider = tree.store.root, tree.base.schema, tree.slider
        crs = crs_name(root.crs)
        described = {
            "name": tree.store.backend.url.rstrip("/").rpartition("/")[2],
            "geometry": root.geometry,
            "vertices": tree.base.meta.vertex_count,
            "crs": None if crs in _NAMELESS else crs,
            "axes": [axis.name for axis in schema.axes],
            "drawnAxes": tree.space.axes,
            "unit": UNIT_SYMBOLS.get(tree.space.unit, tree.space.unit),
            "inDegrees": bool((tree.space.scale[tree.space.axes] != 1).any()),
            "bounds": self._corners(tree.bounds),
            "outline": outline(tree).tolist(),
            "warning": self._warning(),
            "slider": slider and asdict(slider),
            "colors": colors.choices(schema),
            "views": camera.AZIMUTH_ELEVATION,
            "background": BACKGROUND,
        }
        return pack(described)

    def _warning(self) -> str | None:
        tree = self._tree
        if not tree.base.meta.vertex_count:
            return "This store has no vertices."
        fewest = tree.coarsest.meta.vertex_count
        if fewest > _MOST_IN_OVERVIEW and tree.store.root.geometry not in PATH_GEOMETRIES:
            return (
                f"The coarsest level has {fewest:,} vertices, so an overview loads slowly. "
                "zvnumba coarsen builds a pyramid."
            )
        return None

    def _corners(self, corners: np.ndarray) -> list[list[float]]:
        return list(self._tree.space.display(corners).T.tolist())

    def legend(self, color: str) -> bytes:
        scheme = self._scheme(color)
        return pack({"name": scheme.coloring.name, **scheme.legend()})

    def tile(self, address: Address, color: str, spacing: float) -> bytes:
        """Return a tile's vertices, of points as many as leave them at most `spacing` apart."""
        scheme = self._scheme(color)
        layout = self._tree.layout(address, scheme.fields)
        scene = layout.content.scene
        # Another writer's coarse level may lack the attribute: the page then goes on to a finer.
        has_colors = len(scene.attributes) == len(scheme.fields.names)
        count = layout.count_for(spacing) if has_colors else len(layout.cells)
        if count < len(layout.cells):
            scene = as_scene(take(as_batch(scene), np.arange(count)))
        shades = np.empty((count, 4), np.uint8)
        shades[:, :3], shades[:, 3] = scheme.coloring.paint(scene), layout.gaps[:count]
        classes, places = scheme.classes(scene)
        links = np.empty((0, 1), np.int64) if scene.links is None else scene.links
        extent = [column.max(initial=0) * layout.step for column in layout.cells.T]
        header = {
            "origin": layout.origin.tolist(),
            "step": layout.step,
            "bounds": [layout.origin.tolist(), (layout.origin + extent).tolist()],
            "spacing": layout.content.spacing,
            "prefixes": layout.prefixes,
            "corners": links.shape[1],
            "hasDots": bool(len(_dots(scene))),
            "hasColors": has_colors,
            "classes": classes,
        }
        cells = layout.cells[:count]
        return pack(
            header, cells=cells, shades=shades, places=places, links=links.astype(np.uint32)
        )

    def children(self, address: Address, color: str) -> bytes:
        """Return a tile's children, and which of its own vertices or links each one replaces.

        `elements` has the vertices of those points or links, child after child.
        """
        tree = self._tree
        children = tree.children(address)
        elements, counts = np.empty(0, np.int64), np.zeros(len(children), np.int64)
        if children and tree.tile(address).level is not None:
            scene = tree.layout(address, self._scheme(color).fields).content.scene
            owners = tree.child_of_each(address, scene.positions)
            links = np.arange(len(owners))[:, None] if scene.links is None else scene.links
            if len(dots := _dots(scene)):
                links = np.concatenate([links, np.column_stack([dots, dots])])
            elements, counts = _by_child(links, owners, len(children))
        listed = [
            self._child(child, count)
            for child, count in zip(children, counts.tolist(), strict=True)
        ]
        return pack({"children": listed}, elements=elements.astype(np.uint32))

    def _child(self, tile: Tile, elements: int) -> dict[str, Any]:
        return {
            "level": tile.level,
            "bounds": self._corners(tile.bounds),
            "count": tile.count,
            "share": tile.share,
            "elements": elements,
        }

    def vertex(self, address: Address, color: str, index: int) -> bytes:
        """Describe the vertex of level 0 that is, or is nearest to, one of a tile."""
        tree = self._tree
        tile, origin = tree.finest_near(address, index, self._scheme(color).fields)
        found = tree.tiling.vertex(tile, origin)
        level = tree.store.level(tile.level or 0)
        position = found.positions[0]
        if any(level.root.coordinate_offset or ()):
            position = position + np.array(level.root.coordinate_offset)
        axes = [axis.name for axis in level.schema.axes]
        rows = [(name, _coordinate(value)) for name, value in zip(axes, position, strict=True)]
        rows += [(c.name, _text(found.attributes[c.name][0], c)) for c in level.schema.columns]
        if found.object_ids is not None and found.object_ids[0] >= 0:
            rows.append(("object", str(found.object_ids[0])))
            of_object = level.object_attributes(level.objects.rows(found.object_ids))
            rows += [(name, _text(values[0])) for name, values in of_object.items()]
        place = np.nan_to_num(tree.space.display(found.positions)[:, 0])
        return pack({"level": tile.level, "place": place.tolist(), "rows": rows})


def _dots(scene: Scene) -> np.ndarray:
    """Return the vertices among segments that are the end of none, and are drawn on their own."""
    if scene.links is None or scene.links.shape[1] != 2:
        return np.empty(0, np.int64)
    joined = np.zeros(len(scene.positions), bool)
    joined[scene.links[scene.links[:, 0] != scene.links[:, 1]]] = True
    return np.flatnonzero(~joined)


def _by_child(links: np.ndarray, owners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the links' corners grouped by child, and how many each of `count` children has.

    A link goes to every child that holds one of its corners, so that no crack opens beside it.
    """
    children = owners[links]
    wanted = children >= 0
    for corner in range(1, links.shape[1]):
        wanted[:, corner] &= (children[:, :corner] != children[:, corner, None]).all(axis=1)
    rows, children = np.nonzero(wanted)[0], children[wanted]
    order = np.argsort(children.astype(np.min_scalar_type(count)), kind="stable")
    return links[rows[order]].ravel(), np.bincount(children, minlength=count) * links.shape[1]


def _coordinate(value: Any) -> str:
    """Write a coordinate without the last bit of noise that scaling a scan's integers leaves."""
    if isinstance(value, np.float64):
        short = f"{value:.15g}"
        if abs(float(short) - value) <= abs(np.spacing(value)):
            return short
    return str(value)


def _text(value: Any, column: Column | None = None) -> str:
    if np.ndim(value):
        return ", ".join(_text(each, column) for each in value)
    if column is None or column.categories is None:
        return str(value)
    known = value != column.missing and 0 <= value < len(column.categories)
    return str(column.categories[int(value)]) if known else "missing"

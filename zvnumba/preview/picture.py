"""Choose the levels to show, and take them from the store to a finished page."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from PIL import Image

from zvnumba.errors import OptionError, StoreError
from zvnumba.format.metadata import THIN
from zvnumba.format.schema import PATH_GEOMETRIES
from zvnumba.preview import colors, page
from zvnumba.preview.camera import Camera, aim
from zvnumba.preview.render import limit_links, render
from zvnumba.preview.scene import MOST_DECODED, MOST_DRAWN, MOST_FOLLOWED, Scene, load
from zvnumba.query.counting import rows_in_touched_chunks, vertices_fit
from zvnumba.query.selection import Selection
from zvnumba.query.summary import crs_name
from zvnumba.store.read.reader import LevelReader, StoreReader

_COUNTED = 200_000_000
"""The most vertices in the chunks that a place touches, for those in it to be counted."""


@dataclass(frozen=True)
class Picture:
    image: Image.Image
    levels: tuple[int, ...]
    color: str
    view: str
    notes: tuple[str, ...]


def draw(
    store: StoreReader,
    *,
    level: int | None,
    selection_of: Callable[[LevelReader], Selection],
    color: str,
    view: str,
    size: int,
    sheet: bool,
) -> Picture:
    """Draw `level`, or the one that fits; with `sheet`, that one sets frame and colours for all."""
    levels = [store.level(index) for index in (store.level_indices if level is None else [level])]
    names = colors.columns_for(levels[0].schema, color)
    filled = [each for each in levels if each.chunks] or levels[:1]
    # Some of the fine paths show more than all of the coarse ones, which run from bin to bin.
    most = MOST_FOLLOWED if store.root.geometry in PATH_GEOMETRIES else MOST_DRAWN
    chosen = _finest(map(selection_of, (e for e in filled if _has(e, names) == names)), most)
    lead = chosen.level
    shown = (
        [chosen if each is lead else selection_of(each) for each in filled] if sheet else [chosen]
    )

    def scene_of(selection: Selection) -> Scene:
        each = selection.level
        return load(selection, _has(each, names), colors.needs_objects(each, color))

    first = scene_of(chosen)
    if not np.isfinite(first.positions).all(axis=1).any():
        if not chosen.filters:
            raise StoreError(f"Level {lead.meta.index} of {store.backend.url} is empty.")
        low, high = store.root.bounds
        raise OptionError(
            f"The selection holds nothing to draw at level {lead.meta.index}; "
            f"the store spans {list(low)} to {list(high)}."
        )
    panel_size = size if len(shown) == 1 else size * 3 // (2 * page.grid_columns(len(shown)))
    camera = aim(lead.schema, first.positions, view, panel_size)
    coloring = colors.fit(lead.schema, color, first)
    panels, notes = [], []
    for each in shown:
        scene = first if each is chosen else scene_of(each)
        painted = coloring.paint(scene)
        scene = limit_links(scene, camera)
        remarks = (*scene.notes, *_strays(scene, camera))
        image = render(scene, painted, camera)
        panels.append(page.Panel(image, (*_caption(each, scene), *remarks)))
        notes += [f"Level {each.level.meta.index}: {remark}." for remark in remarks]
    name = store.backend.url.rstrip("/").rpartition("/")[2]
    title = "  |  ".join(filter(None, (name, f"{camera.view} view", crs_name(store.root.crs))))
    image = page.compose(title, panels, coloring.legend, camera, lead.schema)
    indices = tuple(each.level.meta.index for each in shown)
    return Picture(image, indices, coloring.name, camera.view, tuple(notes))


def _finest(selections: Iterable[Selection], most: int) -> Selection:
    """Return the first selection of at most `most` vertices that is quick to count, or the last."""
    for selection in selections:
        # Bins narrow a place down within its chunks, but a condition reads all of them.
        limit = MOST_DECODED if selection.reach is None else _COUNTED
        if rows_in_touched_chunks(selection) <= limit and vertices_fit(selection, most):
            break
    return selection


def _has(level: LevelReader, names: list[str]) -> list[str]:
    """Return those of `names` that a level has: other writers' coarse levels drop attributes."""
    present = {column.name for column in level.schema.columns}
    return [name for name in names if name in present]


def _caption(selection: Selection, scene: Scene) -> list[str]:
    """Return the lines that say what a level holds."""
    meta = selection.level.meta
    count = f"{meta.vertex_count:,} vertices"
    if selection.filters:
        count = f"{len(scene.positions):,} of {count}"
    bins = " x ".join(f"{size:.4g}" for size in meta.bin_shape)
    heading = f"Level {meta.index}: {count}"
    if meta.index:
        heading += ", thinned" if meta.coarsening_method == THIN else f", bin {bins}"
    return [heading, scene.holds] if scene.holds else [heading]


def _strays(scene: Scene, camera: Camera) -> list[str]:
    count = len(scene.positions) - int(camera.keeps(scene.positions).sum())
    noun = "vertex lies" if count == 1 else "vertices lie"
    return [f"{count:,} stray {noun} far from the rest; the frame ignores that"] if count else []

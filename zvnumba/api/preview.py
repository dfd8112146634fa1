"""Draw a store as a PNG, in a time that does not depend on its size."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from zvnumba.api.handle import StoreLike, open_reader
from zvnumba.api.keywords import READING, documented
from zvnumba.errors import OptionError
from zvnumba.export.output import new_file
from zvnumba.preview.picture import draw
from zvnumba.query.boxes import Corners
from zvnumba.query.geojson import PolygonLike
from zvnumba.query.regions import Near
from zvnumba.query.selection import make_selection

_SIZES = range(100, 4001)


@dataclass(frozen=True)
class PreviewResult:
    """What was drawn, with `auto` resolved. `notes` name whatever the picture leaves out."""

    path: str
    levels: tuple[int, ...]
    color: str
    view: str
    notes: tuple[str, ...]


@documented(
    READING,
    level="The level to draw. Default: the finest that is quick to draw.",
    color='"color", "height", "class", "object", "direction", "plain" or an attribute\'s name.',
    view='"top", "front", "side" or "oblique".',
    size="The longer side of the drawing in pixels, without captions and legend.",
    sheet="Draw all levels side by side, in one frame and one colour scale.",
)
def preview(
    store: StoreLike,
    path: str | os.PathLike[str],
    *,
    level: int | None = None,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    color: str = "auto",
    view: str = "auto",
    size: int = 1200,
    sheet: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> PreviewResult:
    """Write a shaded picture of a store, with a legend and a scale bar."""
    if not os.fspath(path).lower().endswith(".png"):
        raise OptionError(f"A preview is a PNG file: end {path} in .png.")
    if size not in _SIZES:
        raise OptionError(f"--size is between {_SIZES[0]} and {_SIZES[-1]} pixels, not {size}.")
    if sheet and level is not None:
        raise OptionError("--sheet draws every level, so it does not go with --level.")
    reader = open_reader(store, storage_options)
    selection_of = partial(make_selection, bbox=bbox, polygon=polygon, near=near, where=where)
    with new_file(path, overwrite, storage_options) as temporary:
        picture = draw(
            reader,
            level=level,
            selection_of=selection_of,
            color=color,
            view=view,
            size=size,
            sheet=sheet,
        )
        picture.image.save(temporary, "PNG")
    return PreviewResult(
        os.fspath(path), picture.levels, picture.color, picture.view, picture.notes
    )

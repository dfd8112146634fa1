"""Lay rendered panels out on a page, with captions, a scale bar, axes and the legend."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, floor, log10, sqrt

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from zvnumba.format.schema import Schema
from zvnumba.preview.camera import Camera, space_axes
from zvnumba.preview.colors import Legend
from zvnumba.preview.palette import BACKGROUND, RAMP

_INK, _FAINT = (232, 234, 238), (150, 157, 170)
_PAD, _LINE, _TITLE, _FOOT = 16, 20, 46, 64
_RAMP_HEIGHT = 220
_LONGEST_LABEL = 40
UNIT_SYMBOLS = {
    "meter": "m",
    "metre": "m",
    "millimeter": "mm",
    "micrometer": "um",
    "nanometer": "nm",
    "foot": "ft",
}


@dataclass(frozen=True)
class Panel:
    """A rendered level, and the lines of text above it."""

    image: Image.Image
    caption: tuple[str, ...]


def grid_columns(count: int) -> int:
    """Return how many panels stand side by side."""
    if count <= 3:
        return count
    return min(ceil(sqrt(count)), 4)


def compose(
    title: str, panels: Sequence[Panel], legend: Legend, camera: Camera, schema: Schema
) -> Image.Image:
    """Return the whole page."""
    font, large = ImageFont.load_default(14), ImageFont.load_default(19)
    columns = grid_columns(len(panels))
    captions = [line for panel in panels for line in panel.caption]
    cell_width = _PAD + max(camera.width, *(ceil(font.getlength(line)) for line in captions))
    caption_height = _LINE * max(len(panel.caption) for panel in panels) + 4
    cell_height = caption_height + camera.height + _PAD // 2
    left = _PAD + columns * cell_width
    labels = [legend.title, legend.remark, *(_shorten(text) for _, text in legend.swatches)]
    labels += ramp_ticks(legend)
    legend_width = max(ceil(font.getlength(text)) for text in labels) + 44 if legend.title else 0
    legend_height = _LINE * (len(legend.swatches) + 3) + (_RAMP_HEIGHT if legend.ramp else 0)
    bottom = _TITLE + max(ceil(len(panels) / columns) * cell_height, legend_height)
    width = max(left + legend_width, ceil(large.getlength(title)) + 2 * _PAD, 360)

    page = Image.new("RGB", (width, bottom + _FOOT), BACKGROUND)
    pen = ImageDraw.Draw(page)
    pen.font = font
    pen.text((_PAD, _PAD - 2), title, _INK, large)
    for index, panel in enumerate(panels):
        x, y = _PAD + index % columns * cell_width, _TITLE + index // columns * cell_height
        for line, text in enumerate(panel.caption):
            pen.text((x, y + line * _LINE), text, _FAINT if line else _INK)
        page.paste(panel.image, (x, y + caption_height))
    _draw_legend(pen, legend, left, _TITLE)
    _draw_axes(pen, camera, schema, _PAD + 30, bottom + _FOOT - 24)
    _draw_scale(pen, camera, _PAD + 100, bottom + _FOOT - 24)
    return page


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"{text[:26]}...{text[-11:]}"


def ramp_ticks(legend: Legend) -> list[str]:
    """Return the ramp's values from the top down, with the digits that tell them apart."""
    if legend.ramp is None:
        return []
    low, high = legend.ramp
    decimals = max(0, 2 - floor(log10(high - low))) if high > low else 2
    style = f",.{decimals}f" if decimals < 9 and max(-low, high) < 1e15 else ".4g"
    return [format(value, style) for value in np.linspace(high, low, 5)]


def _draw_legend(pen: ImageDraw.ImageDraw, legend: Legend, x: int, y: int) -> None:
    pen.text((x, y), legend.title, _INK)
    y += _LINE + 6
    for color, text in legend.swatches:
        pen.rectangle((x, y + 2, x + 13, y + 15), fill=color)
        pen.text((x + 22, y), _shorten(text), _INK)
        y += _LINE
    if legend.ramp:
        for step in range(_RAMP_HEIGHT):
            shade = tuple(RAMP[255 - step * 255 // (_RAMP_HEIGHT - 1)].tolist())
            pen.line((x, y + 8 + step, x + 13, y + 8 + step), shade)
        for index, text in enumerate(ramp_ticks(legend)):
            pen.text((x + 22, y + index * _RAMP_HEIGHT // 4), text, _INK)
        y += _RAMP_HEIGHT + _LINE + 4
    pen.text((x, y), legend.remark, _FAINT)


def _draw_axes(pen: ImageDraw.ImageDraw, camera: Camera, schema: Schema, x: int, y: int) -> None:
    for axis in space_axes(schema):
        course = camera.matrix[axis] / np.linalg.norm(camera.matrix[axis])
        if np.hypot(course[0], course[1]) > 0.1:
            pen.line((x, y, x + 22 * course[0], y + 22 * course[1]), _FAINT, 2)
            place = (x + 32 * course[0], y + 32 * course[1])
            pen.text(place, schema.axes[axis].name[:6], _INK, anchor="mm")


def _draw_scale(pen: ImageDraw.ImageDraw, camera: Camera, x: int, y: int) -> None:
    most = min(camera.width / 3, 200) / camera.pixels_per_unit
    power = 10.0 ** floor(log10(most))
    length = max(step * power for step in (0.5, 1, 2, 5) if step * power <= most)
    right = x + round(length * camera.pixels_per_unit)
    pen.line((x, y - 5, x, y, right, y, right, y - 5), _INK, 2)
    pen.text((right + 8, y - 12), f"{length:g} {UNIT_SYMBOLS.get(camera.unit, camera.unit)}", _INK)

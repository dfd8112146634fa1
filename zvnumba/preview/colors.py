"""Turn what vertices carry into colours, and say what the colours mean."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.format.schema import PATH_GEOMETRIES, VALUE_RANGES, Column, Schema
from zvnumba.preview.camera import sample, space_axes
from zvnumba.preview.palette import ABSENT, HUES, NODE_TYPES, PLAIN, RAMP, Rgb, hue, las_class
from zvnumba.preview.scene import Scene
from zvnumba.store.read.reader import LevelReader

MOST_NAMED_CLASSES = 1000
"""Among more distinct values than this, each just gets its hue."""
_MOST_OBJECTS = 2_000_000
_DIM = 0.245  # Colours whose median brightness is lower are brightened,
_BRIGHTENED = 0.35  # up to this,
_LOWEST_GAMMA = 0.4  # as far as this exponent takes them.
_RAMP_QUANTILES = (0.005, 0.995)  # A few outliers must not use up the ramp.
_LEGEND_ROWS = 16
_COLOR_NAMES = ("color", "colour", "colors", "rgb", "rgba")
_CHANNEL_NAMES = (
    ("red", "green", "blue"),
    ("diffuse_red", "diffuse_green", "diffuse_blue"),
    ("colorred", "colorgreen", "colorblue"),
    ("color_red", "color_green", "color_blue"),
    ("r", "g", "b"),
)
_CLASS_NAMES = ("classification", "class", "raw_classification", "label", "type")
_MODES = ("color", "height", "class", "object", "direction", "plain")


@dataclass(frozen=True)
class Legend:
    """Either named swatches, or the values at both ends of the ramp, or only a remark."""

    title: str
    swatches: tuple[tuple[Rgb, str], ...] = ()
    ramp: tuple[float, float] | None = None
    remark: str = ""


@dataclass(frozen=True)
class Classes:
    """Gives each vertex's class as a number, or NaN, and the name and colour of such a number."""

    values: Callable[[Scene], np.ndarray]
    describe: Callable[[int], tuple[str, Rgb]]


@dataclass(frozen=True)
class Coloring:
    """One colour scale, fitted once so that all levels of a sheet share it."""

    name: str
    legend: Legend
    paint: Callable[[Scene], np.ndarray]
    """Gives (N, 3) uint8 for a scene's vertices."""
    classes: Classes | None = None


def choices(schema: Schema) -> list[str]:
    """Return what a level can be coloured by, beside `auto`: modes first, and then attributes."""
    possible = {
        "color": bool(_color_columns(schema)),
        "class": bool(_class_column(schema)),
        "object": schema.has_objects,
        "direction": schema.geometry not in ("point_cloud", "mesh"),
    }
    modes = [mode for mode in _MODES if possible.get(mode, True)]
    return list(dict.fromkeys([*modes, *(column.name for column in schema.columns)]))


def needs_objects(level: LevelReader, color: str) -> bool:
    """Say whether colouring by `color` takes each vertex's object id."""
    if color != "auto":
        return color == "object"
    # Finding each vertex's object reads the whole object index.
    few = level.objects.exist and level.objects.stored_rows <= _MOST_OBJECTS
    return few and not columns_for(level.schema, color)


def columns_for(schema: Schema, color: str) -> list[str]:
    """Return the attributes that colouring by `color` reads, or refuse `color`."""
    names = [column.name for column in schema.columns]
    if color in names:
        return [_in_one_range(schema, color)]
    if color not in ("auto", *_MODES):
        raise OptionError(
            f"--color is one of {', '.join(_MODES)}, or an attribute "
            f"({', '.join(names) or 'this level has none'}), not {color!r}."
        )
    found = []
    if color == "class" or (color == "auto" and schema.geometry == "skeleton"):
        found = _class_column(schema)
    elif color in ("auto", "color"):
        found = _color_columns(schema)
    if color in ("class", "color") and not found:
        raise OptionError(
            f"No attribute holds a {color}; this level has {', '.join(names) or 'none'}."
        )
    if color == "object" and not schema.has_objects:
        raise OptionError("--color object needs a store with objects.")
    return found


def _in_one_range(schema: Schema, name: str) -> str:
    """Return the attribute to draw for `name`: its scaled copy, if the inputs' ranges differed."""
    scaled = schema.provenance.get(VALUE_RANGES, {}).get(name, {}).get("scaled")
    return str(scaled) if any(column.name == scaled for column in schema.columns) else name


def _by_lower_case(schema: Schema) -> dict[str, Column]:
    """Of names that differ only in case, the first wins."""
    return {column.name.lower(): column for column in reversed(schema.columns)}


def _class_column(schema: Schema) -> list[str]:
    columns = _by_lower_case(schema)
    return [columns[name].name for name in _CLASS_NAMES if name in columns][:1]


def _color_columns(schema: Schema) -> list[str]:
    """Return one attribute that holds all channels, or three that hold one each, or none."""
    columns = _by_lower_case(schema)
    for name in _COLOR_NAMES:
        if name in columns and columns[name].width in (3, 4):
            return [_in_one_range(schema, columns[name].name)]
    for channels in _CHANNEL_NAMES:
        if all(name in columns for name in channels):
            return [columns[name].name for name in channels]
    return []


def fit(schema: Schema, color: str, scene: Scene) -> Coloring:
    """Fit the scale that `color` names to the values in `scene`."""
    names = columns_for(schema, color)
    if color == "auto":
        varied = any((sample(scene.attributes[n]) != scene.attributes[n][0]).any() for n in names)
        color = _default_mode(schema, scene, varied)
        names = names if color in ("color", "class") else []
    if len(names) > 1:
        return _channels("color", lambda s: np.hstack([_values(s, n, 1) for n in names]), scene)
    if names:
        column = next(column for column in schema.columns if column.name == names[0])
        found_as_class = color == "class" and column.name != "class"
        return _by_attribute(schema, column, scene, found_as_class)
    if color == "height":
        axis = space_axes(schema)[-1]
        title, unit = schema.axes[axis].name, schema.axes[axis].unit or ""
        return _ramp("height", title, lambda s: s.positions[:, axis], scene, unit)
    if color == "object":
        return _labels("object", _object_ids, scene, lambda value: (str(value), hue(value)))
    if color == "direction":
        return _direction(schema, scene)
    plain = np.array(PLAIN, np.uint8)
    return Coloring("plain", Legend(""), lambda s: np.tile(plain, (len(s.positions), 1)))


def _default_mode(schema: Schema, scene: Scene, varied: bool) -> str:
    objects = scene.object_ids
    several = objects is not None and bool((sample(objects) != objects[0]).any())
    if schema.geometry == "skeleton":
        if several:
            return "object"
        return "class" if varied else "height"
    if varied:
        return "color"
    if schema.geometry in PATH_GEOMETRIES:
        return "height" if scene.links is None else "direction"
    if several:
        return "object"
    return "plain" if schema.geometry == "mesh" or len(space_axes(schema)) < 3 else "height"


def _object_ids(scene: Scene) -> np.ndarray:
    return np.full(len(scene.positions), -1) if scene.object_ids is None else scene.object_ids


def _values(scene: Scene, name: str, width: int) -> np.ndarray:
    """Return (N, width) values; NaN on another writer's coarse level that lacks the attribute."""
    shape = (len(scene.positions), width)
    found = scene.attributes.get(name)
    return np.full(shape, np.nan) if found is None else found.reshape(shape)


def _by_attribute(schema: Schema, column: Column, scene: Scene, as_class: bool) -> Coloring:
    name = column.name

    def values(of: Scene) -> np.ndarray:
        return _values(of, name, column.width)

    def describe(value: int) -> tuple[str, Rgb]:
        if column.categories is not None:
            known = value != column.missing and 0 <= value < len(column.categories)
            return (str(column.categories[value]), hue(value)) if known else ("missing", ABSENT)
        if name.lower() == "classification":
            return las_class(value)
        if (schema.geometry, name) == ("skeleton", "type") and value in NODE_TYPES:
            return f"{value} {NODE_TYPES[value]}", hue(value)
        return str(value), hue(value)

    if column.width in (3, 4):
        return _channels(name, values, scene)
    if column.width > 1:
        title = f"length of {name}"
        return _ramp(name, title, lambda s: np.linalg.norm(values(s).astype(float), axis=1), scene)
    named = as_class or column.label or name.lower() in _CLASS_NAMES
    if column.categories is not None or column.dtype.kind == "b" or named:
        some = sample(values(scene))
        if column.dtype.kind != "f" or np.array_equal(some, some.round(), equal_nan=True):
            return _labels(name, lambda s: values(s)[:, 0], scene, describe)
    return _ramp(name, name, lambda s: values(s)[:, 0], scene)


def _channels(name: str, values: Callable[[Scene], np.ndarray], scene: Scene) -> Coloring:
    """Show three channels as red, green and blue. Values, not types, tell 8 from 16 bits."""
    some = sample(values(scene))[:, :3]
    top = float(np.nan_to_num(np.abs(some.astype(float)), posinf=0).max())
    if some.dtype.kind == "f" and top <= 1.001:
        full, remark = 1.0, "RGB, 0 to 1"
    elif top <= 255:
        full, remark = 255.0, "RGB, 8 bits"
    elif top <= 65535:
        full, remark = 65535.0, "RGB, 16 bits"
    else:
        full, remark = top, f"RGB, 0 to {top:g}"

    # A scan taken in the dark would vanish into the background.
    usual = float(np.median(np.nan_to_num(np.abs(some.astype(float))).max(axis=1))) / full
    gamma = 1.0
    if 0 < usual < _DIM:
        gamma = max(np.log(_BRIGHTENED) / np.log(usual), _LOWEST_GAMMA)
        remark += ", brightened"
    tones = (255 * np.linspace(0, 1, 256) ** gamma + 0.5).astype(np.uint8)

    def paint(of: Scene) -> np.ndarray:
        shares = np.abs(values(of)[:, :3].astype(np.float32)) * np.float32(255 / full)
        shares = np.nan_to_num(shares, copy=False, nan=ABSENT[0]).clip(0, 255)
        return tones[(shares + 0.5).astype(np.uint8)]

    return Coloring(name, Legend(name, remark=remark), paint)


def _ramp(
    name: str, title: str, values: Callable[[Scene], np.ndarray], scene: Scene, remark: str = ""
) -> Coloring:
    some = sample(values(scene)).astype(float)
    some = some[np.isfinite(some)] if np.isfinite(some).any() else np.zeros(1)
    low, high = np.quantile(some, _RAMP_QUANTILES, method="nearest")
    if low == high:
        low, high = some.min(), some.max()

    def paint(of: Scene) -> np.ndarray:
        steps = (values(of).astype(float) - low) * (255 / ((high - low) or 1))
        colors = RAMP[np.nan_to_num(steps).clip(0, 255).astype(np.uint8)]
        colors[np.isnan(steps)] = ABSENT
        return colors

    return Coloring(name, Legend(title, ramp=(float(low), float(high)), remark=remark), paint)


def _labels(
    name: str,
    values: Callable[[Scene], np.ndarray],
    scene: Scene,
    describe: Callable[[int], tuple[str, Rgb]],
) -> Coloring:
    """Give each value a colour of its own, and list the commonest."""
    found, counts = np.unique(values(scene), return_counts=True)
    present = ~np.isnan(found)
    found, counts = found[present], counts[present]
    common = np.sort(np.argsort(-counts, kind="stable")[:_LEGEND_ROWS])
    swatches = []
    for index in common:
        text, color = describe(int(found[index]))
        share = counts[index] / counts.sum()
        percent = f"{share:.1%}" if share >= 0.0005 else "<0.1%"
        swatches.append((color, f"{text}  {percent}"))
    remark = f"and {len(found) - len(common):,} more" if len(found) > len(common) else ""

    def paint(of: Scene) -> np.ndarray:
        labels, places = np.unique(values(of), return_inverse=True)
        known = np.isfinite(labels)
        colors = HUES[np.where(known, labels, 0).astype(np.int64) % len(HUES)]
        colors[~known] = ABSENT
        if len(labels) <= MOST_NAMED_CLASSES:
            for index in np.flatnonzero(known):
                colors[index] = describe(int(labels[index]))[1]
        return colors[places]

    legend = Legend(name, tuple(swatches), remark=remark)
    return Coloring(name, legend, paint, Classes(values, describe))


def _direction(schema: Schema, scene: Scene) -> Coloring:
    """Colour by the course of the edges, as tractography does."""
    if scene.links is None or scene.links.shape[1] != 2:
        raise OptionError("--color direction needs lines, paths or edges to draw.")
    axes = space_axes(schema)

    def paint(of: Scene) -> np.ndarray:
        course = np.zeros((len(of.positions), 3), np.float32)
        if of.links is not None:
            ends = of.positions[:, axes].astype(np.float64)
            steps = np.abs(ends[of.links[:, 1]] - ends[of.links[:, 0]])
            course[of.links[:, 1], : len(axes)] = steps
            course[of.links[:, 0], : len(axes)] += steps
        course /= np.linalg.norm(course, axis=1, keepdims=True) + np.float32(1e-30)
        return (40 + 215 * np.nan_to_num(course)).astype(np.uint8)

    pure = ((255, 40, 40), (40, 255, 40), (40, 40, 255))
    swatches = tuple((pure[i], f"along {schema.axes[axis].name}") for i, axis in enumerate(axes))
    return Coloring("direction", Legend("direction", swatches), paint)

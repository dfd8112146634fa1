"""Level 2: the root's attributes are well formed and agree with each other."""

from itertools import pairwise
from typing import Any

from zvnumba.format.schema import GEOMETRIES
from zvnumba.validate.subjects.claims import LEVEL_NAME, RootClaims
from zvnumba.validate.table import Verdict, Verdicts, check, judge
from zvnumba.validate.values import (
    close,
    divides,
    is_count,
    is_number,
    mapping,
    sequence,
    show,
    sizes,
    stated,
    vector,
)

_CONVENTIONS = {
    "links_convention": ("implicit_sequential", "implicit_sequential_with_branches", "explicit"),
    "object_index_convention": ("standard", "identity"),
    "cross_chunk_strategy": ("explicit_links", "boundary_deduplication", "both"),
    "cross_level_storage": ("none", "implicit", "explicit"),
}
_PREFIXES = (
    "yocto zepto atto femto pico nano micro milli centi deci hecto kilo mega giga tera peta exa "
    "zetta yotta"
)
_LENGTH_UNITS = (
    *(f"{prefix}{meter}" for prefix in ("", *_PREFIXES.split()) for meter in ("meter", "metre")),
    *("angstrom", "foot", "inch", "mile", "parsec", "yard", "voxel", "m", "cm", "mm", "um", "nm"),
)


def length_of(name: str, value: Any, ndim: int) -> Verdict:
    """Judge that `value` has an entry for each axis."""
    passed = isinstance(value, list) and len(value) == ndim
    return judge(passed, stated(name, value), f"needs {ndim} entries, one per axis")


def positive(name: str, value: Any) -> Verdict:
    return judge(sizes(value), stated(name, value), "every entry must be a positive number")


@check(2)
def version_present(root: RootClaims) -> Verdicts:
    """`zv_version` (draft: `zarr_vectors_version`) is present."""
    found = root.version is not None
    yield judge(found, f"{root.version_key} {'present' if found else 'missing'}")


@check(2)
def version_known(root: RootClaims) -> Verdicts:
    """The version is 0.7.x, 0.9.x or 0.10.x, and level 0 is laid out accordingly. Draft: a
    version other than `1.0` warns."""
    if root.version is None:
        return
    fact = stated(root.version_key, root.version)
    if root.draft:
        yield judge(root.version == "1.0", fact, 'only "1.0" is known', severity="warning")
    elif root.stated_generation is None:
        yield judge(False, fact, "known versions are 0.7.x, 0.9.x and 0.10.x")
    else:
        matches = root.found_generation in (None, root.stated_generation)
        yield judge(matches, fact, f"level 0 is laid out as {root.found_generation}")


@check(2)
def geometry_type_valid(root: RootClaims) -> Verdicts:
    """Each geometry type is one of the seven. In 0.10 another name only warns."""
    key = "geometry_type" if root.draft else "geometry_types"
    value = root.block.get(key)
    names = [value] if root.draft else value
    passed = isinstance(names, list) and all(name in GEOMETRIES for name in names)
    custom = root.vocabulary == "0.10" and {type(name) for name in sequence(names)} == {str}
    wanted = f"known types are {', '.join(GEOMETRIES)}"
    yield judge(passed, stated(key, value), wanted, severity="warning" if custom else None)


@check(2)
def spatial_dims_type(root: RootClaims) -> Verdicts:
    """The store names its axes. `spatial_dims`, which the draft requires, is a positive integer."""
    value = root.get("spatial_dims")
    if root.draft or value is not None:
        yield judge(is_count(value, 1), stated("spatial_dims", value), "must be a positive integer")
    if not root.draft:
        yield judge(root.ndim, f"{root.ndim or 'no'} axes", "the axes give the dimensionality")


@check(2)
def chunk_shape_length(root: RootClaims) -> Verdicts:
    """`chunk_shape` has one entry per axis, at the root and on any level that has its own."""
    if root.ndim:
        yield from (length_of(name, value, root.ndim) for name, value in _chunk_shapes(root))


@check(2)
def base_bin_shape_length(root: RootClaims) -> Verdicts:
    """`base_bin_shape` has one entry per axis. Only the draft requires it."""
    value = root.block.get("base_bin_shape")
    if root.ndim and (root.draft or value is not None):
        yield length_of("base_bin_shape", value, root.ndim)


@check(2)
def chunk_shape_positive(root: RootClaims) -> Verdicts:
    """Every entry of each `chunk_shape` is a positive number."""
    yield from (positive(name, value) for name, value in _chunk_shapes(root) if value is not None)


@check(2)
def base_bin_shape_positive(root: RootClaims) -> Verdicts:
    """Every entry of `base_bin_shape` is a positive number."""
    if (value := root.block.get("base_bin_shape")) is not None:
        yield positive("base_bin_shape", value)


@check(2)
def divisibility(root: RootClaims) -> Verdicts:
    """On each axis the base bin divides the chunk, to one millionth of the chunk."""
    if root.chunk_shape and root.base_bin:
        for axis, (chunk, size) in enumerate(zip(root.chunk_shape, root.base_bin, strict=True)):
            passed = divides(size, chunk)
            fact = f"{chunk} % {size} = {0.0 if passed else chunk % size}"
            yield judge(passed, fact, "the base bin must divide the chunk", axis=axis)


@check(2)
def multiscales_present(root: RootClaims) -> Verdicts:
    """`multiscales` is present and lists at least one level."""
    if root.attributes.get("multiscales") is None:
        yield judge(False, "multiscales missing")
    else:
        yield judge(root.entries, f"multiscales {'lists levels' if root.entries else 'is empty'}")


@check(2)
def level_0_present(root: RootClaims) -> Verdicts:
    """`multiscales` lists level 0."""
    found = 0 in root.listed
    yield judge(found, f"multiscales {'contains' if found else 'lacks'} level 0")


@check(2)
def level_0_bin_ratio(root: RootClaims) -> Verdicts:
    """Level 0 has a bin ratio and a scale of ones. In 0.10 it states no ratio."""
    level = root.levels.get(0)
    if level is None or not root.ndim:
        return
    if level.is_10:
        value = level.block.get("bin_ratio")
        fact = "level 0 states no bin_ratio" if value is None else stated("bin_ratio", value)
        yield judge(value is None, fact, "level 0 uses the base bin")
        return
    values = [mapping(level.entry).get("bin_ratio"), level.block.get("bin_ratio")]
    for value in [*values, *level.transforms("scale")]:
        if value is not None:
            ratio = vector(value, root.ndim)
            passed = ratio and close(ratio, (1.0,) * len(ratio))
            yield judge(passed, stated("level 0 bin_ratio", value), "must be all ones")


@check(2)
def level_0_sparsity(root: RootClaims) -> Verdicts:
    """Level 0 has an `object_sparsity` of 1, or none."""
    if level := root.levels.get(0):
        for block in (level.block, mapping(level.entry)):
            if (value := block.get("object_sparsity")) is not None:
                fact = stated("level 0 object_sparsity", value)
                yield judge(is_number(value) and value == 1, fact, "must be 1.0")


@check(2)
def levels_ordered(root: RootClaims) -> Verdicts:
    """`multiscales` lists levels once each, in ascending order."""
    order = [index for index in map(root.entry_level, root.entries) if index is not None]
    if order:
        ascending = all(low < high for low, high in pairwise(order))
        yield judge(ascending, f"multiscales lists {show(order)}", "the order must be ascending")


@check(2)
def levels_match_groups(root: RootClaims) -> Verdicts:
    """Each path in `multiscales` is a level group that exists."""
    for path in map(root.entry_path, root.entries):
        named = isinstance(path, str) and LEVEL_NAME.fullmatch(path)
        found = named and int(path) in root.present
        yield judge(found, f"path {show(path)} is {'a' if found else 'no'} level group")


@check(2, "warning")
def coordinate_system_type(root: RootClaims) -> Verdicts:
    """`crs` (0.10: `proj:projjson`) is an object, and `coordinate_system` a string, if present."""
    kinds: list[tuple[str, type, str]] = [("coordinate_system", str, "a string")]
    if not root.draft:
        kinds.append(("proj:projjson" if root.vocabulary == "0.10" else "crs", dict, "an object"))
    for key, kind, word in kinds:
        if (value := root.get(key)) is not None:
            passed = isinstance(value, kind)
            yield judge(passed, f"{key} is {word}" if passed else f"{key} is not {word}")


@check(2)
def bounding_box_shape(root: RootClaims) -> Verdicts:
    """`bounds` is a low and a high corner. A malformed draft `bounding_box` only warns."""
    if not root.ndim:
        return
    wanted = f"needs a low and a high corner of {root.ndim} numbers"
    if (box := root.get("bounding_box")) is not None:
        passed = all(vector(mapping(box).get(key), root.ndim) for key in ("min", "max"))
        yield judge(passed, stated("bounding_box", box), wanted, severity="warning")
    if not root.draft:
        value = root.block.get("bounds")
        corners = [vector(corner, root.ndim) or () for corner in sequence(value)]
        whole = len(corners) == 2 and all(corners)
        passed = whole and all(low <= high for low, high in zip(*corners, strict=True))
        yield judge(passed, stated("bounds", value), wanted)


@check(2)
def conventions_valid(root: RootClaims) -> Verdicts:
    """The link, object index, cross-chunk and cross-level conventions have known values."""
    for key, known in _CONVENTIONS.items():
        if (value := root.block.get(key)) is not None:
            yield judge(value in known, stated(key, value), f"known are {', '.join(known)}")


@check(2)
def axes_length(root: RootClaims) -> Verdicts:
    """There are as many axes as `chunk_shape` has entries, and as `spatial_dims` says."""
    if root.draft and root.axes is None:
        return
    count = len(sequence(root.axes))
    if is_count(dims := root.get("spatial_dims"), 1):
        yield judge(count == dims, f"{count} axes", f"spatial_dims is {dims}")
    if not root.draft and (shape := sequence(root.block.get("chunk_shape"))):
        yield judge(count == len(shape), f"{count} axes", f"chunk_shape has {len(shape)} entries")


@check(2, "warning")
def axes_type(root: RootClaims) -> Verdicts:
    """Each axis is of type `space` or `time` (0.10: also `channel` or `custom`)."""
    known = ("space", "time", *(("channel", "custom") if root.vocabulary == "0.10" else ()))
    if types := [mapping(axis).get("type") for axis in sequence(root.axes)]:
        passed = all(kind in known for kind in types)
        yield judge(passed, f"axis types {show(types)}", f"known are {', '.join(known)}")


@check(2)
def step_size_positive(root: RootClaims) -> Verdicts:
    """`step_size` is a positive number if present."""
    if (value := root.get("step_size")) is not None:
        yield judge(is_number(value) and value > 0, stated("step_size", value), "must be positive")


@check(2, "warning")
def step_size_unit_valid(root: RootClaims) -> Verdicts:
    """`step_size_unit` is a unit of length, such as `millimeter`, `mm` or `voxel`, if present."""
    if (value := root.get("step_size_unit")) is not None:
        known = value in _LENGTH_UNITS
        place = "in" if known else "not in"
        yield judge(known, f"step_size_unit {show(value)} {place} recommended vocabulary")


def _chunk_shapes(root: RootClaims) -> list[tuple[str, Any]]:
    own = [(i, level.block.get("chunk_shape")) for i, level in root.levels.items()]
    named = [(f"level {i} chunk_shape", value) for i, value in own if value is not None]
    return [("chunk_shape", root.block.get("chunk_shape")), *named]

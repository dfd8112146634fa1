"""Level 2: each level's attributes are well formed and agree with the root's."""

from zvnumba.format.metadata import SPARSITY_STRATEGIES
from zvnumba.validate.checks.metadata.root import length_of, positive
from zvnumba.validate.subjects.claims import LevelClaims
from zvnumba.validate.table import Severity, Verdicts, check, judge
from zvnumba.validate.values import (
    at_most,
    close,
    divides,
    is_count,
    is_number,
    mapping,
    show,
    stated,
    vector,
)

_COUNTS = ("vertex_count", "object_count", "chunk_count", "inherited_num_objects")


@check(2)
def level_key_matches_name(level: LevelClaims) -> Verdicts:
    """`level` equals the name of the level's group."""
    if (value := level.block.get("level")) is not None:
        passed = is_count(value) and value == level.index
        yield judge(passed, stated("level", value), f"the group is {level.index}/")


@check(2)
def level_counts_valid(level: LevelClaims) -> Verdicts:
    """The level's vertex, object and chunk counts are whole numbers, and not negative."""
    for key in _COUNTS:
        if (value := level.block.get(key)) is not None:
            yield judge(is_count(value), stated(key, value), "must be a count")


@check(2)
def bin_ratio_length(level: LevelClaims) -> Verdicts:
    """The bin ratio (`bin_ratio`, else the scale) has one entry per axis."""
    if level.root.ndim and level.block:
        yield length_of("bin_ratio", level.raw_ratio, level.root.ndim)


@check(2)
def bin_ratio_positive(level: LevelClaims) -> Verdicts:
    """The bin ratio is positive (0.10: at least 1). A ratio that is not whole is soft."""
    if not level.raw_ratio:
        return
    ratio, fact = level.ratio, stated("bin_ratio", level.raw_ratio)
    if ratio is None:
        yield positive("bin_ratio", level.raw_ratio)
    elif level.is_10 and not at_most((1.0,), (min(ratio),)):
        yield judge(False, fact, "0.10 allows no ratio below 1")
    else:
        whole = all(divides(1.0, value) for value in ratio)
        yield judge(whole, fact, "entries should be integers", severity="soft")


@check(2)
def bin_shape_consistent(level: LevelClaims) -> Verdicts:
    """The bin (`bin_shape`, else twice the translation) is the base bin times the ratio."""
    base, ratio = level.root.base_bin, level.ratio
    if base and ratio:
        product = tuple(size * factor for size, factor in zip(base, ratio, strict=True))
        passed = close(level.bin_shape or (), product)
        fact = f"{stated('bin_shape', level.raw_bin)}, base {show(base)} x ratio {show(ratio)}"
        yield judge(passed, fact, f"the product is {show(product)}")


@check(2)
def bin_ratio_consistent(level: LevelClaims) -> Verdicts:
    """The same on coarse levels, where a `bin_ratio` in `multiscales` must also be the level's."""
    if level.index:
        yield from bin_shape_consistent(level)
    listed = mapping(level.entry).get("bin_ratio")
    if level.index and level.ratio and listed is not None:
        passed = close(vector(listed) or (), level.ratio)
        yield judge(
            passed, stated("listed bin_ratio", listed), f"the level's is {show(level.ratio)}"
        )


@check(2, "soft")
def bin_shape_divides_chunk(level: LevelClaims) -> Verdicts:
    """The bin divides the level's chunk. An error if the level has a larger chunk of its own."""
    bins, chunk = level.bin_shape, level.chunk_shape
    if bins and chunk:
        passed = all(divides(size, side) for size, side in zip(bins, chunk, strict=True))
        hard = level.block.get("chunk_shape") is not None and at_most(bins, chunk)
        fact = f"bin {show(bins)} {'divides' if passed else 'does not divide'} chunk {show(chunk)}"
        yield judge(passed, fact, severity="error" if hard else None)


@check(2, "soft")
def bin_shape_le_chunk(level: LevelClaims) -> Verdicts:
    """The bin is no larger than the level's chunk."""
    bins, chunk = level.bin_shape, level.chunk_shape
    if bins and chunk:
        passed = at_most(bins, chunk)
        yield judge(
            passed, f"bin {show(bins)} {'fits' if passed else 'exceeds'} chunk {show(chunk)}"
        )


@check(2)
def sparsity_range(level: LevelClaims) -> Verdicts:
    """`object_sparsity` lies in (0, 1]."""
    value = _sparsity(level)
    passed = is_number(value) and 0 < value <= 1
    yield judge(passed, f"{show(value)} {'in' if passed else 'not in'} (0, 1]")


@check(2, "soft")
def sparsity_for_point_cloud(level: LevelClaims) -> Verdicts:
    """A point cloud has an `object_sparsity` of 1."""
    if level.root.geometries == ["point_cloud"]:
        value = _sparsity(level)
        yield judge(value == 1, stated("object_sparsity", value), "a point cloud's should be 1.0")


@check(2, "warning")
def sparsity_strategy_valid(level: LevelClaims) -> Verdicts:
    """`sparsity_strategy` is `random`, `length`, `spatial_coverage` or `attribute` if present."""
    if (value := level.block.get("sparsity_strategy")) is not None:
        fact = stated("sparsity_strategy", value)
        yield judge(
            value in SPARSITY_STRATEGIES, fact, f"known are {', '.join(SPARSITY_STRATEGIES)}"
        )


@check(2)
def ratio_monotone(level: LevelClaims) -> Verdicts:
    """On no axis is the bin ratio smaller than that of the level below."""
    finer = level.finer
    if finer and finer.ratio and level.ratio:
        fact = f"bin_ratio {show(level.ratio)} after {show(finer.ratio)} at level {finer.index}"
        yield judge(at_most(finer.ratio, level.ratio), fact, "ratios must not decrease")


@check(2)
def coord_transforms_present(level: LevelClaims) -> Verdicts:
    """The level's entry in `multiscales` has `coordinateTransformations`. Not in 0.10."""
    if level.entry is not None and not level.is_10:
        found = level.entry.get("coordinateTransformations")
        yield judge(found, f"coordinateTransformations {'present' if found else 'missing'}")


@check(2)
def scale_translation_pair(level: LevelClaims) -> Verdicts:
    """Those are exactly one scale and one translation."""
    if mapping(level.entry).get("coordinateTransformations") and not level.is_10:
        scales, shifts = len(level.transforms("scale")), len(level.transforms("translation"))
        fact = f"{scales} scale and {shifts} translation"
        yield judge(scales == shifts == 1, fact, "exactly one of each is required")


@check(2)
def scale_values(level: LevelClaims) -> Verdicts:
    """The scale is the level's bin divided by the base bin. Soft if 0.7 has rounded it."""
    base, bins = level.root.base_bin, level.bin_shape
    if base and bins:
        derived = tuple(size / unit for size, unit in zip(bins, base, strict=True))
        ratio = level.ratio if level.ratio and "bin_ratio" in level.block else derived
        for value in level.transforms("scale"):
            passed = close(vector(value) or (), ratio)
            severity: Severity | None = "soft" if level.is_rounding(value, ratio) else None
            wanted = f"bin_ratio is {show(ratio)}"
            yield judge(passed, stated("scale", value), wanted, severity=severity)


@check(2)
def translation_values(level: LevelClaims) -> Verdicts:
    """The translation is half the level's bin, or the root's `coordinate_offset`."""
    base, ratio, bins = level.root.base_bin, level.ratio, level.bin_shape
    if base and ratio and "bin_shape" not in level.block:
        bins = tuple(size * factor for size, factor in zip(base, ratio, strict=True))
    if bins:
        half = tuple(size / 2 for size in bins)
        offset = vector(level.root.get("coordinate_offset"))
        for value in level.transforms("translation"):
            shift = vector(value) or ()
            passed = close(shift, half) or (offset and close(shift, offset))
            yield judge(passed, stated("translation", value), f"bin_shape/2 is {show(half)}")


def _sparsity(level: LevelClaims) -> object:
    value = level.block.get("object_sparsity")
    return 1.0 if value is None else value

"""Level 5: the levels fit together."""

import numpy as np

from zvnumba.format.schema import SOURCE_COUNT
from zvnumba.validate.report import counted
from zvnumba.validate.subjects.claims import LevelClaims, RootClaims
from zvnumba.validate.subjects.totals import LevelTotal
from zvnumba.validate.table import Severity, Verdicts, check, judge
from zvnumba.validate.values import divides, is_count, show, stated


@check(5, "warning")
def levels_contiguous(root: RootClaims) -> Verdicts:
    """Levels are numbered without gaps, as the validator of zarr-vectors requires."""
    if order := list(root.levels):
        yield judge(order == list(range(len(order))), f"levels {show(order)}", "there is a gap")


@check(5)
def chunk_shapes_nest(level: LevelClaims) -> Verdicts:
    """A level's own `chunk_shape` is a whole multiple of the root's on each axis."""
    own, base = level.chunk_shape, level.root.chunk_shape
    if own and base and level.block.get("chunk_shape") is not None:
        passed = all(divides(part, whole) for part, whole in zip(base, own, strict=True))
        yield judge(passed, f"chunk {show(own)}", f"not a multiple of the root's {show(base)}")


@check(5)
def parent_level_valid(level: LevelClaims) -> Verdicts:
    """`parent_level` is a lower level, and absent at level 0. 0.10 requires it above that. It
    warns if that level has been removed."""
    value = level.block.get("parent_level")
    fact = stated("parent_level", value)
    if value is None:
        if level.index and level.is_10 and level.block:
            yield judge(False, fact, "0.10 requires it")
    elif not is_count(value) or value >= level.index:
        yield judge(False, fact, "must be a lower level")
    else:
        yield judge(value in level.root.levels, fact, "there is no such level", severity="warning")


@check(5)
def inherited_objects(level: LevelClaims) -> Verdicts:
    """A level that sets `preserves_object_ids` has `inherited_num_objects` and an object index."""
    if level.block.get("preserves_object_ids") is True and not level.is_shell:
        value = level.block.get("inherited_num_objects")
        fact = stated("inherited_num_objects", value)
        yield judge(value is not None, fact, "required where ids are preserved")
        if value and level.root.block.get("object_index_convention") != "identity":
            found = level.has("object_index")
            yield judge(found, fact, "the level has no object index", array="object_index")


@check(5)
def vertex_totals_shrink(survey: LevelTotal) -> Verdicts:
    """A level has no more vertices than its parent. It warns if their bins do not nest, and level 0
    still has as many."""
    parent, base = survey.parent, survey.levels.get(0)
    if parent is None or parent.vertices is None or survey.vertices is None:
        return
    sizes = zip(parent.level.meta.bin_shape, survey.level.meta.bin_shape, strict=True)
    nested = all(divides(fine, coarse) for fine, coarse in sizes)
    excused = not nested and base is not None and survey.vertices <= (base.vertices or 0)
    fact = f"{survey.vertices:,} vertices after {parent.vertices:,} at level {parent.level.index}"
    severity: Severity | None = "warning" if excused else None
    yield judge(survey.vertices <= parent.vertices, fact, severity=severity, array="vertices")


@check(5)
def source_counts_add_up(survey: LevelTotal) -> Verdicts:
    """`source_count` adds up to the vertices of level 0, or to fewer where objects are dropped."""
    base, merged = survey.levels.get(0), survey.counts.sources
    if base is None or base.vertices is None or merged is None or base.counts.sources is not None:
        return
    passed = merged <= base.vertices if survey.is_thinned else merged == base.vertices
    fact, path = f"{SOURCE_COUNT} adds up to {merged:,}", f"vertex_attributes/{SOURCE_COUNT}"
    yield judge(passed, fact, f"level 0 has {base.vertices:,} vertices", array=path)


@check(5)
def objects_subset(survey: LevelTotal) -> Verdicts:
    """Where ids are preserved, each object present in a level is present in its parent."""
    parent = survey.parent
    if not (
        parent and parent.objects and survey.objects and survey.level.meta.preserves_object_ids
    ):
        return
    here, there = survey.objects.present_ids(), parent.objects.present_ids()
    if here is not None and there is not None:
        new = here[~np.isin(here, there)]
        fact = f"the objects are among those of level {parent.level.index}"
        if len(new):
            fact = f"{counted(len(new), 'object')} absent from level {parent.level.index}"
            fact += f", the first is {new[0]}"
        yield judge(not len(new), fact, array="object_index")


@check(5, "soft")
def sparsity_true(survey: LevelTotal) -> Verdicts:
    """`object_sparsity` is the share of objects kept, to one object, of level 0 or the parent."""
    kept, share = survey.present_count, survey.level.meta.object_sparsity
    sources = (survey.levels.get(0), survey.parent) if survey.level.index else ()
    counts = [each.present_count for each in sources if each and each.present_count is not None]
    if kept is not None and counts and survey.vertices:
        passed = any(abs(kept - share * count) <= 1 for count in counts)
        fact = f"object_sparsity = {share:.4g}, with {kept:,} of {counted(counts[0], 'object')}"
        yield judge(passed, fact, array="object_index")


@check(5, "soft")
def cross_level_links_match(survey: LevelTotal) -> Verdicts:
    """Links between levels lead to levels that exist and are what `cross_level_storage` says: none,
    upwards only (`implicit`), or as many in both directions (`explicit`)."""
    index, storage = survey.level.index, survey.level.root.cross_level_storage
    for delta, count in _cross_level(survey).items():
        path = f"links/{delta:+d}"
        other = survey.levels.get(index + delta)
        if other is None:
            yield judge(False, f"there is no level {index + delta} to link to", array=path)
        elif storage == "none" or (storage == "implicit" and delta < 0):
            yield judge(
                False, stated("cross_level_storage", storage), "these links exist", array=path
            )
        elif storage == "explicit" and count is not None:
            back = _cross_level(other).get(-delta, 0)
            fact = f"{counted(count, 'link')} to level {index + delta}"
            yield judge(back in (None, count), fact, f"{back} lead back", array=path)
    above = survey.levels.get(index + 1)
    promised = storage in ("implicit", "explicit") and survey.level.root.cross_level_depth != 0
    if promised and above and above.parent is survey and above.vertices:
        found = 1 in _cross_level(survey)
        fact = f"{stated('cross_level_storage', storage)}, and links/+1 is "
        yield judge(found, fact + ("present" if found else "missing"), array="links/+1")


def _cross_level(survey: LevelTotal) -> dict[int, int | None]:
    """Return the number of links for each level delta but 0; None where it is unknown."""
    found: dict[int, int | None] = {}
    for total in survey.links:
        if delta := total.family.links.delta:
            before = found.get(delta, 0)
            found[delta] = None if before is None or total.links is None else before + total.links
    return found

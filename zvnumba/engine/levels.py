"""What `build` and `coarsen` share in making coarse levels: their rules, and the root's claims."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from types import ModuleType

import numpy as np

from zvnumba.engine import partials, steps
from zvnumba.engine.job import Job
from zvnumba.engine.options import Options
from zvnumba.engine.partials import Rule
from zvnumba.errors import OptionError
from zvnumba.format.metadata import Level, Root
from zvnumba.format.schema import LINKED_GEOMETRIES, Schema

_MOST_LISTED_IDS = 20_000_000
_PYRAMID_CAPABILITIES = ("preserved_object_ids", "shared_fragments", "multiscale_links")


def topology() -> ModuleType:
    """Return the code for objects and links, which plain points never load."""
    return import_module("zvnumba.engine.topology")


def check(options: Options, schema: Schema) -> None:
    """Refuse the options of a pyramid that do not suit these vertices."""
    names = [column.name for column in schema.columns]
    for name in options.agg if schema.geometry not in LINKED_GEOMETRIES else ():
        if name not in names:
            known = ", ".join(names) or "none"
            raise OptionError(f"--agg: unknown attribute {name!r}. The attributes are: {known}.")
    if not schema.has_objects and min(options.sparsity or (1,)) < 1:
        raise OptionError(
            "A sparsity below 1 drops whole objects, and a point cloud without object ids has none."
        )
    partials.rules_for(schema.columns, options.agg)
    steps.full_ratios(options.ratios or (), schema.ndim)


def schedule(options: Options, root: Root) -> steps.Schedule:
    grid = steps.Grid(root.chunk_shape, root.bin_shape)
    return steps.schedule(grid, root.bounds, options.levels, options.ratios, options.chunk_growth)


def point_rules(
    job: Job, schema: Schema, total: int, sample: Callable[[str], np.ndarray]
) -> tuple[Rule, ...]:
    """Return the rules for `total` plain points, where `sample(name)` gives some rows of each.

    An exact mode lists every distinct label up to the top level, which for a serial number is the
    whole column. Where each value occurs once, the minimum is the same thing for nothing.
    """
    rules = list(partials.rules_for(schema.columns, job.options.agg))
    for number, rule in enumerate(rules if total > _MOST_LISTED_IDS else ()):
        name = rule.column.name
        free = rule.mode == "mode" and name not in job.options.agg and rule.column.width == 1
        wide = rule.column.categories is None and rule.column.dtype.itemsize >= 4
        if free and wide and len(np.unique(values := sample(name))) == len(values) > 1000:
            rules[number] = replace(rule, mode="min")
            job.note(
                f"{name} looks like a serial number, so coarse levels keep its least value. "
                f"--agg {name}=mode gives the most frequent, at 100 bytes of memory a point."
            )
    return tuple(rules)


def note_shortfall(job: Job, levels: Sequence[Level]) -> None:
    wanted = job.options.levels or 0
    if len(levels) < wanted:
        job.note(f"Made {len(levels)} of {wanted} coarse levels: no coarser one halves the count.")


def describe_pyramid(root: Root, coarse: Sequence[Level], storage: str, depth: int | None) -> Root:
    """Return `root` with what it must say of the `coarse` levels and their cross-level links."""
    present = (
        any(level.preserves_object_ids for level in coarse),
        any(level.shared_fragments for level in coarse),
        bool(coarse) and storage != "none",
    )
    kept = [name for name in root.capabilities if name not in _PYRAMID_CAPABILITIES]
    added = [name for name, there in zip(_PYRAMID_CAPABILITIES, present, strict=True) if there]
    return replace(
        root,
        capabilities=(*kept, *added),
        cross_level_storage=storage if coarse else None,
        cross_level_depth=(depth if present[2] else 0) if coarse else None,
    )

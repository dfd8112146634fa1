"""The options with which a store of plain points was made, as far as an append must repeat them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from zvnumba.engine.aggregate import method
from zvnumba.engine.options import Options, parse
from zvnumba.engine.plan.schedule import schedule_for
from zvnumba.engine.plan.steps import Schedule
from zvnumba.errors import OptionError, StoreError
from zvnumba.format.metadata import THIN, Level
from zvnumba.store.read.reader import StoreReader

_GROWTHS = (None, 1, 2, 3, 4, 8)
"""The values of `chunk_growth` that are tried for a store that does not record its own."""


def followed(options: Options, store: StoreReader) -> Options:
    """Return `options` with the grid, the storage and the pyramid of `store`."""
    root, base = store.root, store.level(0)
    levels = coarse_levels(store)
    recorded: dict[str, Any] = method.recorded(root)
    if levels:
        first, names = levels[0].own, {column.name for column in base.schema.columns}
        modes = {name: mode for name, mode in first.get("agg", {}).items() if name in names}
        recorded["agg"] = recorded.get("agg", {}) | modes
        recorded["method"] = THIN if levels[0].coarsening_method == THIN else None
        recorded["seed"] = first.get("seed", recorded.get("seed"))
    try:
        pyramid = parse(**recorded)
    except OptionError as error:
        raise StoreError(
            f"{store.backend.url}: its record of the pyramid is damaged: {error}"
        ) from None
    options = replace(
        options,
        chunk_shape=root.chunk_shape,
        bin_shape=root.bin_shape,
        dtype=base.dtype,
        compact="snap" in root.own,
        format_version=root.generation,
        compressor=base.encoding.compressor,
        shard=base.encoding.shard or (),
        **{name: getattr(pyramid, name) for name in method.RECORDED},
    )
    return _with_the_steps(options, store, levels)


def coarse_levels(store: StoreReader) -> list[Level]:
    return [store.level(index).meta for index in store.level_indices if index]


def steps_of(schedule: Schedule, levels: Sequence[Level]) -> list[int] | None:
    """Return the step that made each of the `levels`; None unless `schedule` has them all."""
    shapes = [(tuple(map(float, step.ratio)), step.chunk_shape) for step in schedule.steps]
    numbers: list[int] = []
    for level in levels:
        first = numbers[-1] + 1 if numbers else 0
        if (level.bin_ratio, level.chunk_shape) not in shapes[first:]:
            return None
        numbers.append(shapes.index((level.bin_ratio, level.chunk_shape), first))
    return numbers


def _with_the_steps(options: Options, store: StoreReader, levels: Sequence[Level]) -> Options:
    """Return the options that give the store's levels; those that it records, if they do."""
    count = store.level(0).meta.vertex_count
    whole = all(ratio >= 1 and ratio.is_integer() for level in levels for ratio in level.bin_ratio)
    ratios = tuple(tuple(map(int, level.bin_ratio)) for level in levels)
    named = replace(options, levels=None, ratios=ratios) if levels else replace(options, levels=0)
    candidates = [options, replace(named, ratios=named.ratios if levels else None)] if whole else []
    for candidate in candidates:
        for growth in (options.chunk_growth, *_GROWTHS):
            grown = replace(candidate, chunk_growth=growth)
            if _would_make(schedule_for(grown, store.root), count, levels):
                return grown
    # Another tool made these levels. They are replaced, with their own ratios if those are whole.
    return named if whole else replace(options, levels=None, ratios=None)


def _would_make(schedule: Schedule, count: int, levels: Sequence[Level]) -> bool:
    """Say whether the `levels` above `count` vertices look like the work of `schedule`."""
    numbers = steps_of(schedule, levels)
    if numbers is None:
        return False
    if schedule.named:
        return len(numbers) == len(schedule.steps)
    for made, level in enumerate(levels):
        if not (schedule.continues(made, count) and schedule.keeps(level.vertex_count, count)):
            return False
        count = level.vertex_count
    return schedule.levels is not None or not schedule.continues(len(levels), count)

"""List, declare and remove the resolution levels of a store."""

import operator
from collections.abc import Sequence, Sized
from math import isclose

from zvnumba.api.handle import StoreLike, open_reader, writable_backend
from zvnumba.api.keywords import WRITING, documented
from zvnumba.engine import edit_levels
from zvnumba.engine.options import parse
from zvnumba.engine.plan.plan import LevelSummary
from zvnumba.errors import OptionError
from zvnumba.store.read.reader import StoreReader


def list_resolution_levels(store: StoreLike) -> list[int]:
    """Return the numbers of the levels, ascending."""
    return list(open_reader(store).level_indices)


def list_available_ratios(store: StoreLike) -> list[tuple[float, ...]]:
    """Return each level's bin as a multiple of level 0's, per axis; whole numbers as `int`."""
    reader = open_reader(store)
    ratios = (reader.level(index).meta.bin_ratio for index in reader.level_indices)
    return [tuple(round(r) if isclose(r, round(r)) else r for r in ratio) for ratio in ratios]


@documented(WRITING, object_sparsity="The share of level 0's objects that the level will keep.")
def add_resolution_level(
    store: StoreLike,
    level_index: int,
    bin_ratio: int | Sequence[int],
    *,
    object_sparsity: float = 1.0,
) -> LevelSummary:
    """Declare a level without vertices, which `coarsen_level` then fills.

    `bin_ratio` is relative to level 0, and lies between those of the levels below and above.
    """
    backend, index = writable_backend(store), _coarse_index(level_index, "added")
    ndim = StoreReader(backend).root.ndim
    if isinstance(bin_ratio, Sized) and len(bin_ratio) != ndim:
        raise OptionError(f"bin_ratio has {len(bin_ratio)} numbers for {ndim} axes.")
    level = edit_levels.add(backend, index, parse(ratios=[bin_ratio], sparsity=object_sparsity))
    size = backend.bytes_below(str(index))
    return LevelSummary(index, 0, 0, level.bin_shape, level.chunk_shape, size)


def remove_resolution_level(store: StoreLike, level_index: int) -> None:
    """Delete a coarse level and the links that lead to it. Other levels keep their numbers."""
    backend, index = writable_backend(store), _coarse_index(level_index, "removed")
    StoreReader(backend)  # What is no store is refused before a lock is put into it.
    edit_levels.remove(backend, index)


def _coarse_index(value: int, verb: str) -> int:
    index = operator.index(value)
    if index == 0:
        raise OptionError(f"Level 0 is the full resolution and cannot be {verb}.")
    if index < 0:
        raise OptionError(f"level_index must be positive, not {index}.")
    return index

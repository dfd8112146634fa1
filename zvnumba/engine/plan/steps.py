"""The level-0 grid, and the steps by which a pyramid coarsens it.

Coarse bins and chunks are whole numbers of base bins, so all nesting is integer arithmetic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import gcd, lcm, prod

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.scratch import storable

Ratio = tuple[int, ...]

TOP_VERTICES = 20_000
"""A pyramid of no stated height ends with the first level that is this small."""


@storable
@dataclass(frozen=True)
class Grid:
    """Chunks and the bins that divide them, both anchored at 0."""

    chunk_shape: tuple[float, ...]
    bin_shape: tuple[float, ...]

    @property
    def bins(self) -> Ratio:
        """Bins per chunk along each axis."""
        return tuple(round(c / b) for c, b in zip(self.chunk_shape, self.bin_shape, strict=True))

    @property
    def bin_count(self) -> int:
        return prod(self.bins)


@dataclass(frozen=True)
class Step:
    """A candidate level: its bin in base bins, and its chunk in level-0 chunks."""

    base: Grid
    ratio: Ratio
    growth: Ratio

    @property
    def bin_shape(self) -> tuple[float, ...]:
        return tuple(side * r for side, r in zip(self.base.bin_shape, self.ratio, strict=True))

    @property
    def chunk_shape(self) -> tuple[float, ...]:
        return tuple(side * g for side, g in zip(self.base.chunk_shape, self.growth, strict=True))

    @property
    def span(self) -> np.ndarray:
        """The chunk in base bins."""
        return np.multiply(self.base.bins, self.growth)

    @property
    def nested(self) -> bool:
        """Whether every bin lies in one chunk. Only chunks that do not grow can break this."""
        return not (self.span % self.ratio).any()


@dataclass(frozen=True)
class Schedule:
    """Which steps to try and which to keep. Named ratios are all kept."""

    steps: tuple[Step, ...]
    named: bool
    levels: int | None
    root_bins: bool
    """Coarse point chunks list the root's bins as their fragments."""

    def keeps(self, count: float, before: float) -> bool:
        """Say whether a step that leaves `count` of `before` vertices becomes a level."""
        return self.named or 2 * count <= before

    def continues(self, made: int, count: float) -> bool:
        """Say whether to try another step after `made` levels, the last of `count` vertices."""
        if self.named:
            return True
        return count > TOP_VERTICES if self.levels is None else made < self.levels and count > 1

    def foretell(self, count: float, expected: Sequence[float]) -> list[int]:
        """Return the steps that become levels if each leaves its `expected` of `count` vertices."""
        kept: list[int] = []
        for number, left in enumerate(expected):
            if not self.continues(len(kept), count):
                break
            if self.keeps(left, count):
                kept.append(number)
                count = left
        return kept

    def of_surface(self, base_bins: float) -> list[float]:
        """Return the vertices that each step leaves of a surface that occupies `base_bins`."""
        return [max(base_bins / prod(s.ratio) ** (2 / len(s.ratio)), 1) for s in self.steps]

    def carry(self, number: int) -> Ratio:
        """Return the coarsest ratio from which step `number` and all later ones can be merged."""
        ratios = [step.ratio for step in self.steps[number:]]
        return tuple(gcd(*axis) for axis in zip(*ratios, strict=True))


def schedule(
    grid: Grid,
    bounds: Sequence[Sequence[float]],
    levels: int | None = None,
    ratios: Sequence[Sequence[int]] | None = None,
    chunk_growth: int | None = None,
) -> Schedule:
    """Return the steps for `ratios`, or else for 1, 2, 4, ... until nothing more can merge.

    Chunks grow with the ratio, or by `chunk_growth` a step and as far as their bins need.
    """
    ndim = len(grid.bins)
    if ratios is None:
        reach = int((np.abs(bounds) / grid.bin_shape).max())
        chosen = [(2**power,) * ndim for power in range(min(reach.bit_length(), 52) + 1)]
    else:
        chosen = full_ratios(ratios, ndim)
    steps = []
    for number, ratio in enumerate(chosen, 1):
        growth = ratio if chunk_growth is None else (1,) * ndim
        if chunk_growth not in (None, 1):
            wanted = min(chunk_growth**number, 2**30)
            growth = tuple(lcm(wanted * k, r) // k for k, r in zip(grid.bins, ratio, strict=True))
        steps.append(Step(grid, ratio, growth))
    return Schedule(tuple(steps), ratios is not None, levels, chunk_growth == 1)


def full_ratios(ratios: Sequence[Sequence[int]], ndim: int) -> list[Ratio]:
    """Return the ratios with one number per axis, having checked that none decreases."""
    full = [tuple(ratio) * ndim if len(ratio) == 1 else tuple(ratio) for ratio in ratios]
    for ratio in full:
        if len(ratio) != ndim:
            raise OptionError(f"The bin ratio {ratio} has {len(ratio)} numbers for {ndim} axes.")
    for finer, coarser in pairwise(full):
        if np.less(coarser, finer).any():
            raise OptionError(f"Bin ratios cannot decrease, but {coarser} follows {finer}.")
    return full

"""Count the files that a store will have, and choose shards if they would be very many."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.plan.steps import Step

_MANY_FILES, _POINTS_PER_FILE = 4000, 15_000
"""A store has very many files if it has more than this, and more than one for so many points."""
_FEW_FILES, _POINTS_PER_SHARD_FILE = 1000, 20_000
"""Shards grow until the store has no more files than this, or than one for so many points."""
_OWNED_POINTS = 2_500_000
"""A fuller shard is filled by several tasks, through scratch."""
_WORTH = 0.9
_MOST_SLOTS = 4096
"""Every slot takes 16 bytes in every file, filled or not."""

Shard = tuple[int, ...]


@dataclass(frozen=True)
class Files:
    """The chunks of each level, counted from its first, and the `arrays` that a level has."""

    levels: list[np.ndarray]
    arrays: int
    blobs: bool
    """Whether each cell has a node of its own, as in format 0.7."""

    @classmethod
    def of(cls, chunks: np.ndarray, steps: Sequence[Step], arrays: int, blobs: bool) -> "Files":
        """`steps` are those that will become coarse levels above these `chunks`."""
        levels = [chunks, *(groups.group(chunks // step.growth)[0] for step in steps)]
        return cls([level - level.min(axis=0) for level in levels], arrays, blobs)

    def count(self, shard: Shard | None) -> int:
        filled = sum(len(groups.group(level // (shard or 1))[0]) for level in self.levels)
        return self.arrays * (filled * (2 if self.blobs else 1) + len(self.levels))

    def very_many(self, points: int) -> bool:
        return self.count(None) > max(_MANY_FILES, points // _POINTS_PER_FILE)

    def choose_shard(self, counts: np.ndarray, most_points: float) -> Shard | None:
        """Return shards that leave few files, if any can halve them.

        Level 0's chunks have `counts` points, and a shard may have `most_points`.
        """
        goal = max(_FEW_FILES, counts.sum() // _POINTS_PER_SHARD_FILE)
        shard = best = np.ones(self.levels[0].shape[1], np.int64)
        unsharded = files = fewest = self.count(None)
        while files > goal and 2 * shard.prod() <= _MOST_SLOTS:
            longer = [shard << axis for axis in np.eye(len(shard), dtype=np.int64)]
            longer = [each for each in longer if self._points(counts, each).max() <= most_points]
            if not longer:
                break
            worth = [each for each in longer if self.count(tuple(each)) <= _WORTH * files]
            shard = min(worth or longer, key=lambda each: self._cost(counts, each))
            files = self.count(tuple(shard))
            if files < fewest:
                best, fewest = shard, files
        return tuple(best.tolist()) if 2 * fewest <= unsharded else None

    def _cost(self, counts: np.ndarray, shard: np.ndarray) -> tuple[float, int, list[int]]:
        """Rank shards by their files and the points that they write twice; then by squareness."""
        points = self._points(counts, shard)
        twice = points[points > _OWNED_POINTS].sum()
        return (
            self.count(tuple(shard)) + twice / _POINTS_PER_SHARD_FILE,
            shard.max(),
            shard.tolist(),
        )

    def _points(self, counts: np.ndarray, shard: np.ndarray) -> np.ndarray:
        """Return the points in each shard of level 0."""
        _, order, starts = groups.group(self.levels[0] // shard)
        return np.asarray(np.add.reduceat(counts[order], starts[:-1]))

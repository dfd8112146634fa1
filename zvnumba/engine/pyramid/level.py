"""A coarse level in the making, whatever its geometry."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zvkernels.binning import grid_coordinates
from zvnumba.engine.aggregate import metanodes
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.aggregate.rules import Rule
from zvnumba.engine.plan.steps import Step
from zvnumba.engine.runtime.target import Target
from zvnumba.format import arrays
from zvnumba.format.arrays import CellArray
from zvnumba.format.metadata import THIN, Level
from zvnumba.store.write.writer import LevelWriter


@dataclass(frozen=True)
class CoarseLevel:
    """Step `step` as level `index`, with positions of `dtype`."""

    target: Target
    step: Step
    index: int
    dtype: np.dtype[Any]
    rules: Aggregation

    @cached_property
    def writer(self) -> LevelWriter:
        return self.target.writer(self.index, self.step.chunk_shape)

    @cached_property
    def vertex_arrays(self) -> list[CellArray]:
        """The array of positions, then those of the attributes."""
        columns = metanodes.columns(self.rules)
        return [arrays.vertices(self.dtype), *map(arrays.vertex_attribute, columns)]

    def vertices(self, nodes: Partials, chunks: np.ndarray) -> list[np.ndarray]:
        """Return the rows of each of the `vertex_arrays`, given the chunk of each metanode."""
        positions = metanodes.place(nodes, self.step, self.dtype, self.target.root.bounds, chunks)
        return [positions, *metanodes.attributes(self.rules, nodes)]

    def chunks_of_centroids(self, nodes: Partials) -> np.ndarray:
        """Return the chunk in which each metanode would lie, if only its bin held it."""
        positions = metanodes.place(nodes, self.step, self.dtype, self.target.root.bounds)
        return grid_coordinates(positions.astype(np.float64), np.array(self.step.chunk_shape))

    def within_bounds(self, chunks: np.ndarray) -> np.ndarray:
        """Return the nearest chunks that the level's grid has."""
        bounds = np.array(self.target.root.bounds, np.float64)
        return np.clip(chunks, *grid_coordinates(bounds, np.array(self.step.chunk_shape)))

    def describe(
        self, parent: int, vertices: int, chunks: int, link_rules: Iterable[Rule] = ()
    ) -> Level:
        rules = (*link_rules, *self.rules)
        own: dict[str, Any] = {"agg": {rule.column.name: rule.mode for rule in rules}}
        if self.rules.thin or "sample" in own["agg"].values():
            own["seed"] = self.rules.seed
        return Level(
            index=self.index,
            vertex_count=vertices,
            bin_ratio=tuple(map(float, self.step.ratio)),
            bin_shape=self.step.bin_shape,
            chunk_shape=self.step.chunk_shape,
            chunk_count=chunks,
            object_count=0,
            sparsity_strategy="random",
            parent_level=parent,
            coarsening_method=THIN if self.rules.thin else "per_object",
            own=own,
        )

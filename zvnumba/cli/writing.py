"""The options and the closing summary that `build` and `coarsen` share."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from zvnumba.sizes import describe_bytes

if TYPE_CHECKING:
    from zvnumba.api.build import BuildResult


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


Levels = Annotated[
    int | None, _option("N", "Coarse levels to make. Default: until one has 20,000 vertices.")
]
Ratios = Annotated[
    str | None, _option("1,2,4", "Each coarse level's bin in base bins; 1x2x2 is anisotropic.")
]
ChunkGrowth = Annotated[
    int | None, _option("N", "Factor by which chunks grow per level. Default: as the bins do.")
]
Agg = Annotated[
    list[str] | None, _option("NAME=MODE", "mean, sum, min, max, mode or count. Repeatable.")
]
Sparsity = Annotated[
    str | None, _option("SHARE", "Share of objects kept per level, or a list with one a level.")
]
Strategy = Annotated[
    str | None, _option("NAME", "random (default), length, spatial_coverage or attribute:NAME.")
]
Seed = Annotated[int | None, _option("N", "Seed of the choice of objects. Default: 0.")]
CrossLevel = Annotated[
    str | None, _option("KIND", "Links between levels: none (default), implicit or explicit.")
]
CrossLevelDepth = Annotated[
    int | None, _option("N", "How many levels those links span; -1 is all. Default: 1.")
]
Compressor = Annotated[str | None, _option("NAME", "zstd (default), lz4 or none.")]
Shard = Annotated[
    str | None, _option("[N]", "Keep N chunks per axis (or X,Y,Z; default 4) in one file.")
]
Memory = Annotated[
    str | None, _option("SIZE", "Budget of the whole job, such as 4GiB. Default: half the memory.")
]
Scratch = Annotated[
    str | None, _option("PLACE", "Folder or URL for temporary data. Default: inside the store.")
]


def switch(text: str | None) -> Any:
    """Return the value of an option that may be given bare."""
    return True if text == "default" else text


def as_json(result: "BuildResult") -> dict[str, Any]:
    return {"ok": True, "vertex_count": result.vertex_count, **asdict(result)}


def as_text(result: "BuildResult") -> str:
    rows = [("level", "vertices", "chunks", "bin", "chunk", "size")]
    rows += [
        (
            *(str(level.index), f"{level.vertex_count:,}", f"{level.chunk_count:,}"),
            *(_shape(level.bin_shape), _shape(level.chunk_shape)),
            describe_bytes(level.stored_bytes),
        )
        for level in result.levels
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    what = f"{result.geometry.replace('_', ' ')}, {result.vertex_count:,} vertices"
    if (plan := result.plan) is None:
        size = describe_bytes(sum(level.stored_bytes for level in result.levels))
        return "\n".join([f"{result.store}: {what}, {size}, in {result.seconds:.1f} s", *table])
    needs = (
        f"{plan.tasks:,} tasks; memory {describe_bytes(plan.memory_bytes)}, "
        f"scratch {describe_bytes(plan.scratch_bytes)}, output {describe_bytes(plan.store_bytes)}"
    )
    closing = "These are estimates from a part of the input. Nothing was written."
    return "\n".join([f"Plan for {result.store}: {what}", *table, needs, closing])


def _shape(shape: Sequence[float]) -> str:
    return " x ".join(f"{side:g}" for side in shape)

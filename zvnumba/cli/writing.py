"""The options and the closing summary of the commands that write stores."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from zvnumba.cli import common
from zvnumba.cli.common import option
from zvnumba.sizes import describe_bytes

if TYPE_CHECKING:
    from zvnumba.api.build import BuildResult


def bare(name: str, metavar: str, text: str, **more: Any) -> Any:
    """Return an option whose value may be left out; it is then True."""
    return option(
        name, metavar, text, is_flag=False, flag_value="", type=lambda text: text or True, **more
    )


def _shard(context: click.Context, _: click.Parameter, given: Any) -> Any:
    """Turn `--no-shard` into the value False of `--shard`."""
    if not context.meta.get("no_shard"):
        return given
    if given:
        raise click.UsageError("--no-shard contradicts --shard.")
    return False


def _together(*options: Any) -> Any:
    def decorate(command: Any) -> Any:
        for each in reversed(options):
            command = each(command)
        return command

    return decorate


format_version = option("--format-version", "VERSION", "0.7, 0.9 (default) or 0.10.")
dry_run = common.flag("--dry-run", "Print the plan; write nothing.")
pyramid = _together(
    option("--levels", "N", "Coarse levels to make. Default: until one has 20,000 vertices."),
    option("--ratios", "1,2,4", "Each coarse level's bin in base bins; 1x2x2 is anisotropic."),
    option("--chunk-growth", "N", "Factor by which chunks grow per level. Default: as bins do."),
    option("--method", "NAME", "merge (default) averages each bin; thin keeps real vertices."),
    option(
        "--agg",
        "NAME=MODE",
        "mean, sum, min, max, mode, count or sample. Repeatable.",
        multiple=True,
    ),
    option("--sparsity", "SHARE", "Share of objects kept per level, or a list with one a level."),
    option(
        "--sparsity-strategy", "NAME", "random (default), length, spatial_coverage, attribute:NAME."
    ),
    option("--seed", "N", "Seed of the choice of objects and vertices. Default: 0."),
    option("--cross-level", "KIND", "Links between levels: none (default), implicit or explicit."),
    option("--cross-level-depth", "N", "How many levels those links span; -1 is all. Default: 1."),
)
reading = _together(
    option("--position-columns", "A,B,C", "A table's coordinate columns.", type=common.names),
    option("--encoding", "NAME", "A text table's encoding. Default: recognised."),
    option("--skip-rows", "N", "Lines to pass over at the top of a text table."),
    common.flag("--skip-invalid", "Leave out points whose position is empty, NaN or infinite."),
    option("--crs", "CRS", "State the coordinate system, as EPSG:25832. Nothing is reprojected."),
)
resources = _together(
    common.workers,
    common.memory,
    common.scheduler,
    option("--scratch", "PLACE", "Folder or URL for temporary data. Default: inside the store."),
)
job = _together(
    option(
        "--compressor",
        "NAME",
        "zstd, lz4 or none. Default: zstd; coarsen and migrate follow the store.",
    ),
    bare(
        "--shard",
        "[N]",
        "Keep N chunks per axis (or X,Y,Z; 4 if left out) in one file. "
        "Default: when files would be very many.",
        callback=_shard,
    ),
    click.option(
        "--no-shard",
        is_flag=True,
        is_eager=True,
        expose_value=False,
        callback=lambda context, _, given: context.meta.update(no_shard=given),
        help="Write a file for each chunk and array, however many that makes.",
    ),
    resources,
)


def as_json(result: "BuildResult") -> dict[str, Any]:
    return {"ok": True, "vertex_count": result.vertex_count, **asdict(result)}


def as_text(result: "BuildResult") -> str:
    rows = [("level", "vertices", "chunks", "bin", "chunk", "size")]
    rows += [
        (
            str(level.index),
            f"{level.vertex_count:,}",
            f"{level.chunk_count:,}",
            _shape(level.bin_shape),
            _shape(level.chunk_shape),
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
        f"scratch {describe_bytes(plan.scratch_bytes)}, output {describe_bytes(plan.store_bytes)} "
        f"in {plan.files:,} files"
    )
    closing = "These are estimates from a sample of the input. Nothing was written."
    return "\n".join(
        [f"Plan for {result.store}: {what}", *table, *map(str, plan.stages), needs, closing]
    )


def _shape(shape: Sequence[float]) -> str:
    return " x ".join(f"{side:g}" for side in shape)

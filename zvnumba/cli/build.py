"""`zvnumba build`: write inputs as a store with its pyramid."""

from typing import Annotated, Any

import typer

from zvnumba.cli import common, writing

_SHAPE = "One number or X,Y,Z. Default: chosen from the data."


def command(
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Files, folders, globs, URLs or a store."),
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="STORE", help="Path or URL.")],
    chunk_shape: Annotated[str | None, typer.Option(metavar="SIZE", help=_SHAPE)] = None,
    bin_shape: Annotated[str | None, typer.Option(metavar="SIZE", help=_SHAPE)] = None,
    levels: writing.Levels = None,
    ratios: writing.Ratios = None,
    chunk_growth: writing.ChunkGrowth = None,
    agg: writing.Agg = None,
    attributes: common.Attributes = None,
    position_columns: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="A table's coordinate columns.")
    ] = None,
    object_id: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column that groups points into objects."),
    ] = None,
    edges: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="An edge table; INPUT is then a graph's nodes."),
    ] = None,
    sparsity: writing.Sparsity = None,
    sparsity_strategy: writing.Strategy = None,
    seed: writing.Seed = None,
    cross_level: writing.CrossLevel = None,
    cross_level_depth: writing.CrossLevelDepth = None,
    dtype: Annotated[
        str | None, typer.Option(metavar="TYPE", help="Type of positions. Default: the input's.")
    ] = None,
    compact: Annotated[
        bool, typer.Option("--compact", help="Snap LAS positions so that they compress well.")
    ] = False,
    draco: Annotated[
        str | None, typer.Option(metavar="[BITS]", help="Compress a mesh with Draco, with loss.")
    ] = None,
    compressor: writing.Compressor = None,
    shard: writing.Shard = None,
    format_version: Annotated[
        str | None, typer.Option(metavar="VERSION", help="0.7, 0.9 (default) or 0.10.")
    ] = None,
    workers: common.Workers = None,
    memory: writing.Memory = None,
    scheduler: common.Scheduler = None,
    scratch: writing.Scratch = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan; write nothing.")
    ] = False,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Write inputs as a store: all of the data at level 0, and a pyramid above it.

    Run the same command again to resume after an interruption.
    """
    options: Any = {k: v for k, v in locals().items() if k not in ("inputs", "output", "as_json")}
    options |= {
        "attributes": common.names(attributes),
        "position_columns": common.names(position_columns),
        "shard": writing.switch(shard),
        "draco": writing.switch(draco),
    }
    from zvnumba.api.build import build

    result = build(inputs, output, progress=True, **options)
    common.emit(as_json, writing.as_json(result), writing.as_text(result))

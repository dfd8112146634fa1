"""`zvnumba build`: write inputs as a store with its pyramid."""

from typing import Any

import click

from zvnumba.cli import common, view, writing

_SHAPE = "One number or X,Y,Z. Default: chosen from the data."


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@common.output("STORE", "Path or URL.")
@common.option("--chunk-shape", "SIZE", _SHAPE)
@common.option("--bin-shape", "SIZE", _SHAPE)
@common.attributes
@common.option("--position-columns", "A,B,C", "A table's coordinate columns.", type=common.names)
@common.option("--object-id", "COLUMN", "The column that groups points into objects.")
@common.option("--edges", "FILE", "An edge table; INPUT is then a graph's nodes.")
@common.option("--encoding", "NAME", "A text table's encoding. Default: recognised.")
@common.option("--skip-rows", "N", "Lines to pass over at the top of a text table.")
@common.flag("--skip-invalid", "Leave out points whose position is empty, NaN or infinite.")
@common.option(
    "--crs", "CRS", "State the coordinate system, as EPSG:25832. Nothing is reprojected."
)
@writing.pyramid
@common.option("--dtype", "TYPE", "Type of positions. Default: the input's.")
@common.flag("--compact", "Snap LAS positions so that they compress well.")
@writing.bare("--draco", "[BITS]", "Compress a mesh with Draco, with loss. Default: 14 bits.")
@writing.format_version
@writing.job
@writing.dry_run
@common.overwrite
@common.verbose
@common.as_json
def command(inputs: tuple[str, ...], output: str, as_json: bool, **options: Any) -> None:
    """Write inputs as a store: all of the data at level 0, and a pyramid above it.

    INPUT is files, folders, globs, URLs or a store.
    Run the same command again to resume after an interruption.
    """
    from zvnumba.api.build import build

    result = build(list(inputs), output, progress=True, **options)
    text = writing.as_text(result)
    if result.plan is None:
        text += f"\n{view.invitation(output)}"
    common.emit(as_json, writing.as_json(result), text)

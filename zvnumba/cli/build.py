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
@common.option("--object-id", "COLUMN", "The column that groups points into objects.")
@common.option("--edges", "FILE", "An edge table; INPUT is then a graph's nodes.")
@writing.reading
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

"""`zvnumba append`: add points to a store."""

from typing import Any

import click

from zvnumba.cli import common, writing


@click.command()
@click.argument("store", metavar="STORE")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@common.option("--attributes", "A,B", "New attributes to keep. Default: all.", type=common.names)
@writing.reading
@common.option("--dtype", "TYPE", "The store's type of positions, to accept rounding to it.")
@writing.resources
@writing.dry_run
@common.verbose
@common.as_json
def command(store: str, inputs: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Add points to a point cloud, at every level, as if it had been built from all of them.

    INPUT is files, folders, globs, URLs or a store. Those that STORE has already are passed over.
    Run the same command again to finish after an interruption.
    """
    from zvnumba.api.append import append

    result = append(store, list(inputs), progress=True, **options)
    common.emit(as_json, writing.as_json(result), writing.as_text(result))

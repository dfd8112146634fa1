"""`zvnumba migrate`: copy a store into another format generation."""

from typing import Any

import click

from zvnumba.cli import common, writing


@click.command()
@click.argument("store")
@common.output("STORE", "The new store.")
@writing.format_version
@common.option("--object-index", "FORM", "standard (default), packed (0.7 only) or identity.")
@writing.job
@common.overwrite
@common.verbose
@common.as_json
def command(store: str, output: str, as_json: bool, **options: Any) -> None:
    """Copy a store into another format generation, with all its levels and attributes.

    Compression and shards follow the source unless they are given.
    """
    from zvnumba.api.migrate import migrate

    result = migrate(store, output, progress=True, **options)
    common.emit(as_json, writing.as_json(result), writing.as_text(result))

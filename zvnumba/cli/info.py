"""`zvnumba info`: describe a store."""

import click

from zvnumba.cli import common


@click.command()
@click.argument("store")
@common.verbose
@common.as_json
def command(store: str, as_json: bool) -> None:
    """Show a store's geometry, bounds, attributes and levels."""
    from zvnumba.api.handle import open_store
    from zvnumba.query.summary import as_text

    summary = open_store(store).info()
    common.emit(as_json, {"ok": True, **summary}, as_text(summary))

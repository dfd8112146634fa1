"""`zvnumba info`: describe a store."""

from typing import Annotated

import typer

from zvnumba.cli import common


def command(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A store's path or URL.")],
    as_json: common.Json = False,
) -> None:
    """Show a store's geometry, bounds, attributes and levels."""
    from zvnumba.api.handle import open_store
    from zvnumba.query.summary import as_text

    summary = open_store(store).info()
    common.emit(as_json, {"ok": True, **summary}, as_text(summary))

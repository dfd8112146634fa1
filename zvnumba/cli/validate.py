"""`zvnumba validate`."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer

from zvnumba.cli.common import Json, Scheduler, Workers, emit


def command(
    store: Annotated[str, typer.Argument(help="Path or URL of the store.")],
    level: Annotated[
        int, typer.Option(help="Depth: 1 structure, 2 metadata, 3 data, 4 geometry, 5 pyramid.")
    ] = 3,
    strict: Annotated[
        bool, typer.Option("--strict", help="Make errors of the softened rules.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Check a store against the format. Exits with 1 if any check gives an error."""
    from zvnumba.api.validate import validate

    report = validate(store, level, strict, workers=workers, scheduler=scheduler, progress=True)
    # The report is not all ASCII, and some terminals are.
    encoding = sys.stdout.encoding or "utf-8"
    text = str(report).encode(encoding, "backslashreplace").decode(encoding)
    emit(as_json, {"ok": report.ok, "checks": [asdict(check) for check in report.checks]}, text)
    if not report.ok:
        raise typer.Exit(1)

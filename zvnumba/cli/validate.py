"""`zvnumba validate`."""

import sys
from dataclasses import asdict
from typing import Any

import click

from zvnumba.cli import common

_LEVELS = "1 structure, 2 metadata, 3 data (default), 4 geometry, 5 pyramid."


@click.command()
@click.argument("store")
@common.option("--level", "N", _LEVELS, default=3)
@common.flag("--strict", "Make errors of the softened rules.")
@common.workers
@common.scheduler
@common.verbose
@common.as_json
def command(store: str, level: int, strict: bool, as_json: bool, **options: Any) -> None:
    """Check a store against the format. Exits with 1 if any check gives an error."""
    from zvnumba.api.validate import validate

    report = validate(store, level, strict, progress=True, **options)
    # The report is not all ASCII, and some terminals are.
    encoding = sys.stdout.encoding or "utf-8"
    text = str(report).encode(encoding, "backslashreplace").decode(encoding)
    common.emit(
        as_json, {"ok": report.ok, "checks": [asdict(check) for check in report.checks]}, text
    )
    if not report.ok:
        sys.exit(1)

"""`zvnumba validate`: check a store against the format."""

import sys
from dataclasses import asdict
from typing import Any

import click

from zvnumba.cli import common

_LEVELS = "How deep to check: 1 structure, 2 metadata, 3 data (default), 4 geometry, 5 pyramid."


@click.command()
@click.argument("store")
@common.option("--level", "N", _LEVELS, default=3)
@common.flag("--strict", "Fail on the rules that zarr-vectors itself breaks, instead of warning.")
@common.workers
@common.memory
@common.scheduler
@click.option("--quiet", "-q", is_flag=True, help="Show only warnings and errors.")
@common.verbose
@common.as_json
def command(store: str, quiet: bool, as_json: bool, **options: Any) -> None:
    """Check a store against the format.

    Exits with 1 if any check gives an error. Warnings do not change the exit code.
    """
    from zvnumba.api.validate import validate

    report = validate(store, progress=not quiet, **options)
    checks = [check for check in report.checks if not quiet or check.status != "PASS"]
    text = "\n".join(map(str, checks)) if quiet else str(report)
    # The report is not all ASCII, and some terminals are.
    encoding = sys.stdout.encoding or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    if text or as_json:
        common.emit(as_json, {"ok": report.ok, "checks": list(map(asdict, checks))}, text)
    if not report.ok:
        sys.exit(1)

"""`zvnumba coarsen`: build or rebuild the pyramids of existing stores."""

import json
import sys
from typing import Any

import click

from zvnumba.cli import common, writing
from zvnumba.errors import ZVError


@click.command()
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@writing.pyramid
@writing.job
@writing.dry_run
@common.verbose
@common.as_json
def command(stores: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Replace the coarse levels of each store with new ones. Level 0 stays as it is.

    A failure is reported and the remaining stores are still done. Compression and shards follow
    level 0 unless they are given.
    """
    from zvnumba.api.coarsen import build_pyramid
    from zvnumba.api.options import PyramidOptions, checked

    checked(PyramidOptions, options)  # Wrong usage stops the command, not each store in turn.
    reports = []
    for store in stores:
        try:
            result = build_pyramid(store, progress=True, **options)
        except (ZVError, OSError) as error:
            print(f"zvnumba: {store} failed: {error}", file=sys.stderr)
            reports.append({"ok": False, "store": store, "error": str(error)})
        else:
            reports.append(writing.as_json(result))
            if not as_json:
                print(writing.as_text(result), flush=True)
    failed = sum(not report["ok"] for report in reports)
    if as_json:
        print(json.dumps({"ok": not failed, "stores": reports}))
    elif len(stores) > 1:
        outcome = "planned" if options["dry_run"] else "coarsened"
        print(f"{len(stores) - failed} of {len(stores)} stores {outcome}, {failed} failed.")
    sys.exit(1 if failed else 0)

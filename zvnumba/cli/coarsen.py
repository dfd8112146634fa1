"""`zvnumba coarsen`: build or rebuild the pyramids of existing stores."""

import json
import sys
from contextlib import closing
from typing import Any

import click

from zvnumba.cli import common, writing


@click.command()
@click.argument("stores", metavar="STORE...", nargs=-1, required=True)
@writing.pyramid
@writing.job
@writing.dry_run
@common.verbose
@common.as_json
def command(stores: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Replace the coarse levels of each store with new ones. Level 0 stays as it is.

    STORE may be a folder or bucket prefix that holds stores, or a glob. Small stores are done side
    by side, a failure stops no other store, and a second run skips those that an interrupted one
    had finished. Compression and shards follow level 0, and the method and the seed follow the
    store, unless they are given.
    """
    from zvnumba.api.bulk import coarsen_each, named_stores

    wanted: Any = options | {"progress": True}
    found = named_stores(stores, wanted)
    reports: dict[str, dict[str, Any]] = {}
    with closing(coarsen_each(found, wanted)) as outcomes:
        for outcome in outcomes:
            url, result = outcome.store.url, outcome.result
            if result is None:
                print(f"zvnumba: {url} failed: {outcome.error}", file=sys.stderr)
                reports[url] = {"ok": False, "store": url, "error": str(outcome.error)}
                continue
            reports[url] = writing.as_json(result) | {"skipped": outcome.skipped}
            if not (as_json or outcome.skipped):
                print(writing.as_text(result), flush=True)
    failed = sum(not report["ok"] for report in reports.values())
    if skipped := sum(report.get("skipped", False) for report in reports.values()):
        print(f"Skipped {skipped} that an earlier run had finished.", file=sys.stderr)
    if as_json:
        print(json.dumps({"ok": not failed, "stores": [reports[store.url] for store in found]}))
    elif len(found) > 1:
        verb = "planned" if options["dry_run"] else "coarsened"
        print(f"{len(found) - failed} of {len(found)} stores {verb}, {failed} failed.")
    sys.exit(1 if failed else 0)

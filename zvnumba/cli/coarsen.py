"""`zvnumba coarsen`: build or rebuild the pyramids of existing stores."""

import json
import sys
from typing import Annotated, Any

import typer

from zvnumba.cli import common, writing
from zvnumba.errors import ZVError


def command(
    stores: Annotated[list[str], typer.Argument(metavar="STORE...", help="Paths or URLs.")],
    levels: writing.Levels = None,
    ratios: writing.Ratios = None,
    chunk_growth: writing.ChunkGrowth = None,
    agg: writing.Agg = None,
    sparsity: writing.Sparsity = None,
    sparsity_strategy: writing.Strategy = None,
    seed: writing.Seed = None,
    cross_level: writing.CrossLevel = None,
    cross_level_depth: writing.CrossLevelDepth = None,
    compressor: writing.Compressor = None,
    shard: writing.Shard = None,
    workers: common.Workers = None,
    memory: writing.Memory = None,
    scheduler: common.Scheduler = None,
    scratch: writing.Scratch = None,
    as_json: common.Json = False,
) -> None:
    """Replace the coarse levels of each store with new ones. Level 0 stays as it is.

    A failure is reported and the remaining stores are still done. Compression and shards follow
    level 0 unless they are given.
    """
    options: Any = {k: v for k, v in locals().items() if k not in ("stores", "as_json")}
    options["shard"] = writing.switch(shard)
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
        print(f"{len(stores) - failed} of {len(stores)} stores coarsened, {failed} failed.")
    raise typer.Exit(1 if failed else 0)

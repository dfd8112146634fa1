"""The viewer: how soon it shows a store, how fast its tiles come, and what its server holds."""

import shutil
from pathlib import Path

from benchmarks.bench import GIB, Bench, Skipped
from benchmarks.browser import MISSING, find_chromium
from benchmarks.data import Input, require_space
from benchmarks.measure import measure, program
from benchmarks.suites.large import DISK_PER_POINT


def small(bench: Bench, airborne: Input, site: Input) -> None:
    """zvnumba view on 20 M points, airborne and site"""
    _build_and_fly(bench, {"airborne": airborne, "site": site})


def billion(bench: Bench, airborne: Input, site: Input) -> None:
    """zvnumba view on 1,000 M points, airborne and site"""
    _build_and_fly(bench, {"airborne": airborne, "site": site})


def ready(bench: Bench) -> None:
    """zvnumba view on the stores given with --stores"""
    if not bench.options.stores:
        raise Skipped("no --stores are given")
    _require_browser(bench)
    for store in bench.options.stores:
        _fly(bench, store.stem, store.resolve())


def _require_browser(bench: Bench) -> None:
    if not find_chromium():
        raise Skipped(MISSING)
    if not bench.has("playwright"):
        raise Skipped("the browser is driven by Playwright")


def _build_and_fly(bench: Bench, scans: dict[str, Input]) -> None:
    _require_browser(bench)
    for name, scan in scans.items():
        require_space(bench.folder, scan.points * DISK_PER_POINT)
        store = bench.keep(name, scan)
        _fly(bench, name, store)
        shutil.rmtree(store)


def _fly(bench: Bench, name: str, store: Path) -> None:
    options = bench.options
    command = program("flight.fly", store, options.repeats, options.roam)
    found = measure(command, limit=options.limit).report
    print(f"\n-- {name}: {found['points']:,} points", flush=True)
    bench.figure(f"{name}: from the command to its address", found["start"], "s")
    bench.figure(f"{name}: from there to the first picture", found["first_picture"], "s", most=2)
    tiles = f"{name}: {found['tiles']:,} tiles"
    bench.figure(f"{tiles}, median", 1e3 * found["median_tile"], "ms", most=50)
    bench.figure(f"{tiles}, 95th percentile", 1e3 * found["slow_tile"], "ms")
    in_page = 1e3 * found["median_tile_in_page"]
    bench.figure(f"{tiles}, median four at once, while the CPU draws", in_page, "ms")
    bench.figure(f"{name}: server's peak halfway", found["peak_halfway"] / GIB, "GiB")
    label = f"{name}: server's peak after {found['dives']:,} dives to level 0"
    bench.figure(label, found["peak"] / GIB, "GiB", most=1)
    bench.confirm(f"{name}: the page showed no error {found['messages']}", not found["messages"])
    bench.confirm(f"{name}: the page reached level 0", found["reached_level_0"])

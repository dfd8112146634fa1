"""Scans from tripods and vehicles, with noise, and in no order."""

from collections.abc import Mapping

from benchmarks.bench import GIB, Bench, Contender
from benchmarks.data import Data, Input, require_space
from benchmarks.measure import Failed, files_in, measure, program, zvnumba
from benchmarks.suites.large import DISK_PER_POINT
from benchmarks.suites.scans import potree_converter

PARTS = ("speed", "files", "checksums", "levels", "dry-run", "box", "reading", "memory")
"""All but `memory` share one build with default options."""

_BUDGETS_GIB = (1, 2)


def scans(bench: Bench, data: Data, inputs: Mapping[str, Input]) -> None:
    """station, site, corridor, strays, shuffled, indoor and forest; see --scans and --parts"""
    failed = []
    for name, scan in inputs.items():
        print(f"\n-- {name}: {scan.points:,} points", flush=True)
        try:
            if set(bench.options.parts) - {"memory"}:
                _with_defaults(bench, data, name, scan)
            if "memory" in bench.options.parts:
                _within_budgets(bench, name, scan)
        except Failed as problem:
            print(f"{name} failed: {problem}", flush=True)
            failed.append(name)
    if failed:
        raise Failed(f"{', '.join(failed)} did not finish")


def _with_defaults(bench: Bench, data: Data, name: str, scan: Input) -> None:
    parts = bench.options.parts
    ours, fastest = bench.build(name, scan, "--json"), None
    if "speed" in parts and (binary := bench.peer("potree", "PotreeConverter")):
        fastest = potree_converter(bench, binary, "fastest", scan, "-m", "random", slow=False)
    bench.race(fastest, ours)
    bench.faster(ours, fastest, 2)
    if "files" in parts:
        bench.figure(f"{name}: files", len(files_in(bench.output)), "", most=5000)
    if "levels" in parts:
        _level_one(bench, ours)
    if "dry-run" in parts:
        _dry_run(bench, ours, scan)
    if "box" in parts:
        _box(bench, data, name, scan)
    if "reading" in parts:
        _reading(bench, name, scan)
    if "checksums" in parts:
        _checksums(bench, data, name, scan)


def _within_budgets(bench: Bench, name: str, scan: Input) -> None:
    for budget in _BUDGETS_GIB:
        option = ("--memory", f"{budget}GiB")
        ours = bench.build(f"{name} in {budget} GiB", scan, *option, "--json")
        bench.race(ours)
        bench.figure(f"{ours.name}: peak memory over it", ours.peak / (budget * GIB), most=1.1)
        if "dry-run" in bench.options.parts:
            _dry_run(bench, ours, scan, *option)


def _level_one(bench: Bench, ours: Contender) -> None:
    counts = [level["vertex_count"] for level in ours.runs[-1].report["levels"]]
    if len(counts) > 1:
        bench.figure(f"{ours.name}: level 1 keeps one point in", counts[0] / counts[1], "", most=64)
    else:
        print(f"{ours.name} has no level 1")


def _dry_run(bench: Bench, ours: Contender, scan: Input, *options: str) -> None:
    """Hold the dry run against the build that has just run with the same `options`."""
    unused = bench.folder / "planned.zarrvectors"
    command = zvnumba("build", *scan.paths, "-o", unused, *options, "--dry-run", "--json")
    foretold, real = measure(command, limit=bench.options.limit).report, ours.runs[-1]
    plan = foretold["plan"]
    pairs = {
        "chunks": (foretold["levels"][0]["chunk_count"], real.report["levels"][0]["chunk_count"]),
        "files": (plan.get("files"), len(files_in(bench.output))),
        "memory": (plan["memory_bytes"], ours.peak),
        "bytes": (plan["store_bytes"], real.output_bytes),
    }
    for what, (expected, found) in pairs.items():
        if expected is None:
            print(f"{ours.name}: the dry run does not tell the {what}")
        else:
            label = f"{ours.name}: dry run's {what} over the real {found:,}"
            bench.figure(label, expected / found, least=0.5, most=2)


def _box(bench: Bench, data: Data, name: str, scan: Input) -> None:
    fullest = data.fullest_box(scan)
    command = program("ours.read_box", bench.output, fullest)
    found = measure(command, limit=bench.options.limit).report
    label = f"{name}: fullest 1 m box of {fullest['points']:,} points"
    bench.figure(f"{label}, loading kernels", 1e3 * found["first_call"], "ms")
    bench.figure(label, 1e3 * found["second_call"], "ms", most=100)
    bare = measure(program("ours.read_box", bench.output, fullest | {"attributes": []})).report
    bench.figure(f"{label}, positions alone", 1e3 * bare["second_call"], "ms", most=100)
    bench.confirm(f"{name}: laspy finds as many in it", found["points"] == fullest["points"])


def _reading(bench: Bench, name: str, scan: Input) -> None:
    """Show that going through a store takes less memory than its heaviest chunk would."""
    store, file = bench.output, bench.folder / "exported.las"
    runs = {
        "iterate": measure(program("ours.iterate", store)),
        "validate": measure(zvnumba("validate", store, "--level", 5, "--memory", "1GiB")),
        "export": measure(zvnumba("export", store, "-o", file)),
    }
    file.unlink()
    found = runs["iterate"].report
    bench.confirm(f"{name}: iterating gives every point", found["points"] == scan.points)
    bench.figure(f"{name}: heaviest chunk, decoded", found["heaviest_bytes"] / GIB, "GiB")
    for job, run in runs.items():
        bench.figure(f"{name}: peak memory to {job}", run.peak_bytes / GIB, "GiB", most=1)


def _checksums(bench: Bench, data: Data, name: str, scan: Input) -> None:
    found = measure(program("checksums.of_store", bench.output)).report
    bench.confirm(f"{name}: level 0 holds {scan.points:,} points", found["count"] == scan.points)
    claim = f"{name}: the checksums of {len(found) - 1} fields equal laspy's"
    bench.confirm(claim, found == data.checksums(scan))


def billion(bench: Bench, data: Data, site: Input) -> None:
    """a site of 1,000 M points against a tenth of it, with --memory 4GiB"""
    require_space(bench.folder, site.points * DISK_PER_POINT)
    tenth = site.first(max(len(site.paths) // 10, 1))
    options = ("--memory", "4GiB", "--scratch", bench.scratch)
    small = bench.build(f"{tenth.points:,} points", tenth, *options)
    large = bench.build(f"{site.points:,} points", site, *options, slow=True)
    for ours in (small, large):
        bench.race(ours)
        bench.figure(f"{ours.name}: peak memory over the budget", ours.peak / (4 * GIB), most=1)
        bench.figure(f"{ours.name}: files", len(files_in(bench.output)), "")
    growth = (large.seconds / large.points) / (small.seconds / small.points)
    bench.figure("growth of time per point", growth, most=1.3)
    if "checksums" in bench.options.parts:
        _checksums(bench, data, large.name, site)

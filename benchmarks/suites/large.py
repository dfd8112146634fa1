"""Jobs that spill, run on a cluster, or are too large to do more than plan."""

from benchmarks.bench import GIB, Bench, Contender, Skipped
from benchmarks.cluster import local_cluster
from benchmarks.data import Input, require_space
from benchmarks.grid import grid_of
from benchmarks.measure import measure, program

DISK_PER_POINT = 45
"""Bytes of scratch and store together."""


def billion(bench: Bench, tiles: Input, expected: dict[str, int]) -> None:
    """a billion points in 100 LAZ files with --memory 4GiB, checked field by field"""
    require_space(bench.folder, tiles.points * DISK_PER_POINT)
    _compile_spilling_kernels(bench, tiles)
    ours = _spilling(bench, tiles, "4GiB", slow=True)
    bench.race(ours)
    bench.figure("peak resident memory", ours.peak / GIB, "GiB", most=5)
    bench.figure("peak scratch", ours.median("scratch_bytes") / GIB, "GiB")
    bench.figure("store", ours.median("output_bytes") / GIB, "GiB")
    found = measure(program("checksums.of_store", bench.output)).report
    counts = {found["count"], expected["count"], grid_of(bench.output)["counts"][0], tiles.points}
    bench.confirm(f"level 0 holds {tiles.points:,} points", len(counts) == 1)
    bench.confirm(f"the checksums of {len(expected) - 1} fields equal laspy's", found == expected)


def scaling(bench: Bench, tiles: Input) -> None:
    """50 M and 500 M points of LAZ with --memory 1GiB"""
    require_space(bench.folder, tiles.first(50).points * DISK_PER_POINT)
    small = _spilling(bench, tiles.first(5), "1GiB", slow=False)
    large = _spilling(bench, tiles.first(50), "1GiB", slow=True)
    bench.race(small, large)
    for each in (small, large):
        bench.figure(f"{each.name}: peak scratch", each.median("scratch_bytes") / GIB, "GiB")
    per_point = (large.seconds / large.points) / (small.seconds / small.points)
    bench.figure("growth of time per point", per_point, most=1.2)
    bench.figure("growth of peak memory", large.peak / small.peak, most=1.2)


def _spilling(bench: Bench, tiles: Input, budget: str, *, slow: bool) -> Contender:
    options = ("--memory", budget, "--scratch", bench.scratch)
    return bench.build(f"{tiles.points:,} points", tiles, *options, slow=slow)


def _compile_spilling_kernels(bench: Bench, tiles: Input) -> None:
    bench.keep("warm-up", tiles.first(2), "--memory", "1GiB")


def distributed(bench: Bench, scan: Input) -> None:
    """50 M points on two single-thread distributed workers against two threads"""
    if not bench.has("distributed"):
        raise Skipped("it needs the [cluster] extra")
    with local_cluster(bench.folder / "cluster") as cluster:
        cluster.add_workers(2)
        bench.keep("warm-up", scan, "--scheduler", cluster.address)
        workers = bench.build("two workers", scan, "--scheduler", cluster.address)
        threads = bench.build("two threads", scan, "--workers", 2)
        bench.race(workers, threads)
    print("The workers' start-up, first job, CPU time and memory are not in their row.")
    bench.within(workers, threads, 1.3)


def planning(bench: Bench) -> None:
    """planning a job of 100 billion simulated points"""
    points = max(round(100e9 * bench.options.scale), 100_000)
    plan = Contender("planning", program("planning.plan", points))
    bench.race(plan)
    found = plan.runs[0].report
    print("The input and the reading tasks' reports are simulated; see programs/planning.py.")
    bench.confirm(f"the write tasks hold {points:,} points", found["routed_points"] == points)
    bench.figure("the dry run", plan.median("dry_run"), "s")
    bench.figure("the driver's planning of the build", plan.median("driver"), "s")
    bench.figure("both, with start-up", plan.seconds, "s", most=60)
    for name in ("reading_tasks", "writing_tasks", "chunks", "pieces"):
        bench.figure(name.replace("_", " "), found[name] / 1000, "thousand")
    bench.figure("all tasks, by the dry run", found["dry_run_tasks"] / 1000, "thousand", most=1000)


def skew(bench: Bench, *scans: Input) -> None:
    """copies of one point, a far stray, a terrestrial scan and random order, in --memory 768MiB"""
    for scan in scans:
        options = ("--memory", "768MiB", "--scratch", bench.scratch)
        ours = bench.build(scan.paths[0].stem, scan, *options)
        bench.race(ours)
        bench.figure(f"{ours.name}: peak memory over the budget", ours.peak / (0.75 * GIB), most=1)
        found = measure(program("checksums.of_store", bench.output)).report
        expected = measure(program("checksums.of_scan", *scan.paths)).report
        bench.confirm(f"{ours.name}: count and checksums equal laspy's", found == expected)

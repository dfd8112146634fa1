"""Jobs against a bucket that is slow to answer, and on many small stores."""

import shutil
from collections.abc import Callable
from pathlib import Path

from benchmarks.bench import Bench, Contender
from benchmarks.bucket import serve
from benchmarks.cluster import local_cluster
from benchmarks.data import Input
from benchmarks.measure import files_in, measure, zvnumba

_DELAY_SECONDS = 0.030
_SMALL_STORES = 200


def latency(bench: Bench, scan: Input) -> None:
    """each command on 20 M points in a bucket that answers after 30 ms, and at once"""
    store, output = "s3://bucket/store", "s3://bucket/output"
    with serve() as bucket:
        bucket.put(f"bucket/{scan.paths[0].name}", scan.paths[0].read_bytes())
        measure(zvnumba("build", *scan.paths, "-o", store), bucket.environment)
        built = bucket.below("bucket/store/")

        def setup(delay: float) -> Callable[[], None]:
            def prepare() -> None:
                bucket.delay = delay
                bucket.clear("bucket/output")

            return prepare

        commands = {
            "build": ("build", *scan.paths, "-o", output),
            "build, remote input": ("build", f"s3://bucket/{scan.paths[0].name}", "-o", output),
            "coarsen": ("coarsen", store),
            "validate": ("validate", store),
            "migrate": ("migrate", store, "-o", output, "--format-version", "0.10"),
            "export": ("export", store, "-o", f"{output}.las"),
        }
        for name, arguments in commands.items():
            near, far = (
                Contender(
                    f"{name}, {1000 * delay:.0f} ms",
                    zvnumba(*arguments),
                    scan.points,
                    setup=setup(delay),
                    environment=bucket.environment,
                )
                for delay in (0, _DELAY_SECONDS)
            )
            bench.race(near, far)
            if name.startswith("build"):
                bench.confirm(f"{name}: the same bytes", bucket.below("bucket/output/") == built)
            bench.within(far, near, 1.5)
        bench.confirm("coarsen: the same bytes", bucket.below("bucket/store/") == built)


def bulk(bench: Bench, scan: Input) -> None:
    """coarsening 200 stores of 100,000 points, on one core, two cores and two workers"""
    base = bench.keep("base", scan, "--levels", 0)
    count = max(round(_SMALL_STORES * bench.options.scale), 2)

    folder = bench.output / "stores"
    stores = [folder / f"{number:03d}.zarrvectors" for number in range(count)]

    def copy_stores() -> None:
        for store in stores:
            shutil.copytree(base, store)

    def contender(name: str, *options: object) -> Contender:
        command = zvnumba("coarsen", folder, *options)
        return Contender(name, command, count * scan.points, setup=copy_stores)

    earlier = None
    if release := bench.options.release:
        command = [release, "coarsen", *stores, "--workers", 2]
        earlier = Contender("the earlier release", command, count * scan.points, setup=copy_stores)
    with local_cluster(bench.folder / "cluster") as cluster:
        cluster.add_workers(2)
        one, two = contender("one core", "--workers", 1), contender("two cores", "--workers", 2)
        workers = contender("two workers", "--scheduler", cluster.address)
        bench.race(earlier, one, workers, two)
    measure(zvnumba("coarsen", base))
    alone = _contents(base)
    same = all(_contents(store) == alone for store in folder.iterdir())
    bench.confirm("each store is as if it had been coarsened alone", same)
    bench.figure("two cores: kept busy", two.median("cpu_seconds") / two.seconds, "cores")
    bench.faster(two, one, None)
    bench.faster(two, earlier, 1.6)
    bench.within(workers, two, 1.3)


def _contents(store: Path) -> dict[Path, bytes]:
    return {file.relative_to(store): file.read_bytes() for file in files_in(store)}

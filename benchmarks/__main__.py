"""Time zvnumba beside its peers, and print each figure beside its target."""

import argparse
import json
import os
import platform
import shutil
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

from benchmarks.bench import Bench, Skipped
from benchmarks.data import UNEVEN_SCANS, Data
from benchmarks.measure import Failed
from benchmarks.suites import SUITES, uneven


def parse(arguments: list[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {name:<18}{suite.run.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"suites:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="default: all")
    add("--data", type=Path, default=Path("benchmark-data"), help="inputs are made and kept here")
    add("--scan", type=Path, help="a real LAS or LAZ scan to grow (default: the demo's village)")
    add("--layered-scan", type=Path, help="the same in point format 6 to 10, for laz-layers")
    add("--potree", help="the PotreeConverter 2 binary")
    add("--entwine", help="the entwine program")
    add("--pdal", help="the pdal program")
    add("--zvtools", help="the zvtools program of zarr-vectors-tools")
    add("--release", metavar="PROGRAM", help="the zvnumba program of an earlier release, for bulk")
    add("--repeats", type=int, default=3, help="runs of each contender (default: 3)")
    add("--slow-repeats", type=int, default=1, help="runs of those that take long (default: 1)")
    add("--scale", type=float, default=1.0, help="shrink every input; targets hold at 1 only")
    add("--json", type=Path, help="write every run and figure here")
    add("--prepare", action="store_true", help="only make the inputs")
    add("--limit", type=float, metavar="SECONDS", help="stop a timed run that takes longer")
    add = parser.add_argument_group("the uneven suites").add_argument
    add("--scans", nargs="+", choices=UNEVEN_SCANS, default=UNEVEN_SCANS, help="default: all")
    add("--parts", nargs="+", choices=uneven.PARTS, default=uneven.PARTS, help="default: all")
    add(
        "--ready", type=Path, metavar="FOLDER", help="take SCAN.las and site_1b/ from here if there"
    )
    add = parser.add_argument_group("the viewer suites").add_argument
    add("--stores", nargs="+", type=Path, metavar="STORE", help="for viewer-ready")
    add("--roam", type=float, default=60, metavar="SECONDS", help="of flight (default: 60)")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.suites if name not in SUITES]:
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if options.scan and not options.scan.is_file():
        parser.error(f"--scan {options.scan} is not a file")
    if options.ready and not options.ready.is_dir():
        parser.error(f"--ready {options.ready} is not a folder")
    if min(options.repeats, options.slow_repeats, options.scale) <= 0:
        parser.error("--repeats, --slow-repeats and --scale must be positive")
    return options


def machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30, 1),
        "python": platform.python_version(),
        **{name: version(name) for name in ("zvnumba", "numba", "numpy", "dask", "zarr")},
    }


def run_suite(name: str, data: Data, options: argparse.Namespace) -> dict[str, Any]:
    """Run one suite in a folder of its own. A failure is recorded and stops only this suite."""
    suite, began = SUITES[name], time.monotonic()
    print(f"\n== {name}: {suite.run.__doc__}", flush=True)
    folder = Path(tempfile.mkdtemp(prefix=f"run-{name}-", dir=data.folder))
    bench = Bench(folder, options)
    outcome = {"status": "done"}
    try:
        suite.run(bench, *(make(data) for make in suite.inputs))
    except (Skipped, Failed) as problem:
        outcome = {"status": type(problem).__name__.lower(), "reason": str(problem)}
        print(f"{outcome['status']}: {problem}", flush=True)
    finally:
        shutil.rmtree(folder)
    return {**outcome, "seconds": time.monotonic() - began, **bench.as_json()}


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    names = options.suites or list(SUITES)
    data = Data(options)
    if options.prepare:
        try:
            for name in names:
                for make in SUITES[name].inputs:
                    make(data)
        except (Skipped, Failed) as problem:
            sys.exit(str(problem))
        return 0
    report: dict[str, Any] = {"machine": machine(), "scale": options.scale, "suites": {}}
    print(", ".join(f"{key} {value}" for key, value in report["machine"].items()))
    for name in names:
        report["suites"][name] = run_suite(name, data, options)
        if options.json:
            options.json.write_text(json.dumps(report, indent=1))
    return int(any(suite["status"] == "failed" for suite in report["suites"].values()))


if __name__ == "__main__":
    sys.exit(main())

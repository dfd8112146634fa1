"""Building a store from one file of points."""

import shutil
import sys
from dataclasses import replace
from itertools import product

from benchmarks.bench import GIB, Bench, Contender
from benchmarks.data import Input
from benchmarks.grid import grid_of
from benchmarks.measure import measure, program
from benchmarks.programs import CORES


def startup(bench: Bench, scan: Input) -> None:
    """1,000 points against the imports alone, and on an empty Numba cache"""
    cache = bench.folder / "numba"
    warm = bench.build("warm cache", scan)
    imports = Contender("imports", [sys.executable, "-c", "import numba, dask, zarr"])
    cold = replace(
        bench.build("empty cache", scan, slow=True),
        environment={"NUMBA_CACHE_DIR": str(cache)},
        setup=lambda: shutil.rmtree(cache, ignore_errors=True),
    )
    bench.race(warm, imports, cold)
    bench.within(warm, imports, 1.5)
    bench.figure("first run on an empty cache", cold.seconds, "s", most=20)
    bench.confirm("that run says it is compiling", "compiling" in cold.runs[0].stderr.lower())


def floor(bench: Bench, scan: Input) -> None:
    """50 M points against reading, compressing and writing them"""
    ours, least = bench.build("default", scan), _floor(bench, "the floor", scan)
    bench.race(ours, least)
    bench.within(ours, least, 1.6)


def workers(bench: Bench, scan: Input) -> None:
    """50 M points on two workers and on one, beside what the floor gains from a second thread"""
    two = bench.build("two workers", scan, "--workers", 2)
    one = bench.build("one worker", scan, "--workers", 1)
    both = _floor(bench, "the floor on two threads", scan, 2)
    single = _floor(bench, "the floor on one", scan, 1)
    bench.race(two, one, both, single)
    bench.faster(two, one, 1.8)
    bench.faster(both, single, None)


def _floor(bench: Bench, name: str, scan: Input, *threads: int) -> Contender:
    command = program("floor.run", *scan.paths, bench.output, *threads)
    return Contender(name, command, scan.points, scan.paths)


def memory(bench: Bench, scan: Input) -> None:
    """50 M points with --memory 2GiB"""
    ours = bench.build("--memory 2GiB", scan, "--memory", "2GiB")
    bench.race(ours)
    bench.figure("rate", scan.points / ours.seconds / 1e6, "M points/s", least=4)
    bench.figure("peak resident memory", ours.peak / GIB, "GiB", most=2.5)


def potree(bench: Bench, scan: Input) -> None:
    """50 M points against PotreeConverter 2, which writes an octree of sampled points"""
    default = bench.build("default", scan)
    lz4 = bench.build("lz4", scan, "--compressor", "lz4")
    compact = bench.build("compact", scan, "--compact")
    binary = bench.peer("potree", "PotreeConverter")
    fastest = binary and potree_converter(
        bench, binary, "fastest", scan, "-m", "random", slow=False
    )
    poisson = binary and potree_converter(bench, binary, "default", scan)
    brotli = binary and potree_converter(
        bench, binary, "Brotli", scan, "-m", "random", "--encoding", "BROTLI"
    )
    bench.race(default, fastest, lz4, poisson, compact, brotli)
    bench.faster(default, fastest, 3.3)
    bench.faster(default, poisson, 4)
    bench.faster(lz4, fastest, 3)
    bench.faster(compact, brotli, 8)
    if brotli:
        size = compact.median("output_bytes") / brotli.median("output_bytes")
        bench.figure(f"compact: size over {brotli.name}", size, most=1)


def laz(bench: Bench, scan: Input) -> None:
    """50 M points of LAZ against PotreeConverter 2 and against decoding alone"""
    ours, decoding = bench.build("LAZ", scan), _decoding(scan)
    binary = bench.peer("potree", "PotreeConverter")
    fastest = binary and potree_converter(bench, binary, "fastest", scan, "-m", "random")
    bench.race(ours, fastest, decoding)
    bench.faster(ours, fastest, 2)
    bench.within(ours, decoding, 1.25)


def laz_layers(bench: Bench, scan: Input) -> None:
    """50 M points of LAZ in layers, with all fields and with one, against decoding alone"""
    ours, decoding = bench.build("all fields", scan), _decoding(scan)
    narrow = bench.build("one field", scan, "--attributes", "classification")
    bench.race(ours, narrow, decoding)
    bench.within(ours, decoding, 1.25)
    bench.faster(narrow, ours, None)


def _decoding(scan: Input) -> Contender:
    command = program("scans.decode", *scan.paths)
    return Contender("decoding alone", command, scan.points, scan.paths)


def octrees(bench: Bench, scan: Input) -> None:
    """10 M points against Entwine and PDAL's COPC writer, which write octrees of LAZ"""
    default, compact = bench.build("default", scan), bench.build("compact", scan, "--compact")
    peers = []
    if binary := bench.peer("entwine", "entwine"):
        command = [binary, "build", "-i", *scan.paths, "-o", bench.output]
        command += ["--tmp", bench.scratch, "--threads", CORES]
        peers.append(Contender("Entwine", command, scan.points, scan.paths, slow=True))
    if binary := bench.peer("pdal", "pdal"):
        command = [binary, "translate", *scan.paths, bench.output / "scan.copc.laz"]
        command += ["--writer", "copc", "--writers.copc.forward=all"]
        command += ["--writers.copc.extra_dims=all", f"--writers.copc.threads={CORES}"]
        peers.append(
            Contender("PDAL COPC", command, scan.points, scan.paths, True, bench.output.mkdir)
        )
    bench.race(default, compact, *peers)
    for ours, peer in product((default, compact), peers):
        bench.faster(ours, peer, None)
        size = ours.median("output_bytes") / peer.median("output_bytes")
        bench.figure(f"{ours.name}: size over {peer.name}", size)


def potree_converter(
    bench: Bench, binary: str, mode: str, scan: Input, *options: str, slow: bool = True
) -> Contender:
    command = [binary, *scan.paths, "-o", bench.output, *options]
    return Contender(f"PotreeConverter {mode}", command, scan.points, scan.paths, slow)


def zvtools(bench: Bench, scan: Input) -> None:
    """10 M points against zvtools convert building four coarse levels"""
    ours, theirs = bench.build("default", scan), None
    if binary := bench.peer("zvtools", "zvtools"):
        chunk = grid_of(bench.keep("model", scan))["chunk"]
        # 64 bins a chunk and no links between levels spare it work: it is slower on our bins.
        command = [binary, "convert", *scan.paths, bench.output]
        for option, values in {
            "--chunk-shape": chunk,
            "--bin-shape": [side / 4 for side in chunk],
            "--coarsen": [2, 2, 2, 2],
            "--sparsity": [1, 1, 1, 1],
            "--cross-level-storage": ["none"],
        }.items():
            command += [option, ",".join(map(str, values))]
        theirs = Contender("zvtools convert", command, scan.points, scan.paths, slow=True)
    bench.race(ours, theirs)
    bench.faster(ours, theirs, 25)


def tables(bench: Bench, scan: Input, files: list[Input]) -> None:
    """20 M rows of CSV, Parquet and PLY against their standard readers and LAS"""
    las, pairs = bench.build("LAS", scan), []
    for table in files:
        kind, command = table.paths[0].suffix[1:], program("tables.parse", *table.paths)
        reader = Contender(f"parsing {kind}", command, table.points, table.paths)
        pairs.append((bench.build(kind, table), reader))
    bench.race(las, *(contender for pair in pairs for contender in pair))
    for ours, reader in pairs:
        ratio = ours.seconds / (reader.seconds + 1.5 * las.seconds)
        bench.figure(f"{ours.name}: time over parsing plus 1.5 times LAS", ratio, most=1)


def transcripts(bench: Bench, table: Input) -> None:
    """10 M transcripts in Parquet, with 5,000 genes and text cell ids"""
    ours = bench.build("transcripts", table)
    command = program("tables.parse", *table.paths)
    reader = Contender("parsing", command, table.points, table.paths)
    bench.race(ours, reader)
    bench.figure("transcripts: rows a second", table.points / ours.seconds / 1e6, "M", least=4)
    bench.figure("transcripts: time over parsing", ours.seconds / reader.seconds)


def kernels(bench: Bench, scan: Input) -> None:
    """each kernel against NumPy and against copying memory"""
    rows = max(scan.points // 10, 1000)
    report = measure(program("kernels.run", *scan.paths, rows, bench.options.repeats)).report
    bench.figure("copying memory, bytes read and written", report["bandwidth"] / 1e9, "GB/s")
    print(f"On one core, for inputs of the order of {rows:,} rows:")
    bench.table(report["kernels"])
    if report["untimed"]:
        print(f"Not timed: {', '.join(report['untimed'])}")
    for problem in report["wrong"]:
        print(problem)
    bench.confirm("every kernel agrees with its NumPy twin", not report["wrong"])

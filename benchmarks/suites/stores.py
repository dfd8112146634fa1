"""Reading, validating, coarsening and growing a store."""

import os
import shutil
from statistics import median

from benchmarks.bench import Bench, Contender
from benchmarks.data import Input
from benchmarks.grid import REFERENCE_LINKS, grid_of
from benchmarks.measure import measure, program, zvnumba

_BOX_SIDE = 30
_BOXES = 100


def reads(bench: Bench, scan: Input) -> None:
    """all of 10 M points, and a box of 1%, against zarr-vectors"""
    store = bench.keep("ours", scan)
    grid = grid_of(store)
    # Its default is a single chunk. It is also given our chunks, which suit a box far better.
    layouts = {"its default": {}, "our chunks": grid} if bench.has("zarr_vectors") else {}
    for name, layout in layouts.items():
        measure(program("reference.write_points", bench.folder / name, *scan.paths, store, layout))
    for label, query, target in (("whole", {}, 2), ("box", {"box": _box(*grid["bounds"])}, 3)):
        ours = Contender(label, program("ours.read_points", store, query), inputs=[store])
        peers = [
            Contender(
                f"zarr-vectors, {name}",
                program("reference.read_points", bench.folder / name, query),
                inputs=[bench.folder / name],
            )
            for name in layouts
        ]
        bench.race(ours, *peers)
        found = ours.runs[0].report
        bench.figure(f"{label}: share of the points", 100 * found["points"] / scan.points, "%")
        for each in (ours, *peers):
            for call in ("first", "second"):
                bench.figure(f"{each.name}: {call} call", 1e3 * each.median(f"{call}_call"), "ms")
        for peer in peers:
            same = all(peer.runs[0].report[key] == found[key] for key in ("points", "attributes"))
            bench.confirm(f"{peer.name} returns as many points and the same fields", same)
            for figure in ("first_call", "second_call", "seconds"):
                bench.faster(ours, peer, target if peer is peers[0] else None, figure)


def _box(low: list[float], high: list[float]) -> list[list[float]]:
    """Return a tenth of the width and of the depth, at full height.

    The odd fractions keep its faces off the points, where zarr-vectors' closed boxes would differ.
    """
    return [
        [a + share * (b - a) for a, b in zip(low[:2], high[:2], strict=True)] + [height]
        for share, height in ((0.41234567, low[2] - 1), (0.51234567, high[2] + 1))
    ]


def box_bytes(bench: Bench, scan: Input) -> None:
    """what the positions in a box of 30 m cost to fetch, from 50 M points in a bucket"""
    store = bench.keep("ours", scan, "--levels", 0)
    report = measure(program("remote.boxes", store, _BOX_SIDE, _BOXES)).report
    bench.confirm("the bucket gives the points that the folder does", report["same"])
    bench.figure("opening the store and a first box", report["first_bytes"] / 1e6, "MB")
    for name, pick in (("median", median), ("most", max)):
        label = f"{name} of {_BOXES} boxes"
        bench.figure(f"{label}: points", pick(report["points"]), "")
        bench.figure(f"{label}: requests", pick(report["requests"]), "")
        bench.figure(f"{label}: fetched", pick(report["bytes"]) / 1e6, "MB", most=1)


def validate(bench: Bench, scan: Input) -> None:
    """level-5 validation of 10 M points against zarr-vectors"""
    store = bench.keep("ours", scan)
    command = zvnumba("validate", store, "--level", 5)
    ours, theirs = Contender("validate", command, scan.points, [store]), None
    if bench.has("zarr_vectors"):
        command = program("reference.validate", store)
        theirs = Contender("zarr-vectors", command, scan.points, [store])
    bench.race(ours, theirs)
    if theirs:
        bench.confirm("zarr-vectors finds the store valid", theirs.runs[0].report["ok"])
    bench.faster(ours, theirs, 5)


def coarsen(bench: Bench, scan: Input) -> None:
    """a pyramid on 10 M stored points against zarr-vectors at the same bins"""
    base = bench.keep("base", scan, "--levels", 0)

    def contender(name: str, command: list[object], slow: bool = False) -> Contender:
        return Contender(
            name, command, scan.points, slow=slow, setup=lambda: shutil.copytree(base, bench.output)
        )

    ours, peers = contender("coarsen", zvnumba("coarsen", bench.output)), []
    if bench.has("zarr_vectors"):
        model = shutil.copytree(base, bench.folder / "model.zarrvectors")
        measure(zvnumba("coarsen", model))
        for name, links in REFERENCE_LINKS.items():
            command = program("reference.coarsen", bench.output, grid_of(model), links)
            peers.append(contender(name, command, slow=True))
    bench.race(ours, *peers)
    for peer in peers:
        bench.faster(ours, peer, 30)


def recoarsen(bench: Bench, scan: Input) -> None:
    """coarsening 50 M stored points against building them"""
    store = bench.keep("base", scan)
    ours = Contender("coarsen", zvnumba("coarsen", store), scan.points, [store])
    build = bench.build("build", scan)
    bench.race(ours, build)
    bench.within(ours, build, 0.5)


def thin(bench: Bench, scan: Input, streamlines: Input) -> None:
    """--method thin against merge, for 50 M points and 10 M vertices of streamlines"""
    for name, source in (("points", scan), ("paths", streamlines)):
        merged = bench.build(f"{name}, merge", source)
        thinned = bench.build(f"{name}, thin", source, "--method", "thin")
        bench.race(merged, thinned)
        bench.within(thinned, merged, 1.2)


def append(bench: Bench, scans: tuple[Input, Input]) -> None:
    """5 M points onto the upper side of 200 M, against building those 5 M alone"""
    scan, more = scans
    store = bench.keep("base", scan)

    def restore() -> None:
        # An append replaces files and changes none in place, so links serve as a copy.
        shutil.copytree(store, bench.output, copy_function=os.link)

    command = zvnumba("append", bench.output, *more.paths, "--json")
    ours = Contender("append", command, more.points, more.paths, setup=restore)
    alone = bench.build("building them alone", more)
    bench.race(alone, ours)
    total = scan.points + more.points
    bench.confirm(f"it holds {total:,} points", ours.runs[-1].report["vertex_count"] == total)
    measure(zvnumba("validate", bench.output, "--level", 5))
    bench.within(ours, alone, 3)

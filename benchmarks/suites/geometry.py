"""Streamlines and meshes, against zarr-vectors on the same grid."""

from benchmarks.bench import Bench, Contender
from benchmarks.data import Input
from benchmarks.grid import REFERENCE_LINKS, grid_of
from benchmarks.measure import measure, program


def streamlines(bench: Bench, tracts: Input) -> None:
    """10 M streamline vertices with two coarse levels against zarr-vectors"""
    ours, peers = bench.build("streamlines", tracts, "--levels", 2), []
    if bench.has("zarr_vectors"):
        grid = grid_of(bench.keep("model", tracts, "--levels", 2))
        for name, links in REFERENCE_LINKS.items():
            job = program("reference.write_streamlines", bench.output, *tracts.paths, grid, links)
            peers.append(Contender(name, job, tracts.points, tracts.paths, slow=True))
    bench.race(ours, *peers)
    for peer in peers:
        bench.faster(ours, peer, 30)


def memory(bench: Bench, fewer: Input, more: Input) -> None:
    """peak memory for 10 M and 100 M streamline vertices with --memory 1GiB"""
    options = ("--levels", 2, "--memory", "1GiB")
    small = bench.build(f"{fewer.points:,} vertices", fewer, *options)
    large = bench.build(f"{more.points:,} vertices", more, *options, slow=True)
    bench.race(small, large)
    bench.figure("growth of peak memory", large.peak / small.peak, most=1.2)


def mesh(bench: Bench, sheet: Input) -> None:
    """writing a mesh of 5 M faces against zarr-vectors; its rates count faces"""
    command = program("ours.write_mesh", bench.output, *sheet.paths)
    ours, theirs = Contender("mesh", command, sheet.points, sheet.paths), None
    if bench.has("zarr_vectors"):
        measure(command)
        command = program("reference.write_mesh", bench.output, *sheet.paths, grid_of(bench.output))
        theirs = Contender("zarr-vectors", command, sheet.points, sheet.paths, slow=True)
    bench.race(ours, theirs)
    bench.faster(ours, theirs, 10)
    bench.faster(ours, theirs, 10, "first_call")

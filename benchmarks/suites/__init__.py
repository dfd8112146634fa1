"""The suites by name, in the order they run, each with the inputs it is given."""

from collections.abc import Callable
from typing import Any

from benchmarks.data import Data
from benchmarks.suites import geometry, hosts, large, scans, stores, uneven, viewer


class Suite:
    def __init__(self, run: Callable[..., None], *inputs: Callable[[Data], Any]) -> None:
        self.run, self.inputs = run, inputs


def _scan(points: float, suffix: str = ".las") -> Callable[[Data], Any]:
    return lambda data: data.scan(points, suffix)


def _skewed(kind: str, points: float) -> Callable[[Data], Any]:
    return lambda data: data.skewed(kind, points)


def _itself(data: Data) -> Data:
    return data


def _uneven(data: Data) -> Any:
    return {kind: data.uneven(kind) for kind in data.uneven_kinds}


def _tables(data: Data) -> Any:
    return [data.table(20e6, suffix) for suffix in (".csv", ".parquet", ".ply")]


def _streamlines(vertices: float) -> Callable[[Data], Any]:
    return lambda data: data.streamlines(vertices)


SUITES = {
    "startup": Suite(scans.startup, _scan(1000)),
    "floor": Suite(scans.floor, _scan(50e6)),
    "workers": Suite(scans.workers, _scan(50e6)),
    "memory": Suite(scans.memory, _scan(50e6)),
    "potree": Suite(scans.potree, _scan(50e6)),
    "laz": Suite(scans.laz, _scan(50e6, ".laz")),
    "laz-layers": Suite(scans.laz_layers, lambda data: data.layered_scan(50e6)),
    "octrees": Suite(scans.octrees, _scan(10e6)),
    "zvtools": Suite(scans.zvtools, _scan(10e6)),
    "tables": Suite(scans.tables, _scan(20e6), _tables),
    "transcripts": Suite(scans.transcripts, lambda data: data.transcripts(10e6)),
    "reads": Suite(stores.reads, _scan(10e6)),
    "box-bytes": Suite(stores.box_bytes, _scan(50e6)),
    "validate": Suite(stores.validate, _scan(10e6)),
    "coarsen": Suite(stores.coarsen, _scan(10e6)),
    "recoarsen": Suite(stores.recoarsen, _scan(50e6)),
    "thin": Suite(stores.thin, _scan(50e6), _streamlines(10e6)),
    "append": Suite(stores.append, lambda data: data.scan_and_more(200e6, 5e6)),
    "latency": Suite(hosts.latency, _scan(20e6)),
    "bulk": Suite(hosts.bulk, _scan(1e5)),
    "mesh": Suite(geometry.mesh, lambda data: data.mesh(5e6)),
    "streamlines": Suite(geometry.streamlines, _streamlines(10e6)),
    "streamline-memory": Suite(geometry.memory, _streamlines(10e6), _streamlines(100e6)),
    "kernels": Suite(scans.kernels, _scan(10e6)),
    "skew": Suite(
        large.skew,
        _skewed("copies", 2e6),
        *(_skewed(kind, 30e6) for kind in ("stray", "terrestrial", "shuffled")),
    ),
    "uneven": Suite(uneven.scans, _itself, _uneven),
    "viewer": Suite(viewer.small, _scan(20e6), lambda data: data.from_the_ground("site", 20e6)),
    "viewer-ready": Suite(viewer.ready),
    "planning": Suite(large.planning),
    "distributed": Suite(large.distributed, _scan(50e6)),
    "scaling": Suite(large.scaling, Data.tiles),
    "billion": Suite(large.billion, Data.tiles, Data.tile_checksums),
    "uneven-billion": Suite(uneven.billion, _itself, Data.large_site),
    "viewer-billion": Suite(viewer.billion, Data.tiles, Data.large_site),
}

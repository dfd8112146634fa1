"""The benchmarks' inputs. Each is made once, under a temporary name, and reused after that."""

import argparse
import json
import shutil
import struct
import sys
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from benchmarks.bench import GIB, Skipped
from benchmarks.measure import Failed, measure, program

TILE_FILES = 100
SITE_FILES = 50
UNEVEN_SCANS = ("station", "site", "corridor", "strays", "shuffled", "indoor", "forest")
_FEWEST_POINTS = 1000


@dataclass(frozen=True)
class Input:
    paths: tuple[Path, ...]
    points: int

    @classmethod
    def of_scans(cls, paths: list[Path]) -> "Input":
        return cls(tuple(paths), sum(map(_point_count, paths)))

    def first(self, files: int) -> "Input":
        return Input.of_scans(list(self.paths[:files]))


class Data:
    def __init__(self, options: argparse.Namespace) -> None:
        self.folder: Path = options.data.resolve()
        self.uneven_kinds: list[str] = options.scans
        self._seed_scan: Path | None = options.scan and options.scan.resolve()
        self._layered_scan: Path | None = options.layered_scan and options.layered_scan.resolve()
        self._ready: Path | None = options.ready and options.ready.resolve()
        self._scale: float = options.scale
        self.folder.mkdir(parents=True, exist_ok=True)

    def scan(self, points: float, suffix: str = ".las") -> Input:
        count = self._scaled(points)
        path = self.folder / f"scan_{_label(count)}{suffix}"
        self._make(path, count * 40, "scans.grow", self._seed(path), count)
        return Input.of_scans([path])

    def scan_and_more(self, points: float, more: float) -> tuple[Input, Input]:
        """Return a scan, and a smaller one that overlaps its upper edge in y."""
        scan, small = self.scan(points), self.scan(more)
        path = self.folder / f"above_{_label(scan.points)}_{_label(small.points)}.las"
        self._make(path, small.points * 40, "scans.move_above", *small.paths, *scan.paths)
        return scan, Input.of_scans([path])

    def layered_scan(self, points: float) -> Input:
        """Return a LAZ file in one of the point formats that compress each field apart."""
        count, seed = self._scaled(points), self._layered_scan or self.folder / "village.las"
        path = self.folder / f"{seed.stem}_{_label(count)}.laz"
        if not path.exists():
            self._make(seed, 0, "scans.village")
        self._make(path, count * 12, "scans.grow", seed, count)
        return Input.of_scans([path])

    def skewed(self, kind: str, points: float) -> Input:
        count = self._scaled(points)
        path = self.folder / f"{kind}_{_label(count)}.las"
        self._make(path, count * 40, "skew.make", kind, count)
        return Input.of_scans([path])

    def tiles(self) -> Input:
        """Return a billion points in 100 LAZ files."""
        count = self._scaled(1e9)
        path = self.folder / f"tiles_{_label(count)}"
        self._make(path, count * 8, "scans.grow_tiles", self._seed(path), count, TILE_FILES)
        return Input.of_scans(sorted(path.glob("*.laz")))

    def tile_checksums(self) -> dict[str, int]:
        return self.checksums(self.tiles())

    def uneven(self, kind: str) -> Input:
        """Return one of the `UNEVEN_SCANS`: `KIND.las` of the ready folder, or else our own."""
        if self._ready and (path := self._ready / f"{kind}.las").exists():
            return Input.of_scans([path])
        if kind in ("strays", "shuffled"):
            even = self.scan(50e6)
            path = self.folder / f"airborne_{kind}_{_label(even.points)}.las"
            self._make(path, even.points * 40, f"scans.{kind}", *even.paths)
            return Input.of_scans([path])
        return self.from_the_ground(kind, 60e6)

    def from_the_ground(self, kind: str, points: float) -> Input:
        """Return a simulated scan from tripods or a vehicle."""
        count = self._scaled(points)
        path = self.folder / f"{kind}_{_label(count)}.las"
        self._make(path, count * 40, "ground.make", kind, count)
        return Input.of_scans([path])

    def large_site(self) -> Input:
        """Return a billion points, in a LAZ file for each of 50 tripods."""
        if not (self._ready and (path := self._ready / "site_1b").is_dir()):
            count = self._scaled(1e9)
            path = self.folder / f"site_{_label(count)}"
            self._make(path, count * 10, "ground.make_site", count, SITE_FILES)
        return Input.of_scans(sorted(path.glob("*.la[sz]")))

    def checksums(self, scan: Input) -> dict[str, int]:
        return self._facts(scan, "checksums.of_scans")

    def fullest_box(self, scan: Input) -> dict[str, Any]:
        """Return the `box` of 1 m that holds the most `points`."""
        return self._facts(scan, "scans.fullest_box")

    def _facts(self, scan: Input, maker: str) -> dict[str, Any]:
        """Return what `maker` finds in a scan. It runs again only when the files change."""
        stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in scan.paths]
        digest = sha256(repr(stamps).encode()).hexdigest()[:12]
        path = self.folder / f"{scan.paths[0].stem}-{digest}.{maker}.json"
        self._make(path, 0, maker, *scan.paths)
        return json.loads(path.read_text())

    def table(self, points: float, suffix: str) -> Input:
        """Return the points of `scan(points)`, with every field, as CSV, Parquet or PLY."""
        scan = self.scan(points)
        path = scan.paths[0].with_suffix(suffix)
        self._make(path, scan.points * 120, "tables.convert", scan.paths[0])
        return Input((path,), scan.points)

    def transcripts(self, rows: float) -> Input:
        count = self._scaled(rows)
        path = self.folder / f"transcripts_{_label(count)}.parquet"
        self._make(path, count * 32, "tables.make_transcripts", count)
        return Input((path,), count)

    def streamlines(self, vertices: float) -> Input:
        count = self._scaled(vertices)
        path = self.folder / f"streamlines_{_label(count)}.tck"
        self._make(path, count * 13, "geometry.make_streamlines", count)
        return Input((path,), count)

    def mesh(self, faces: float) -> Input:
        """Return a file of NumPy arrays; its `points` are faces."""
        count = self._scaled(faces)
        path = self.folder / f"mesh_{_label(count)}.npz"
        self._make(path, count * 32, "geometry.make_mesh", count)
        return Input((path,), count)

    def _scaled(self, count: float) -> int:
        return max(round(count * self._scale), _FEWEST_POINTS)

    def _seed(self, wanted: Path) -> Path:
        """Return the scan to grow `wanted` from. All inputs in one folder come from the same."""
        seed, record = self._seed_scan or self.folder / "village.las", self.folder / "grown-from"
        if record.exists() and record.read_text() != seed.name:
            raise Failed(
                f"the inputs in {self.folder} were grown from {record.read_text()}, not "
                f"{seed.name}: give that as --scan, or choose another --data"
            )
        if not wanted.exists():
            record.write_text(seed.name)
            self._make(seed, 0, "scans.village")
        return seed

    def _make(self, path: Path, size: int, maker: str, *arguments: Any) -> None:
        if path.exists():
            return
        require_space(self.folder, size)
        print(f"  making {path.name}", file=sys.stderr, flush=True)
        partial = path.with_name(f"partial-{path.name}")
        measure(program(maker, partial, *arguments))
        partial.rename(path)


def require_space(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder).free
    if free < size:
        raise Skipped(f"{size / GIB:.1f} GiB of disk are needed and {free / GIB:.1f} are free")


def _label(count: int) -> str:
    for step, letter in ((10**9, "b"), (10**6, "m"), (10**3, "k")):
        if count % step == 0:
            return f"{count // step}{letter}"
    return str(count)


def _point_count(path: Path) -> int:
    """Read the count from a LAS header, without loading NumPy into the driver."""
    with path.open("rb") as file:
        header = file.read(255)
    is_wide = header[25] >= 4
    return struct.unpack_from("<Q" if is_wide else "<I", header, 247 if is_wide else 107)[0]

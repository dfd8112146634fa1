"""A made-up airborne scan of a riverside village, the same every time.

It has what a survey has: terrain, roads, buildings, trees, colour, ASPRS classes, several returns
per pulse, flight lines and a coordinate system. Lengths are metres from the south-west corner.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import lazrs
import numpy as np
import pyproj
from numpy.typing import ArrayLike

from zvnumba.errors import OptionError
from zvnumba.export.las import compress
from zvnumba.export.output import new_file
from zvnumba.inputs.las import header as spec
from zvnumba.inputs.las.crs import write_crs
from zvnumba.inputs.las.points import integer_positions, standard_slots

WIDTH, DEPTH = 240.0, 180.0
PULSES_PER_SQUARE_METRE = 13

_ORIGIN = (512_000.0, 5_403_000.0, 310.0)
_EPSG, _SCALE, _POINT_FORMAT = 25832, 0.001, 7
_SOFTWARE = "zvnumba demo"
_OTHER, _GROUND, _SHRUB, _TREE, _BUILDING = 1, 2, 4, 5, 6
_WATER, _ROAD, _WIRE, _BRIDGE = 9, 11, 14, 17
_SUN = np.array([-0.5, -0.45, 0.74])
_WATER_LEVEL = -1.2
_ROOFS = [(196, 92, 62), (172, 76, 56), (208, 124, 82), (104, 108, 120), (150, 84, 66)]
_WALLS = [(240, 232, 214), (232, 210, 168), (244, 242, 236), (216, 184, 160)]
_LEAVES = [(78, 130, 54), (104, 148, 58), (62, 114, 60), (134, 158, 60), (200, 144, 52)]
_CROPS = [(214, 188, 104), (128, 164, 74), (158, 122, 88), (188, 186, 88)]
_CARS = [(200, 40, 40), (236, 236, 240), (40, 80, 160), (50, 52, 58)]


@dataclass(frozen=True)
class _Box:
    """A building or a car: half its length and width, and the heights of its eaves and ridge."""

    x: float
    y: float
    angle: float
    length: float
    width: float
    eaves: float
    ridge: float
    hipped: bool = False

    def local(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = ((x - self.x) + 1j * (y - self.y)) * np.exp(-1j * self.angle)
        return turned.real, turned.imag

    def world(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = (u + 1j * v) * np.exp(1j * self.angle)
        return turned.real + self.x, turned.imag + self.y

    def top(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        inward = self.width - abs(v)
        if self.hipped:
            inward = np.minimum(inward, self.length - abs(u))
        return self.eaves + (self.ridge - self.eaves) * inward / self.width


def _river(y: ArrayLike) -> np.ndarray:
    """Return the river's x at `y`."""
    return 52 + 17 * np.sin(np.divide(y, 34)) - 0.08 * np.asarray(y)


def _street(x: ArrayLike) -> np.ndarray:
    """Return the main street's y at `x`."""
    return 72 + 11 * np.sin(np.divide(x, 48) - 1)


def _lane(y: ArrayLike) -> np.ndarray:
    """Return the lane's x at `y`."""
    return 150 + 9 * np.sin(np.divide(y, 40))


def _waves(x: ArrayLike, y: ArrayLike, length: float, seed: int) -> np.ndarray:
    """Return smooth noise of about ±1 whose features are `length` across."""
    waves = np.random.default_rng(seed).uniform((0, 0, 3), (6.3, 6.3, 8), (6, 3))
    east, north = np.array([x, y], np.float32) / length
    ripples = [
        np.sin((east * np.cos(turn) + north * np.sin(turn)) * rate + phase)
        for turn, phase, rate in waves.astype(np.float32)
    ]
    return np.sum(ripples, axis=0) / 3


def _terrain(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    away = abs(x - _river(y))
    hill = 24 * np.exp(-((np.subtract(x, 215) / 62) ** 2) - (np.subtract(y, 170) / 52) ** 2)
    rolling = (1.2 * _waves(x, y, 110, 1) + 2.5) * (1 - np.exp(-((away / 40) ** 2)))
    return hill + rolling - 3.2 * np.exp(-((away / 8) ** 2))


class _Village:
    """Scans the scene a feature at a time. Its random numbers follow the order of the calls."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.parts: list[tuple[np.ndarray, ...]] = []
        self.boxes: list[_Box] = []
        # Maps of four pixels a metre: what lies in shadow, under a roof and under leaves.
        self.shadow, self.roofed, self.leafy = np.zeros((3, int(WIDTH * 4), int(DEPTH * 4)), bool)

    def add(
        self, xyz: ArrayLike, color: ArrayLike, kind: ArrayLike, returns: ArrayLike = (1, 1)
    ) -> None:
        """Record points; `returns` is each one's (return number, returns of its pulse)."""
        points = np.transpose(xyz)
        count = len(points)
        inside = ((points[:, :2] >= 0) & (points[:, :2] < (WIDTH, DEPTH))).all(1)
        colors = np.multiply(color, self.rng.normal(1, 0.035, (count, 1)))
        kinds, echoes = np.broadcast_to(kind, count), np.broadcast_to(returns, (count, 2))
        self.parts.append((points[inside], colors[inside], kinds[inside], echoes[inside]))

    def cast_shadow(self, x: np.ndarray, y: np.ndarray, height: np.ndarray) -> None:
        east, north, up = _SUN
        self.shadow[self.pixels(x - height * east / up, y - height * north / up)] = True

    def pixels(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns, rows = self.shadow.shape
        return (4 * x).astype(int).clip(0, columns - 1), (4 * y).astype(int).clip(0, rows - 1)

    def is_clear(self, x: float, y: float, room: float) -> bool:
        """Tell whether a circle keeps off the river, the roads and the buildings."""
        gaps = [abs(x - _river(y)) - 7, abs(y - _street(x)) - 4.5, abs(x - _lane(y)) - 3]
        gaps += [np.hypot(x - box.x, y - box.y) - box.length for box in self.boxes]
        return bool(min(gaps) > room)

    def box(self, box: _Box, roof: ArrayLike, wall: ArrayLike, kind: int = _BUILDING) -> None:
        rng, base, half = self.rng, _terrain(box.x, box.y), np.array([[box.length], [box.width]])
        u, v = rng.uniform(-1, 1, (2, int(4 * box.length * box.width * 28))) * half
        x, y = box.world(u, v)
        top = box.top(u, v)
        slopes = [box.top(*box.local(x + dx, y + dy)) - top for dx, dy in np.eye(2) * 0.01]
        self.add((x, y, base + top), _lit(roof, -slopes[0], -slopes[1], 0.01), kind)
        self.cast_shadow(x, y, top)
        u, v = np.mgrid[-box.length : box.length : 0.15, -box.width : box.width : 0.15]
        self.roofed[self.pixels(*box.world(u, v))] = True

        count = int(4 * (box.length + box.width) * box.ridge * 9)
        along, side = rng.uniform(-1, 1, count), rng.choice([-1.0, 1.0], count)
        end = rng.random(count) < box.width / (box.length + box.width)
        u, v = np.where(end, (side, along), (along, side)) * half
        x, y = box.world(u, v)
        ground = _terrain(x, y)
        z = rng.uniform(ground, np.maximum(base + box.top(u, v), ground))
        facing = side * np.where(end, 1, 1j) * np.exp(1j * box.angle)
        color = _lit(wall, facing.real, facing.imag, 0.35)
        window = (abs(np.where(end, v, u) % 2.8 - 1.4) < 0.55) & ((z - base) % 2.9 > 1.3)
        color[window & (z - base < box.eaves - 0.3)] = (64, 78, 96)
        self.add((x, y, z), color, kind)
        self.cast_shadow(x, y, z - ground)
        self.boxes.append(box)

    def buildings(self) -> None:
        rng = self.rng
        self.box(_Box(124, 99, 0.1, 12, 6, 9, 15), _ROOFS[3], _WALLS[2])
        self.box(_Box(109, 97.5, 0.1, 3.4, 3.4, 21, 32, True), (88, 148, 130), _WALLS[2])
        plots = [
            (x, _street(x) + side * away, np.arctan(_street(x + 0.5) - _street(x - 0.5)))
            for x in np.arange(14, WIDTH - 8, 17.5)
            for side, away in ((-1, 13), (1, 13), (-1, 33))
            if away < 20 or 95 < x < 205
        ]
        plots += [(_lane(y) + side * 12, y, 1.5) for y in (104, 122, 140, 14) for side in (-1, 1)]
        for x, y, angle in plots:
            length, width, eaves, pitch = rng.uniform((5, 3.6, 3.4, 0.6), (7, 4.8, 7.5, 1))
            if self.is_clear(x, y, length) and rng.random() < 0.92:
                ridge = eaves + pitch * width
                house = _Box(x, y, angle, length, width, eaves, ridge, rng.random() < 0.35)
                self.box(house, rng.choice(_ROOFS), rng.choice(_WALLS))
        for x, side in zip((22, 96, 118, 171, 190, 222), (1, -1, 1, 1, -1, 1), strict=True):
            angle = float(np.arctan(_street(x + 0.5) - _street(x - 0.5)))
            paint = rng.choice(_CARS)
            car = _Box(x, float(_street(x)) + 1.8 * side, angle, 2.2, 0.9, 1.1, 1.5, True)
            self.box(car, paint, paint, _OTHER)

    def tree(self, x: float, y: float, height: float, radius: float, conifer: bool) -> None:
        rng, base = self.rng, _terrain(x, y)
        count = int(np.pi * radius**2 * (48 if conifer else 30))
        depth = rng.beta(1, 6, count)
        turn, up = rng.uniform(0, 2 * np.pi, count), rng.uniform(-0.7, 1, count)
        if conifer:
            share = 1 - np.sqrt(rng.random(count))
            out, rise = (1 - share) * (1 - 0.25 * (share * 7 % 1)), 0.15 + 0.85 * share
            leaves, up = np.array((46, 96, 64)) * rng.uniform(0.85, 1.2), 0.2 + 0.6 * share
        else:
            lumps = 1 + 0.14 * np.sin(4 * turn + x) * np.sin(6 * up + y)
            out, rise = np.sqrt(1 - up**2) * lumps, 0.62 + 0.38 * up * lumps * (1 - depth)
            leaves = rng.choice(_LEAVES, p=(0.3, 0.27, 0.22, 0.15, 0.06))
        east, north = np.array([np.cos(turn), np.sin(turn)]) * out * radius * (1 - depth)
        color = _lit(leaves, east / radius, north / radius, up) * (1.1 - depth[:, None])
        number = np.select([depth > 0.35, depth > 0.15], [3, 2], default=1)
        returns = np.column_stack([number, number + rng.integers(0, 2, count)])
        kind = _TREE if height > 4 else _SHRUB
        self.add((x + east, y + north, base + height * rise), color, kind, returns)
        self.cast_shadow(x + east, y + north, height * rise)
        self.leafy[self.pixels(x + east, y + north)] = True
        trunk = rng.normal((x, y, 0), 0.1, (int(6 * height), 3))
        trunk[:, 2] = base + rng.uniform(0, 0.5 * height, len(trunk))
        self.add(trunk.T, (92, 70, 52), kind, (2, 3))

    def trees(self) -> None:
        rng = self.rng
        sites = np.mgrid[3:WIDTH:6.5, 3:DEPTH:6.5].reshape(2, -1).T
        for x, y in sites + rng.uniform(-2.4, 2.4, sites.shape):
            wooded = _terrain(x, y) + 3 * _waves(x, y, 40, 2) > 12
            bank = abs(x - _river(y)) < 17
            if wooded:
                chance = 0.85
            elif bank:
                chance = 0.4
            else:
                chance = 0 if _is_field(x, y) else 0.17
            height = rng.uniform(10, 19) if wooded else rng.uniform(2.5, 13)
            conifer = bool(rng.random() < (0.6 if wooded else 0.08))
            radius = 0.8 + height * (0.14 if conifer else 0.27)
            if rng.random() < chance and self.is_clear(x, y, 0.7 * radius):
                self.tree(x, y, height, radius, conifer)

    def power_line(self) -> None:
        poles = np.column_stack([np.linspace(4, 236, 7), np.linspace(34, 6, 7)])
        tops = _terrain(*poles.T) + 12
        along = self.rng.uniform(0, len(poles) - 1, 4500)
        x, y, z = (np.interp(along, range(len(poles)), ends) for ends in (*poles.T, tops))
        sag = 7 * (along % 1) * (1 - along % 1)
        wires = (x, y + self.rng.choice([-1.2, 0, 1.2], len(x)), z - sag)
        self.add(wires, (70, 70, 76), _WIRE, (1, 2))
        for (x, y), top in zip(poles, tops, strict=True):
            mast = self.rng.normal((x, y, top), 0.08, (300, 3))
            mast[:230, 2] -= self.rng.uniform(0, 12, 230)
            mast[230:, 1] += self.rng.uniform(-1.4, 1.4, 70)
            self.add(mast.T, (120, 104, 88), _OTHER)

    def ground(self) -> None:
        rng, spacing = self.rng, PULSES_PER_SQUARE_METRE**-0.5
        pulses = np.mgrid[0:WIDTH:spacing, 0:DEPTH:spacing].reshape(2, -1)
        x, y = pulses + rng.uniform(0, spacing, pulses.shape)
        x, y = (values[~self.roofed[self.pixels(x, y)]] for values in (x, y))
        z = _terrain(x, y)
        dry = (0.5 + 0.35 * _waves(x, y, 45, 3) + 0.15 * _waves(x, y, 6, 4)).clip(0, 1)[:, None]
        color = (1 - dry) * (98, 146, 70) + dry * (156, 174, 92)
        kind = np.full(len(x), _GROUND)

        field = _is_field(x, y)
        crop = np.take(_CROPS, ((x + 0.2 * y) // 26).astype(int), axis=0, mode="wrap")
        furrows = np.sin((x + 0.2 * y) * 3.5)
        color[field] = (crop * (1 + 0.07 * furrows[:, None]))[field]
        z[field] += 0.06 * furrows[field]
        color[z < _WATER_LEVEL + 0.6] = (186, 174, 138)
        color = _lit(color, z - _terrain(x + 1, y), z - _terrain(x, y + 1), 1)

        off_street = abs(y - _street(x))
        span = 1 - ((x - _river(y)) / 15) ** 2
        off_street[(span > 0) & (rng.random(len(x)) < 0.35)] = np.inf  # Seen under the bridge.
        wet = (z < _WATER_LEVEL) & (off_street > 4.5)
        deep = (_WATER_LEVEL - z[wet, None]) / 2
        color[wet] = (1 - deep) * (112, 164, 172) + deep * (52, 108, 156)
        z[wet], kind[wet] = _WATER_LEVEL, _WATER
        for paved, paint in (
            (off_street < 4.5, (190, 186, 178)),
            ((off_street < 3.2) | (abs(x - _lane(y)) < 2.2), (100, 102, 108)),
            ((off_street < 0.18) & (x % 6 < 3), (240, 240, 232)),
        ):
            color[paved], kind[paved] = paint, _ROAD
        deck = (off_street < 4.5) & (span > 0)
        z[deck] += (3.2 * np.exp(-(((x - _river(y)) / 8) ** 2)) + span)[deck]
        kind[deck] = _BRIDGE

        color[self.shadow[self.pixels(x, y)]] *= (0.62, 0.66, 0.74)
        returns = np.where(self.leafy[self.pixels(x, y)], rng.integers(2, 4, len(x)), 1)
        self.add((x, y, rng.normal(z, 0.015)), color, kind, np.column_stack([returns, returns]))


def _is_field(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    east = x - _river(y)
    south = (y < _street(x) - 46) & (east > 20) & (abs(x - _lane(y)) > 22)
    return south | ((y > _street(x) + 44) & (east > 20) & (x < _lane(y) - 24))


def _lit(color: ArrayLike, east: ArrayLike, north: ArrayLike, up: ArrayLike) -> np.ndarray:
    """Return `color` as the sun lights surfaces whose normals have these components."""
    normals = np.column_stack(np.broadcast_arrays(east, north, up))
    facing = normals @ _SUN / np.linalg.norm(normals, axis=1)
    return np.multiply(color, 0.62 + 0.5 * facing.clip(0)[:, None])


def write_scan(path: Path, seed: int = 0) -> int:
    """Write the village as LAS 1.4, compressed if `path` ends in .laz; return its point count.

    Only an earlier scan of the village is replaced.
    """
    if path.exists():
        with path.open("rb") as file:
            if _SOFTWARE.encode() not in file.read(128):
                raise OptionError(f"{path} exists and is not the demo's. Name another folder.")
    village = _Village(seed)
    for feature in (village.buildings, village.trees, village.power_line, village.ground):
        feature()
    xyz, color, kind, returns = (np.concatenate(part) for part in zip(*village.parts, strict=True))

    # Three flight lines, flown back and forth at 60 m/s, 150 m up, with 200 sweeps a second.
    line = (xyz[:, 1] // (DEPTH / 3)).astype(int)
    across = xyz[:, 1] - (line + 0.5) * DEPTH / 3
    flown = np.where(line % 2, WIDTH - xyz[:, 0], xyz[:, 0])
    time = 4.0e8 + 90 * line + (flown // 0.3 + across / DEPTH) / 200
    order = np.argsort(time, kind="stable")

    fields = {
        "color": color.clip(0, 255).astype(np.uint16) * 257,
        "return_number": returns[:, 0],
        "number_of_returns": returns[:, 1],
        "classification": kind,
        "gps_time": time,
        "intensity": color.mean(1) * np.where(kind == _WATER, 2, 16) / returns[:, 1],
        "scan_angle": np.degrees(np.arctan(across / 150)) / 0.006,
        "point_source_id": line + 1,
    }
    slots = {slot.column.name: slot for slot in standard_slots(_POINT_FORMAT)}
    records = np.zeros((len(xyz), max(slot.end for slot in slots.values())), np.uint8)
    integer_positions(records)[:] = np.rint(xyz / _SCALE)
    for name, values in fields.items():
        slots[name].pack(records, values)
    with new_file(path, True, None) as temporary, temporary.open("wb") as file:
        _write_las(file, records[order], returns[:, 0], path.suffix.lower() == ".laz")
    return len(xyz)


def _write_las(file: BinaryIO, records: np.ndarray, returns: np.ndarray, compressed: bool) -> None:
    """Write records in the order given, which export would not keep."""
    laz = lazrs.LazVlr.new_for_compression(_POINT_FORMAT, 0)
    described = [write_crs(pyproj.CRS.from_epsg(_EPSG).to_json_dict(), as_keys=False)]
    if compressed:
        described.append(spec.Record(*spec.LASZIP, "LASzip", laz.record_data()))
    leading, size = b"".join(record.to_bytes() for record in described), spec.HEADER_SIZES[4]
    steps = integer_positions(records)
    header = np.zeros((), spec.HEADER)
    for key, value in {
        "signature": b"LASF",
        "global_encoding": spec.STANDARD_TIME | spec.WKT_BIT,
        "version": (1, 4),
        "system": b"OTHER",
        "software": _SOFTWARE.encode(),
        "created": (138, 2024),
        "header_size": size,
        "data_start": size + len(leading),
        "vlr_count": len(described),
        "point_format": _POINT_FORMAT | (spec.COMPRESSED_BIT if compressed else 0),
        "record_size": records.shape[1],
        "scales": _SCALE,
        "offsets": _ORIGIN,
        "max_min": (np.array([steps.max(0), steps.min(0)]) * _SCALE + _ORIGIN).T,
        "count": len(records),
        "returns": np.bincount(returns, minlength=16)[1:],
    }.items():
        header[key] = value
    file.write(header.tobytes()[:size] + leading)
    if compressed:
        compress(file, laz, iter([records]), None)
    else:
        file.write(records.data)

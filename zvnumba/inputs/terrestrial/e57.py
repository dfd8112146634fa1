"""E57 scans, in the file's own frame: poses applied, invalid points left out and counted.

A scan can only be decoded from its start, so each is staged by one task.
"""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from zvnumba.errors import InputError, require
from zvnumba.inputs.source import Context, Source, ValueRange
from zvnumba.inputs.tables.columns import Choose
from zvnumba.inputs.tables.source import point_source
from zvnumba.inputs.tables.staged import Staged, folder, profiles_of, stage
from zvnumba.inputs.tables.table import Block, Table
from zvnumba.inputs.tables.values import NO_ROWS, narrowest
from zvnumba.inputs.terrestrial.stations import AXES, Pose, Types, attribute_types, scan_block
from zvnumba.store.backends.backend import Backend

e57 = require("pye57.libe57", "e57", "Reading E57")

_BLOCK_ROWS = 1 << 18
_CARTESIAN = ("cartesianX", "cartesianY", "cartesianZ")
_SPHERICAL = ("sphericalRange", "sphericalAzimuth", "sphericalElevation")
_STATES = {_CARTESIAN: "cartesianInvalidState", _SPHERICAL: "sphericalInvalidState"}
_LIMITS = {
    "intensity": ("intensity", "intensityLimits"),
    "color": ("colorRed", "colorLimits"),
}
"""For an attribute, its first field and the node in which a scan declares that field's range."""
_NO_LIMIT = 2.0**33
"""A range this wide is that of a number type, which writers give when they know none."""
_SINGLE, _DOUBLE = np.dtype("<f4"), np.dtype("<f8")


@dataclass(frozen=True)
class _Scan:
    """`fields` are the types of all that its points hold, by path; `limits` are by attribute."""

    index: int
    count: int
    fields: Types
    pose: Pose | None
    limits: dict[str, tuple[float, float]]

    @property
    def system(self) -> tuple[str, str, str]:
        return _CARTESIAN if set(_CARTESIAN) <= set(self.fields) else _SPHERICAL

    @property
    def attributes(self) -> dict[str, str]:
        """The path of each attribute, by its name."""
        spent = (*self.system, _STATES[self.system])
        paths = [path for path in self.fields if path not in spent]
        return {path.replace(":", "_").replace("/", "_"): path for path in paths}


def open(backend: Backend, key: str, name: str, context: Context) -> Source:
    with _opened(backend, key, name) as file:
        root = file.root()
        nodes = root["data3D"] if root.isDefined("data3D") else ()
        scans = [_scan(nodes[index], index, name, context) for index in range(len(nodes))]
        if root.isDefined("images2D") and (images := len(root["images2D"])):
            noun = "image" if images == 1 else "images"
            context.note(f"{name}: {images:,} embedded {noun} left out.")
        stated = root["coordinateMetadata"].value() if root.isDefined("coordinateMetadata") else ""
    crs = _crs(stated)
    rows = [0] * len(scans)

    def read(choose: Choose) -> Table:
        columns, parts = _staged(backend, key, name, context, scans, choose)
        for part in parts:
            rows[part.facts] += part.rows
        profiles = profiles_of(parts, columns, name) if parts else dict.fromkeys(columns, NO_ROWS)
        stamp = partial(str, _stamp(backend, key))
        return Table(name, profiles, parts, stamp, "valid point {}".format, crs=crs)

    source = point_source(read, context)
    source.value_ranges = _value_ranges(scans, rows, name)
    if crs is None and stated.strip():
        source.crs_doubt = f"the coordinate system {stated[:60]!r}"
    return source


def _stamp(backend: Backend, key: str) -> str:
    return f"{backend.url}/{key} {backend.stamp(key)}"


def _value_ranges(scans: list[_Scan], rows: list[int], name: str) -> dict[str, list[ValueRange]]:
    """Return the limits of the attributes for which every scan that has them declares some."""
    ranges: dict[str, list[ValueRange]] = {}
    starts = list(accumulate(rows, initial=0))
    for attribute, (path, _) in _LIMITS.items():
        holders = [scan for scan in scans if rows[scan.index] and path in scan.fields]
        if all(attribute in scan.limits for scan in holders):
            ranges[attribute] = [
                ValueRange(
                    f"{name}, scan {scan.index}" if len(scans) > 1 else name,
                    starts[scan.index],
                    starts[scan.index + 1],
                    *scan.limits[attribute],
                )
                for scan in holders
            ]
    return ranges


@contextmanager
def _opened(backend: Backend, key: str, name: str) -> Iterator[Any]:
    if backend.get(key, 0, 8) != b"ASTM-E57":
        raise InputError(f"{name} is not an E57 file: it does not start with 'ASTM-E57'.")
    with tempfile.NamedTemporaryFile(suffix=".e57") as copy:
        if not backend.is_local:
            with backend.open(key) as remote:
                shutil.copyfileobj(remote, copy, 1 << 23)
            copy.flush()
        path = f"{backend.url}/{key}" if backend.is_local else copy.name
        try:
            with closing(e57.ImageFile(path, "r")) as file:
                yield file
        except e57.E57Exception as error:
            cause = str(error).strip().splitlines()[0]
            raise InputError(f"{name} is damaged or truncated: {cause}.") from error


def _staged(
    backend: Backend, key: str, name: str, context: Context, every: list[_Scan], choose: Choose
) -> tuple[tuple[str, ...], list[Staged]]:
    """Return the chosen columns, and their rows in parts whose facts are their scan's index."""
    scans = [scan for scan in every if scan.count]
    single = all(
        scan.pose is None and all(scan.fields.get(axis) == _SINGLE for axis in _CARTESIAN)
        for scan in scans
    )
    own = [{column: s.fields[path] for column, path in s.attributes.items()} for s in scans]
    types = dict.fromkeys(AXES, _SINGLE if single else _DOUBLE)
    types |= attribute_types(own, len(every), name, context)
    columns = choose(dict.fromkeys(types, ()), name, AXES).columns

    wanted = {column: types[column] for column in columns}
    prefix = folder(_stamp(backend, key), columns)
    task = partial(_stage_scans, backend, key, name, context.scratch, prefix, wanted)
    # Every task would fetch its own copy of a remote file.
    shares = [[scan] for scan in scans] if backend.is_local else [scans]
    parts = [part for share in context.map(f"Reading {name}", task, shares) for part in share]
    total = sum(scan.count for scan in scans)
    if invalid := total - sum(part.rows for part in parts):
        context.note(f"{name}: {invalid:,} of {total:,} points are marked invalid and left out.")
    return columns, parts


def _scan(node: Any, index: int, name: str, context: Context) -> _Scan:
    points = node["points"]
    fields = {}
    for path, leaf in _leaves(e57.StructureNode(points.prototype()), ""):
        if (dtype := _dtype(leaf, path)) is None:
            context.note(f"{name}, scan {index}: the field {path!r} is not a number; left out.")
        else:
            fields[path] = dtype
    pose = _pose(node, f"{name}, scan {index}")
    scan = _Scan(index, points.childCount(), fields, pose, _limits(node))
    if scan.count and not set(scan.system) <= set(fields):
        raise InputError(f"{name}, scan {index}: the points have no coordinates.")
    return scan


def _limits(node: Any) -> dict[str, tuple[float, float]]:
    """Return the ranges that a scan declares, or else those of its fields that are integers."""
    prototype, found = e57.StructureNode(node["points"].prototype()), {}
    for attribute, (path, holder) in _LIMITS.items():
        if not prototype.isDefined(path):
            continue
        ends = f"{path}Minimum", f"{path}Maximum"
        if node.isDefined(holder) and all(map(node[holder].isDefined, ends)):
            low, high = (_number(node[holder][end]) for end in ends)
        elif isinstance(field := prototype[path], e57.IntegerNode):
            low, high = field.minimum(), field.maximum()
        elif isinstance(field, e57.ScaledIntegerNode):
            low, high = field.scaledMinimum(), field.scaledMaximum()
        else:
            continue
        if 0 < high - low < _NO_LIMIT:
            found[attribute] = low, high
    return found


def _number(node: Any) -> float:
    return float(node.scaledValue() if isinstance(node, e57.ScaledIntegerNode) else node.value())


def _leaves(structure: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for index in range(structure.childCount()):
        title = structure.get(index).elementName()
        child = structure[title]
        if isinstance(child, e57.StructureNode):
            yield from _leaves(child, f"{prefix}{title}/")
        else:
            yield prefix + title, child


def _dtype(node: Any, path: str) -> np.dtype[Any] | None:
    if isinstance(node, e57.IntegerNode):
        return narrowest(node.minimum(), node.maximum())
    if isinstance(node, e57.FloatNode):
        return _SINGLE if node.precision() == e57.E57_SINGLE else _DOUBLE
    if isinstance(node, e57.ScaledIntegerNode):
        # float32 keeps every step of a small range apart, and is what other readers give.
        reach = max(abs(node.scaledMinimum()), abs(node.scaledMaximum()))
        return _SINGLE if path == "intensity" and reach < abs(node.scale()) * 2**21 else _DOUBLE
    return None


def _pose(node: Any, where: str) -> Pose | None:
    def numbers(path: str, defaults: Mapping[str, float]) -> np.ndarray:
        if not node.isDefined("pose") or not node["pose"].isDefined(path):
            return np.array(list(defaults.values()))
        return np.array([_number(node["pose"][path][member]) for member in defaults])

    turn = numbers("rotation", {"w": 1.0, "x": 0.0, "y": 0.0, "z": 0.0})
    shift = numbers("translation", dict.fromkeys(AXES, 0.0))
    if not turn[1:].any() and not shift.any():
        return None
    if not np.isfinite([*turn, *shift]).all():
        raise InputError(f"{where}: the pose is not finite.")
    # Some writers leave the rotation all zero to mean none.
    w, x, y, z = turn / np.linalg.norm(turn) if turn.any() else (1, 0, 0, 0)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return Pose(np.eye(3) + 2 * w * cross + 2 * (cross[:, :, None] * cross).sum(1), shift)


def _stage_scans(
    backend: Backend,
    key: str,
    name: str,
    scratch: Backend,
    prefix: str,
    types: Types,
    scans: list[_Scan],
) -> list[Staged]:
    parts = []
    with _opened(backend, key, name) as file:
        for scan in scans:
            for number, raw in enumerate(_decoded(file, scan, types, name)):
                block = _block(scan, raw, types)
                if len(next(iter(block.values()))):
                    place = f"{prefix}/{scan.index}.{number}"
                    parts.append(stage(scratch, place, block, scan.index))
    return parts


def _decoded(file: Any, scan: _Scan, types: Types, name: str) -> Iterator[dict[str, np.ndarray]]:
    paths = [*scan.system, *(path for column, path in scan.attributes.items() if column in types)]
    if _STATES[scan.system] in scan.fields:
        paths.append(_STATES[scan.system])
    rows = min(scan.count, _BLOCK_ROWS)
    # The binding takes a buffer's type from its letter, and knows "q" but not "l" as 64 bits.
    arrays = {path: np.empty(rows, "d" if scan.fields[path].kind == "f" else "q") for path in paths}
    buffers = e57.VectorSourceDestBuffer()
    for path, array in arrays.items():
        buffers.append(e57.SourceDestBuffer(file, path, array, rows, True, True, array.itemsize))
    done = 0
    with closing(file.root()["data3D"][scan.index]["points"].reader(buffers)) as reader:
        while count := reader.read():
            done += count
            yield {path: array[:count] for path, array in arrays.items()}
    if done != scan.count:
        raise InputError(f"{name}, scan {scan.index}: {done:,} of {scan.count:,} points are there.")


def _block(scan: _Scan, raw: dict[str, np.ndarray], types: Types) -> Block:
    state = raw.get(_STATES[scan.system])
    if state is not None and state.any():
        raw = {path: values[state == 0] for path, values in raw.items()}
    x, y, z = (raw[path] for path in scan.system)
    if scan.system == _SPHERICAL:
        flat = x * np.cos(z)
        x, y, z = flat * np.cos(y), flat * np.sin(y), x * np.sin(z)
    if scan.pose is not None:
        x, y, z = scan.pose.apply(x, y, z)
    found = {column: raw[path] for column, path in scan.attributes.items() if path in raw}
    return scan_block(scan.index, found | {"x": x, "y": y, "z": z}, types)


def _crs(text: str) -> dict[str, Any] | None:
    if not text.strip():
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return dict(CRS.from_user_input(text).to_json_dict())
    except CRSError:
        return None

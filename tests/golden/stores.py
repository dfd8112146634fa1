"""The golden stores: how they were made, and the plain values that reading them must give.

`python -m tests.golden.stores` adds a folder for the current release. Those of earlier releases
are never made again: they are what users have on their disks.
"""

import json
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import zvnumba as zn
from tests.support.store_cases import PATHS, make, write_ours
from tests.support.store_contents import assert_holds
from zvnumba.format.schema import GEOMETRIES

HERE = Path(__file__).parent
OPTIONS = {
    "0.7": {"compressor": "lz4"},
    "0.9": {},
    "0.10": {"shard": 2},
}
READERS = {
    "point_cloud": zn.read_points,
    "line": zn.read_lines,
    "polyline": zn.read_polylines,
    "streamline": zn.read_polylines,
    "graph": zn.read_graph,
    "skeleton": zn.read_skeleton,
    "mesh": zn.read_mesh,
}


def values(path, level):
    """Return a level as JSON, through the public readers and free of their order of rows."""
    geometry = zn.open_store(path).geometry
    found = READERS[geometry](path, level=level)
    columns = {"position": found.positions, **dict(sorted(found.attributes.items()))}
    if found.object_ids is not None:
        ids = found.object_ids
        if len(ids) != len(found.positions):
            ids = np.repeat(ids, 2 if geometry == "line" else np.diff(found.offsets))
        columns["object"] = ids
    vertices = _rows(columns.values())
    links = getattr(found, "faces", getattr(found, "edges", None))
    return {
        "columns": {
            name: "text" if column.dtype.kind in "OTU" else column.dtype.name
            for name, column in columns.items()
        },
        "vertices": vertices if geometry in PATHS else sorted(vertices),
        "links": []
        if links is None
        else sorted(_rows([found.positions[links], *found.link_attributes.values()])),
        "objects": _rows([found.objects, *found.object_attributes.values()]),
        "groups": _rows([found.groups, *found.group_attributes.values()]),
    }


def _rows(columns):
    return [[np.asarray(v).tolist() for v in row] for row in zip(*columns, strict=True)]


def _cases():
    found = {geometry: make(geometry, count=18) for geometry in GEOMETRIES}
    found["plain_points"] = make("point_cloud", ndim=2, count=18, objects=False, dtype="f8")
    found["plain_points"].attributes["gene"] = np.array(["Actb", "Sox2", "Sox2"] * 6)
    for case in found.values():
        case.positions = np.round(case.positions * 16) / 16
        if case.geometry in ("graph", "mesh"):
            case.links = case.links[:12]
            case.link_attributes = {"weight": np.arange(12, dtype="f4")}
    return found


def _writers():
    """Return, by the name of a store, what writes it with some options."""

    def merged(case, path, **options):
        write_ours(path, case, ratios=[2], cross_level="explicit", **options)
        assert_holds(path, case)

    def thinned(case, path, **options):
        write_ours(path, case, ratios=[2], method="thin", seed=3, **options)
        assert_holds(path, case)

    def appended(case, path, **options):
        write_ours(path, case, ratios=[2], **options)
        zn.append(path, case.positions[:6] - 25)

    cases = _cases()
    writers = {name: partial(merged, case) for name, case in cases.items()}
    for name in ("plain_points", "streamline", "skeleton", "mesh"):
        writers[f"thinned_{name}"] = partial(thinned, cases[name])
    return writers | {"appended_points": partial(appended, cases["plain_points"])}


def _anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def main():
    folder, expected = HERE / zn.__version__, {}
    folder.mkdir()
    for generation, options in OPTIONS.items():
        archive = folder / f"format-{generation}.tar.xz"
        with tempfile.TemporaryDirectory() as scratch, tarfile.open(archive, "w:xz") as tar:
            for name, write in _writers().items():
                path = Path(scratch, name)
                write(path, format_version=generation, **options)
                levels = [values(path, level) for level in (0, 1)]
                assert expected.setdefault(name, levels) == levels
                tar.add(path, name, filter=_anonymous)
    lines = (f"{json.dumps(name)}: {json.dumps(levels)}" for name, levels in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()

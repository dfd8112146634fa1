"""Sound stores to validate, and ways to damage a copy of one. Nothing here uses zvnumba."""

import json
import shutil
import struct
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

_WRITER = Path(__file__).with_name("validation_samples.py")
GONE = object()


@cache
def reference_samples(base, python=sys.executable):
    """Return the folder of stores that the zarr-vectors release under `python` writes."""
    folder = Path(tempfile.mkdtemp(prefix="samples", dir=base))
    subprocess.run([python, _WRITER, folder], check=True, timeout=300)
    return folder


def edit(file, changes):
    """Change a JSON file. Keys of `changes` are dotted paths; a value may be GONE or a function."""

    def damage(store):
        path = store / (file if file.endswith((".json", ".zattrs")) else f"{file}/zarr.json")
        document = json.loads(path.read_text()) if path.exists() else {}
        for dotted, value in changes.items():
            *steps, last = (int(step) if step.isdigit() else step for step in dotted.split("."))
            holder = document
            for step in steps:
                holder = holder[step]
            if value is GONE:
                del holder[last]
            else:
                holder[last] = value(holder[last]) if callable(value) else value
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(document))

    return damage


def attributes(node, **changes):
    return edit(node, {f"attributes.{key}": value for key, value in changes.items()})


def root(**changes):
    return attributes(".", **{f"zarr_vectors.{key}": value for key, value in changes.items()})


def level(index, **changes):
    named = {f"zarr_vectors_level.{key}": value for key, value in changes.items()}
    return attributes(str(index), **named)


def remove(*paths):
    def damage(store):
        for path in paths:
            shutil.rmtree(store / path) if (store / path).is_dir() else (store / path).unlink()

    return damage


def write(path, data):
    def damage(store):
        (store / path).parent.mkdir(parents=True, exist_ok=True)
        (store / path).write_bytes(data)

    return damage


def copy(source, target):
    return lambda store: shutil.copytree(store / source, store / target)


def both(*damages):
    return lambda store: [damage(store) for damage in damages]


def cell(path, change):
    """Replace the payload of an uncompressed 0.9 cell by `change(payload)`."""

    def damage(store):
        payload = bytes(change((store / path).read_bytes()[8:]))
        (store / path).write_bytes(struct.pack("<II", 1, len(payload)) + payload)

    return damage


def put(dtype, index, value):
    """Return the change to a payload that sets one of its values."""

    def change(payload):
        size = np.dtype(dtype).itemsize
        start = index * size
        return payload[:start] + np.array(value, dtype).tobytes() + payload[start + size :]

    return change


def write_draft(store):
    """Write a streamline store of two levels in the vocabulary of the draft specification."""

    def node(path, shape=None, dtype="uint8", **zattrs):
        document = {"zarr_format": 3, "node_type": "array" if shape else "group"}
        if shape:
            grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
            document |= {"shape": shape, "data_type": dtype, "chunk_grid": grid, "fill_value": 0}
            document |= {"chunk_key_encoding": {"name": "default"}, "codecs": [{"name": "bytes"}]}
        edit(path, document)(store)
        if zattrs:
            edit(f"{path}/.zattrs", zattrs)(store)

    datasets = []
    for index, ratio in enumerate([1, 2]):
        bins = {"bin_ratio": [ratio] * 3, "bin_shape": [50.0 * ratio] * 3}
        node(f"{index}", level=index, object_sparsity=1 / ratio, sparsity_strategy="length", **bins)
        node(f"{index}/vertices", [4, 3], "float32")
        for name in ("vertex_fragments", "link_fragments"):
            node(f"{index}/{name}", [16], zv_array=name, encoding="fragment_index_v1")
            write(f"{index}/{name}/c/0", struct.pack("<IHHII", 0x5A564647, 1, 0, 0, 0))(store)
        node(f"{index}/links/0", [3, 2], "int32", link_width=2, level_delta=0)
        node(f"{index}/object_index", zv_array="object_index", num_objects=2, sid_ndim=3)
        node(f"{index}/object_index/offsets", [2], "int64")
        node(f"{index}/cross_chunk_links/0", [1, 2], num_links=1, sid_ndim=3, level_delta=0)
        node(f"{index}/cross_chunk_link_attributes/weight/0", [1], num_links=1)
        node(f"{index}/groupings", [2], "int64")
        for folder in ("attributes", "object_attributes"):
            node(f"{index}/{folder}")
            node(f"{index}/{folder}/fa", [4], "float32")
        transforms = [
            {"type": "scale", "scale": [float(ratio)] * 3},
            {"type": "translation", "translation": [25.0 * ratio] * 3},
        ]
        entry = {"path": str(index), "level": index, "coordinateTransformations": transforms}
        datasets.append(entry | bins)
    node(
        ".",
        zarr_vectors_version="1.0",
        geometry_type="streamline",
        spatial_dims=3,
        chunk_shape=[200.0] * 3,
        base_bin_shape=[50.0] * 3,
        coordinate_system="RAS",
        bounding_box={"min": [0, 0, 0], "max": [9, 9, 9]},
        step_size=0.5,
        step_size_unit="mm",
        multiscales=[{"axes": [{"name": n, "type": "space"} for n in "zyx"], "datasets": datasets}],
    )
    write("metadata.json", b"{}")(store)
    return store

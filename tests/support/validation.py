"""Sound stores to validate, and ways to damage a copy of one. The damage does not use zvnumba."""

import json
import shutil
import struct
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from numcodecs import Blosc, VLenBytes, Zstd

import zvnumba as zn

_WRITER = Path(__file__).with_name("validation_samples.py")
_BLOCKS = ("zarr_vectors_level", "zarr_vectors")
GONE = object()


@cache
def reference_samples(base, python=sys.executable):
    """Return the folder of stores that the zarr-vectors release under `python` writes."""
    folder = Path(tempfile.mkdtemp(prefix="samples", dir=base))
    subprocess.run([python, _WRITER, folder], check=True, timeout=300)
    return folder


def sample_path(request, name):
    """Return a sound store that must not be changed: `draft`, or `<generation>/<name>`.

    No reference writes 0.10, so those are migrated from 0.9.
    """
    base = request.getfixturevalue("tmp_path_factory").getbasetemp()
    generation, _, stem = name.partition("/")
    if generation == "0.7":
        return reference_samples(base, request.getfixturevalue("old_reference")) / stem
    if generation == "0.9":
        return reference_samples(base) / stem
    path = base / f"sample-{generation}-{stem}"
    if not path.exists() and generation == "draft":
        write_draft(path)
    elif not path.exists():
        zn.migrate(reference_samples(base) / stem, path, format_version=generation)
    return path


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


def block(node, **changes):
    """Change the format's own attributes of a level or an array, wherever they are kept."""

    def damage(store):
        found = json.loads((store / node / "zarr.json").read_text())["attributes"]
        prefix = next((f"{key}." for key in _BLOCKS if key in found), "")
        attributes(node, **{prefix + key: value for key, value in changes.items()})(store)

    return damage


def level(index, **changes):
    return block(str(index), **changes)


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


def chunk_file(path, change):
    """Replace a Zarr chunk, plain or in Zstandard or Blosc, by `change(its bytes)`."""

    def damage(store):
        data = (store / path).read_bytes()
        node = json.loads((store / path.partition("/c/")[0] / "zarr.json").read_text())
        codec = {"zstd": Zstd(), "blosc": Blosc()}.get(node["codecs"][-1]["name"])
        data = codec.encode(change(codec.decode(data))) if codec else change(data)
        (store / path).write_bytes(data)

    return damage


def blob(path, change):
    """Replace the bytes of a 0.7 blob."""

    def damage(store):
        def resize(data):
            data = change(data)
            size = [len(data)]
            edit(path, {"shape": size, "chunk_grid.configuration.chunk_shape": size})(store)
            return data

        chunk_file(f"{path}/c/0", resize)(store)

    return damage


def _cell_path(store, array, key):
    node = json.loads((store / array / "zarr.json").read_text())
    if node["node_type"] == "group":
        return f"{array}/{key}"
    own = node["attributes"].get("zarr_vectors", node["attributes"])
    chunk = np.array(key.split("."), int)
    return "/".join([array, "c", *map(str, chunk - own.get("chunk_grid_origin", 0))])


def cell(array, change, key="0.0.0"):
    """Replace the payload of a cell by `change(payload)`, in any generation."""

    def framed(data):
        payload = change(data[8:])
        return struct.pack("<II", 1, len(payload)) + payload

    def damage(store):
        path = _cell_path(store, array, key)
        (chunk_file(path, framed) if "/c/" in path else blob(path, change))(store)

    return damage


def lose(array, key="0.0.0"):
    """Delete a cell's files and tell nobody."""
    return lambda store: remove(_cell_path(store, array, key))(store)


def unlist(array, key="0.0.0"):
    return block(array, nonempty_chunks=lambda keys: [each for each in keys if each != key])


def manifest(row, change, index=0):
    """Replace one manifest of level `index`."""

    def edit_items(data):
        items = VLenBytes().decode(data)
        items[row] = change(items[row])
        return VLenBytes().encode(items)

    return chunk_file(f"{index}/object_index/manifests/c/0", edit_items)


def put(dtype, index, value, offset=0):
    """Return the change to a payload that sets one of its values, counted from `offset`."""

    def change(payload):
        size = np.dtype(dtype).itemsize
        start = offset + index * size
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

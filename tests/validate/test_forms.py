"""Legal forms that neither release of zarr-vectors writes: each passes, and fails once damaged."""

import numpy as np
import pytest
import zarr
from numcodecs import VLenBytes, Zstd

import zvnumba as zn
from tests.support.validation import (
    GONE,
    attributes,
    blob,
    block,
    both,
    cell,
    copy,
    level,
    lose,
    put,
    remove,
    root,
    write,
)

INDEX = "0/object_index"


def manifests_of(store):
    return VLenBytes().decode(Zstd().decode((store / INDEX / "manifests/c/0").read_bytes()))


def packed_index(store):
    """The older index of 0.7: manifests end to end, and where each starts."""
    items = manifests_of(store)
    starts = np.cumsum([0, *map(len, items[:-1])])
    for name, data in (("data", b"".join(items)), ("offsets", starts.tobytes())):
        copy("0/vertices/0.0.0", f"{INDEX}/{name}")(store)
        blob(f"{INDEX}/{name}", lambda _, data=data: data)(store)
    both(remove(f"{INDEX}/manifests"), block(INDEX, layout=GONE))(store)


def dense_index(store):
    layout = np.dtype([("chunk", "<i8", 3), ("mode", "u1"), ("fragment", "<i8")])
    blocks = [np.frombuffer(item, layout, offset=4) for item in manifests_of(store)]
    counts, rows = np.array([len(each) for each in blocks]), np.concatenate(blocks)
    tables = {
        "manifest_spans": np.column_stack([counts.cumsum() - counts, counts]),
        "manifest_blocks": np.column_stack([rows["chunk"], rows["fragment"]]),
    }
    for name, table in tables.items():
        zarr.create_array(store / INDEX / name, data=table, chunks=table.shape)
    both(remove(f"{INDEX}/manifests"), block(INDEX, layout="dense_manifests_v1"))(store)


def last_block(store):
    zarr.open_array(store / INDEX / "manifest_blocks")[-1, -1] = 99


def duplicated(store):
    """File each of the two links that cross under its other chunk too."""
    old, new = "0/links/0/+1.0.0", "0/links/0/-1.0.0"
    data = (store / old / "c/0/0/0").read_bytes()
    perm, first, second = np.frombuffer(data, "<i8", offset=24).reshape(-1, 3).T
    both(
        copy(old, new),
        remove(f"{new}/c"),
        write(f"{new}/c/1/0/0", data[:24] + np.column_stack([1 - perm, second, first]).tobytes()),
        block(new, offsets=[[-1, 0, 0]], nonempty_chunks=["0.0.0"]),
        block("0/links/0", store="duplicate", num_physical_records=4),
    )(store)


DEFERRED = both(
    attributes("0", zarr_vectors_presence="deferred"), block("0/vertices", nonempty_chunks=GONE)
)
IDENTITY = both(
    root(object_index_convention="identity"),
    remove(INDEX, "0/cross_chunk_links"),
    *(lose(array, "-1.0.0") for array in ("0/vertices", "0/vertex_fragments")),
    lambda store: level(
        0,
        vertex_count=(store / "0/vertices/0.0.0/c/0").stat().st_size // 12,
        arrays_present=["vertices"],
    )(store),
)
FORMS = {
    "packed": (
        "0.7/line",
        packed_index,
        blob(f"{INDEX}/data", put("u4", 0, 9)),
        "manifests_decode",
    ),
    "dense": ("0.9/streamline", dense_index, last_block, "manifest_fragments_exist"),
    "duplicate": ("0.9/line", duplicated, remove("0/links/0/-1.0.0"), "link_counts_true"),
    "deferred": ("0.9/points", DEFERRED, lose("0/vertices"), "vertex_count_true"),
    "identity": (
        "0.7/polyline",
        IDENTITY,
        cell("0/vertices", lambda payload: payload[12:]),
        "fragments_decode",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_form(sample, form):
    source, convert, damage, name = FORMS[form]
    store = sample(source)
    convert(store)
    report = zn.validate(store, level=5)
    assert report.ok, str(report)
    damage(store)
    assert name in {check.name for check in zn.validate(store, level=5).errors}

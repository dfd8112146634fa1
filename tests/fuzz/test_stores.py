"""Whatever is damaged in a store, the reader raises only our errors and the validator none."""

import json
import shutil

import pytest

import zvnumba as zn
from tests.support.fuzzing import damaged_bytes, damaged_json, rounds
from tests.support.validation import sample_path
from zvnumba.format.generations import DIALECTS, parse_root
from zvnumba.store.backends.local import LocalBackend
from zvnumba.store.read.reader import StoreReader
from zvnumba.validate.findings import CUT_SHORT

SAMPLES = [
    *("0.9/graph", "0.9/objects", "0.9/sharded", "0.9/labelled", "0.9/traced", "0.9/grown_pyramid"),
    *("0.7/graph", "0.7/objects", "0.7/line_pyramid", "0.10/streamline", "0.10/by_attribute"),
    "draft",
]


def read_everything(store):
    reader = StoreReader(LocalBackend(store))
    for level in map(reader.level, reader.level_indices):
        for chunk in level.chunks:
            rows = len(level.positions(chunk))
            level.fragments(chunk, rows).gather()
            for column in level.schema.columns:
                level.attribute(column.name, chunk, rows=rows)
            for column in level.fragment_columns:
                level.fragment_attribute(column.name, chunk)
            for delta in level.link_deltas:
                level.links(chunk, delta)
        level.manifests(), level.object_attributes(), level.groups(), level.group_attributes()


@pytest.mark.parametrize("generation", ["0.7", "0.9", "0.10"])
def test_root_and_level_metadata(request, generation, tally):
    store = sample_path(request, f"{generation}/grown_pyramid")
    sound = [json.loads((store / p / "zarr.json").read_text())["attributes"] for p in (".", "1")]

    def target(rng):
        documents, which = list(sound), rng.randrange(2)
        documents[which] = damaged_json(rng, sound[which])
        try:
            root = parse_root(documents[0])
            level = DIALECTS[root.generation].parse_level(root, 1, documents[1])
        except zn.ZVError:
            tally["refused"] += 1
            return
        tally["read"] += 1
        for sizes in (root.chunk_shape, root.bin_shape, level.chunk_shape, level.bin_shape):
            assert len(sizes) == root.ndim
            assert min(sizes) > 0

    rounds(target, 5)
    assert set(tally) == {"read", "refused"}


@pytest.mark.parametrize("part", ["metadata", "data"])
def test_whole_stores(request, tmp_path, part, tally):
    stores = [
        shutil.copytree(sample_path(request, name), tmp_path / name.replace("/", "-"))
        for name in SAMPLES
    ]
    files = {
        store: [
            path
            for path in sorted(store.rglob("*"))
            if path.is_file() and path.name.endswith((".json", ".zattrs")) == (part == "metadata")
        ]
        for store in stores
    }

    def examine(store, path, strict):
        report = zn.validate(store, level=5, strict=strict, workers=1)
        assert not [check for check in report.checks if CUT_SHORT in check.message], path
        str(report).encode()
        tally["valid" if report.ok else "invalid"] += 1
        try:
            if store.name != "draft":
                read_everything(store)
        except zn.ZVError as error:
            assert not report.ok, f"{path} passes, and cannot be read: {error}"
            tally["refused"] += 1

    def target(rng):
        store = rng.choice(stores)
        path = rng.choice(files[store])
        sound = path.read_bytes()
        if rng.random() < 0.05:
            path.unlink()
        elif part == "data" or rng.random() < 0.05:
            path.write_bytes(damaged_bytes(rng, sound))
        else:
            path.write_text(json.dumps(damaged_json(rng, json.loads(sound))))
        try:
            examine(store, path, strict=rng.random() < 0.2)
        finally:
            path.write_bytes(sound)

    rounds(target)
    assert set(tally) == {"valid", "invalid", "refused"}

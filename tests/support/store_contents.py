"""All that a store holds, as plain values that compare with `==`."""

from collections import Counter
from pathlib import Path

import numpy as np

from tests.support.store_cases import PATHS
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader


def open_reader(path):
    return StoreReader(open_backend(path))


def files(path):
    path = Path(path)
    return {str(f.relative_to(path)): f.read_bytes() for f in path.rglob("*") if f.is_file()}


def frozen(values):
    """Return an array's type, shape and bytes, so that NaN equals NaN."""
    return str(values.dtype), values.shape, values.tobytes()


def rows_of(*columns):
    """Count the rows of some arrays side by side."""
    flat = [np.reshape(column, (len(column), -1)).tolist() for column in columns]
    return Counter(tuple(map(tuple, row)) for row in zip(*flat, strict=True))


def link_rows(level, delta):
    """Count the links, each as its endpoints (chunk, row) and its attributes."""
    found = Counter()
    for chunk in level.chunks:
        links = level.links(chunk, delta)
        values = [links.attributes[name] for name in sorted(links.attributes)]
        for number in range(len(links)):
            ends = np.column_stack([links.chunks[links.slots[number]], links.rows[number]])
            found[frozen(ends), *(frozen(v[number, ...]) for v in values)] += 1
    return found


def level_contents(level):
    meta, manifests = level.meta, level.manifests()
    cells = {}
    for chunk in level.chunks:
        cells[chunk] = [
            level.positions(chunk),
            *level.fragments(chunk).gather(),
            *(level.attribute(column.name, chunk) for column in level.schema.columns),
            *(level.fragment_attribute(column.name, chunk) for column in level.fragment_columns),
        ]
    return {
        "meta": (meta.vertex_count, meta.bin_ratio, meta.bin_shape, meta.chunk_shape),
        "history": (meta.parent_level, meta.coarsening_method, meta.object_sparsity, meta.extra),
        "schema": (level.schema, level.fragment_columns),
        "cells": {chunk: [frozen(v) for v in values] for chunk, values in cells.items()},
        "links": {d: rows for d in level.link_deltas if (rows := link_rows(level, d))},
        "ids": level.object_ids().tolist(),
        "manifests": [
            frozen(v) for v in (manifests.offsets, manifests.chunks, manifests.fragments)
        ],
        "object_attributes": {n: frozen(v) for n, v in level.object_attributes().items()},
        "groups": [group.tolist() for group in level.groups()],
        "group_attributes": {n: frozen(v) for n, v in level.group_attributes().items()},
    }


def contents(path):
    """Return what must survive a change of generation, row numbers included."""
    store = open_reader(path)
    root = store.root
    found = {index: level_contents(store.level(index)) for index in store.level_indices}
    grid = (root.chunk_shape, root.base_bin_shape, root.bounds, root.coordinate_offset)
    return found | {"root": (root.axes, root.geometries, grid, root.links_convention, root.crs)}


def assert_holds(path, case, absent=np.nan):
    """Check level 0 against the `Case` that was written; `absent` stands for a link's NaN."""
    level = open_reader(path).level(0)
    positions = {chunk: level.positions(chunk) for chunk in level.chunks}
    assert level.schema.geometry == case.geometry
    assert level.dtype == case.positions.dtype
    columns = {column.name: column for column in level.schema.columns}
    assert set(columns) == set(case.attributes)
    found = [np.concatenate(list(positions.values()))]
    for name, given in case.attributes.items():
        values = np.concatenate([level.attribute(name, chunk) for chunk in level.chunks])
        if columns[name].categories:
            values = np.array(columns[name].categories)[values]
        assert (values.dtype, values.shape) == (given.dtype, given.shape), name
        found.append(values)
    assert rows_of(*found) == rows_of(case.positions, *case.attributes.values())
    assert level.schema.has_objects == (case.ids is not None)
    if case.ids is not None:
        _assert_objects(level, positions, case)
    if case.links is not None:
        links = Counter()
        for chunk in level.chunks:
            records = level.links(chunk)
            ends = [
                [positions[tuple(records.chunks[s])][r] for s, r in zip(slots, rows, strict=True)]
                for slots, rows in zip(records.slots, records.rows, strict=True)
            ]
            if ends:
                values = (records.attributes[name] for name in case.link_attributes)
                links += rows_of(ends, *(np.nan_to_num(v, nan=absent) for v in values))
        assert links == rows_of(case.positions[case.links], *case.link_attributes.values())


def _assert_objects(level, positions, case):
    assert level.object_ids().tolist() == np.unique(case.ids).tolist()
    for name in level.object_ids():
        manifest = level.manifests(level.objects.rows([name]))
        parts = [
            positions[tuple(chunk)][level.fragments(tuple(chunk)).gather([fragment])[1]]
            for chunk, fragment in zip(manifest.chunks.tolist(), manifest.fragments, strict=True)
        ]
        found, given = np.concatenate(parts), case.positions[case.ids == name]
        if case.geometry in PATHS:
            assert found.tolist() == given.tolist()
        assert rows_of(found) == rows_of(given)
    for found, given in (
        (level.object_attributes(), case.object_attributes),
        (level.group_attributes(), case.group_attributes),
        (dict(enumerate(level.groups())), dict(enumerate(case.groups))),
    ):
        assert {k: frozen(v) for k, v in found.items()} == {k: frozen(v) for k, v in given.items()}

"""Tabular inputs opened as a build opens them, and read whole with their text spelled out."""

import pickle
from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_array_equal

from zvnumba.inputs.opening import open_inputs
from zvnumba.store.backends.locate import open_backend


def open_source(inputs, scratch, *, columns=None, object_id=None, attributes=None, **options):
    """Return the source and its notes. Tasks are pickled, as they would be for a cluster."""
    notes = []
    context = SimpleNamespace(
        storage_options={},
        position_columns=columns and columns.split(","),
        object_id=object_id,
        attributes=attributes,
        encoding=options.get("encoding"),
        skip_rows=options.get("skip_rows", 0),
        skip_invalid=options.get("skip_invalid", False),
        memory=1 << 30,
        scratch=open_backend(scratch),
        map=lambda label, function, items: [_sent(function)(_sent(item)) for item in items],
        note=notes.append,
    )
    return open_inputs(inputs, context, attributes=attributes), "\n".join(notes)


def load(inputs, scratch, **options):
    """Return all rows, having checked that every way of reading them agrees."""
    source, notes = open_source(inputs, scratch, **options)
    whole, start, stop = source.read(0, source.count), source.count // 3, source.count - 1
    part = _sent(source).read(start, stop)
    assert whole.positions.dtype == source.schema.dtype
    assert_array_equal(part.positions, whole.positions[start:stop])
    attributes = {}
    for column in source.schema.columns:
        values = whole.attributes[column.name]
        assert (values.dtype, values.shape[1:]) == (column.dtype, column.shape)
        assert_array_equal(part.attributes[column.name], values[start:stop])
        if column.categories is not None:
            assert list(column.categories) == sorted(set(column.categories))
            values = np.array([*column.categories, None], object)[values]
        attributes[column.name] = values
    if source.layout is not None:
        _check_records(source, start, stop, part)
    return SimpleNamespace(
        positions=whole.positions,
        attributes=attributes,
        object_ids=whole.object_ids,
        schema=source.schema,
        columns={column.name: column for column in source.schema.columns},
        source=source,
        notes=notes,
    )


def _check_records(source, start, stop, batch):
    records = np.zeros((stop - start, source.layout.size), np.uint8)
    source.read_records(start, stop, records.reshape(-1))
    fields = [(source.layout.fields[name].offset, a) for name, a in batch.attributes.items()]
    for offset, array in [(0, batch.positions), *fields]:
        width = array[:1].nbytes
        assert records[:, offset : offset + width].tobytes() == array.tobytes()


def _sent(value):
    return pickle.loads(pickle.dumps(value))


def assert_values(actual, expected):
    """Require the same attributes with equal values. Python compares large integers exactly."""
    assert sorted(actual) == sorted(expected)
    for name, values in expected.items():
        ours, theirs = (np.asarray(a, object).ravel().tolist() for a in (actual[name], values))
        assert np.shape(actual[name]) == np.shape(values), name
        assert [v if v == v else None for v in ours] == [v if v == v else None for v in theirs], (
            name
        )


def assert_same(actual, expected):
    """Require the same schema and the same rows in the same order."""
    assert actual.schema == expected.schema
    assert_array_equal(actual.positions, expected.positions)
    assert_values(actual.attributes, expected.attributes)


def in_order(positions, attributes):
    """Return the points sorted by position, then by their attributes' values."""
    arrays = [np.asarray(attributes[name]) for name in sorted(attributes)]
    arrays = [a.astype(str) if a.dtype.kind in "OT" else a for a in [positions, *arrays]]
    keys = [key for array in arrays for key in array.reshape(len(array), -1).T]
    order = np.lexsort(keys[::-1])
    return positions[order], {name: np.asarray(v)[order] for name, v in attributes.items()}

"""Split points into inputs, and hold a store that has grown against one build of them all."""

import json

import pandas as pd

import zvnumba as zn
from tests.support.points import contents


def frame(positions, attributes, rows=slice(None)):
    columns = dict(zip("xyz", positions[rows].T, strict=False))
    for name, values in attributes.items():
        columns[name] = values[rows] if values.ndim == 1 else values[rows, 0]
    return pd.DataFrame(columns)


def grow(store, inputs, running=None, **options):
    """Build from the first of `inputs` and append the others, one at a time."""
    result = zn.build(inputs[0], store, **options)
    for each in inputs[1:]:
        result = zn.append(store, each, **(running or {}))
    return result


def assert_as_built(store, inputs, **options):
    """Require every file of one build of `inputs` on the store's grid, byte for byte."""
    base = zn.open_store(store).info()["levels"][0]
    grid = {"chunk_shape": base["chunk_shape"], "bin_shape": base["bin_shape"]}
    built = zn.build(inputs, store.with_name("at once"), overwrite=True, **(options | grid)).store
    ours, theirs = contents(store), contents(built)
    assert sorted(ours) == sorted(theirs)
    for key in theirs:
        if key.endswith("zarr.json"):
            assert json.loads(ours[key]) == json.loads(theirs[key]), key
        else:
            assert ours[key] == theirs[key], key
    assert zn.validate(store, level=5).ok

"""The root's `attribute_specs`, from which a viewer learns the attributes without a listing."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.format.metadata import Root
from zvnumba.format.schema import Column

_SPECS = "attribute_specs"


def with_specs(
    root: Root,
    vertex: Iterable[Column],
    link: Iterable[Column] = (),
    of_objects: Mapping[str, np.ndarray] | None = None,
) -> Root:
    """Return `root` declaring these attributes. What else it says of any attribute stays."""
    scopes = {
        "vertex": {c.name: _spec(c.dtype, c.width, c.categories is not None) for c in vertex},
        "link": {c.name: _spec(c.dtype, c.width, c.categories is not None) for c in link},
        "object": {
            name: _spec(values.dtype, int(np.prod(values.shape[1:])), values.dtype.kind == "U")
            for name, values in (of_objects or {}).items()
        },
    }
    declared = dict(_mapping(root.extra.get(_SPECS)))
    for scope, specs in scopes.items():
        if specs:
            before = _mapping(declared.get(scope))
            declared[scope] = before | {n: _mapping(before.get(n)) | specs[n] for n in specs}
    return replace(root, extra=root.extra | {_SPECS: declared}) if declared else root


def _spec(dtype: np.dtype[Any], channels: int, is_text: bool) -> dict[str, Any]:
    spec: dict[str, Any] = {"dtype": str(dtype)}
    if channels != 1:
        spec["channels"] = channels
    if is_text:
        spec["categorical"] = True
    return spec


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}

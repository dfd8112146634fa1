"""The grid that zvnumba chose for a store, so that a peer can be given the same one."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

REFERENCE_LINKS: dict[str, dict[str, Any]] = {
    "zarr-vectors, no links": {"cross_level_depth": 0, "cross_level_storage": "none"},
    "zarr-vectors, its defaults": {},
}
"""The reference links each level to the next unless told not to; zvnumba only when told to."""


def attributes(node: Path) -> dict[str, Any]:
    return json.loads((node / "zarr.json").read_text())["attributes"]


def grid_of(store: Path) -> dict[str, Any]:
    """Return level 0's chunk and bin, and each coarse level's factors over the level below."""
    root = attributes(store)["zarr_vectors"]
    count = sum(child.name.isdigit() for child in store.iterdir())
    levels = [attributes(store / str(index))["zarr_vectors_level"] for index in range(count)]
    ratios = [level.get("bin_ratio") or [1] for level in levels]
    chunks = [level.get("chunk_shape") or root["chunk_shape"] for level in levels]
    return {
        "bounds": root["bounds"],
        "chunk": root["chunk_shape"],
        "bin": root.get("base_bin_shape"),
        "counts": [level["vertex_count"] for level in levels],
        "bin_factors": [max(above) / max(below) for below, above in pairwise(ratios)],
        "chunk_factors": [
            [round(a / b) for a, b in zip(above, below, strict=True)]
            for below, above in pairwise(chunks)
        ],
    }

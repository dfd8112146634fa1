"""Skeletons as SWC, each parent before its children. Several objects become several trees."""

import numpy as np

from zvkernels.shapes import parents_first
from zvnumba.errors import StoreError
from zvnumba.export.request import ExportRequest
from zvnumba.export.shapes import check_axes, in_three_axes, note_left_out, spaced, text_rows

_HEADER = b"# id type x y z radius parent\n"


def write(request: ExportRequest) -> int:
    """Write the attributes `type` and `radius`, or zeros, and keep `node_id` if none repeats."""
    check_axes(request)
    linked = request.linked()
    vertices, (children, above) = linked.vertices, linked.links.rows.reshape(-1, 2).T
    count = len(vertices.positions)
    kinds = {"node_id": "iu", "type": "iu", "radius": "iuf"}
    held = {
        column.name: vertices.attributes[column.name]
        for column in request.schema.columns
        if column.dtype.kind in kinds.get(column.name, "")
        and not column.shape
        and column.categories is None
    }
    note_left_out(
        request, [n for n in (*vertices.attributes, *linked.links.attributes) if n not in held]
    )
    parents = np.full(count, -1)
    parents[children] = above
    if (parents >= 0).sum() < len(children):
        raise StoreError("The skeleton is damaged: a node has more than one parent.")
    owners = np.zeros(count, np.int64) if vertices.object_ids is None else vertices.object_ids
    if (objects := len(np.unique(owners))) > 1:
        request.note(f"{objects:,} objects are written as the trees of one file.")
    ids = held.get("node_id")
    order = np.lexsort([owners] if ids is None else [ids, owners])
    ranks = np.append(np.argsort(order), -1)
    order = order[parents_first(ranks[parents[order]])]
    if ids is None or len(np.unique(ids)) < count or (ids.astype(np.int64) < 0).any():
        if ids is not None:
            request.note("Nodes are numbered afresh, as their ids repeat or are negative.")
        ids = np.argsort(order) + 1
    zeros = np.zeros(count, np.int8)
    rows = text_rows(
        ids[order],
        b" ",
        held.get("type", zeros)[order],
        *spaced(in_three_axes(vertices.positions[order])),
        b" ",
        held.get("radius", zeros)[order],
        b" ",
        np.append(ids.astype(np.int64), -1)[parents[order]],
        b"\n",
    )
    with request.path.open("wb") as file:
        file.write(_HEADER)
        file.writelines(rows)
    return count

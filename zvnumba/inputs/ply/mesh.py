"""The faces of a PLY file, whose vertices are streamed like those of a point cloud.

Face properties become link attributes of each of the face's triangles.
"""

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.arrays.links import check_range, links_from, triangulate
from zvnumba.inputs.linked.loaded import LinkedSource, check_fits
from zvnumba.inputs.ply.header import PlyHeader
from zvnumba.inputs.ply.lists import walk
from zvnumba.inputs.ply.vertices import vertex_source
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import group_channels
from zvnumba.store.backends.backend import Backend

_INDEX_NAMES = ("vertex_indices", "vertex_index")
_BYTES_PER_FACE = 100


def mesh_source(
    backend: Backend, key: str, name: str, context: Context, header: PlyHeader
) -> Source:
    """Return the mesh in a file that has faces."""
    faces = next(element for element in header.elements if element.name == "face")
    size = backend.size(key) or 0
    check_fits(context, name, _BYTES_PER_FACE * min(faces.count, size))
    listed = [
        p.name for p in faces.properties if p.count_dtype is not None and p.dtype.kind in "iu"
    ]
    index = next((title for title in _INDEX_NAMES if title in listed), None)
    if index is None:
        raise InputError(f"{name}: its faces have no list of integers named 'vertex_indices'.")
    if len({p.name for p in faces.properties}) < len(faces.properties):
        raise InputError(f"{name}: two properties of its faces have the same name.")
    vertices = vertex_source(backend, key, name, context, header)
    lines: list[np.ndarray] = []
    blocks = list(walk(header, faces, lines.append))

    def where(face: int) -> str:
        return f"{name}, line {np.concatenate(lines)[face]}" if lines else f"{name}, face {face}"

    properties = {
        field.name: tuple(map(np.concatenate, zip(*parts, strict=True)))
        for field, parts in zip(faces.properties, zip(*blocks, strict=True), strict=True)
    }
    del blocks
    sizes, indices = properties.pop(index)
    corners, polygons = triangulate(sizes, where)
    rows = indices[corners].astype(np.int64).reshape(-1, 3)
    check_range(rows, vertices.count, lambda row: where(np.arange(len(sizes))[polygons][row]))
    attributes = {}
    scalars = [p.name for p in faces.properties if p.count_dtype is None]
    for title, channels in group_channels(scalars).items():
        values = [properties.pop(channel)[1][polygons] for channel in channels.values()]
        attributes[title] = values[0] if "" in channels else np.column_stack(values)
    for title, (counts, items) in properties.items():
        if title == "texcoord" and ((counts == 2 * sizes) | (counts == 0)).all():
            uv = np.full((len(indices), 2), np.nan, np.promote_types(items.dtype, np.float32))
            uv[np.repeat(counts > 0, sizes)] = items.reshape(-1, 2)
            attributes["corner_uv"] = uv[corners].reshape(-1, 6)
        elif counts.min() == counts.max() > 0:
            attributes[title] = items.reshape(len(counts), -1)[polygons]
        elif len(items):
            context.note(f"{name}: the face property {title!r} varies in length and is left out.")
    return LinkedSource(vertices, "mesh", links_from(rows, attributes, "face", name))

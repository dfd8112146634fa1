"""Any geometry as Wavefront OBJ: faces as `f`, edges and paths as `l`, points as bare `v` lines."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from zvkernels.shapes import weld
from zvnumba.export.request import ExportRequest
from zvnumba.export.shapes import (
    Piece,
    check_axes,
    in_three_axes,
    note_left_out,
    spaced,
    text_rows,
)
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES
from zvnumba.inputs.linked.obj import CORNER_ATTRIBUTES, STATE_ATTRIBUTES, VERTEX_ATTRIBUTES
from zvnumba.query.linked import Linked

_WIDTHS = {"color": (3,), "uv": (1, 2, 3), "normal": (3,)}
_BLOCK_ROWS = 1 << 16


def write(request: ExportRequest) -> int:
    """Write positions with `color`, `uv` and `normal`, and what an OBJ input kept per face."""
    check_axes(request)
    schema = request.schema
    held = [c.name for c in schema.columns if c.shape and c.width in _WIDTHS.get(c.name, ())]
    left = [column.name for column in schema.columns if column.name not in held]
    count = 0
    with request.path.open("wb") as file:
        for library in schema.provenance.get("obj", {}).get("mtllib", ()):
            file.write(b"mtllib " + _one_line(np.array([library]))[0] + b"\n")
        if schema.geometry in LINKED_GEOMETRIES:
            linked = request.linked()
            count = _vertices(file, linked.vertices.positions, linked.vertices.attributes, held)
            left += _elements(file, linked, held, request)
        elif schema.geometry in PATH_GEOMETRIES:
            for paths in request.paths():
                added = _vertices(file, paths.positions, paths.attributes, held)
                file.writelines(_polylines(paths.offsets, count))
                count += added
        else:
            for batch in request.batches():
                count += _vertices(file, batch.positions, batch.attributes, held)
    note_left_out(request, left)
    return count


def _vertices(
    file: BinaryIO, positions: np.ndarray, attributes: dict[str, np.ndarray], held: list[str]
) -> int:
    pieces = spaced(in_three_axes(positions))
    if "color" in held:
        color = attributes["color"]
        if color.dtype.kind in "iu":
            color = (color / (65535 if color.dtype == np.uint16 else 255)).astype(np.float32)
        pieces += spaced(color)
    file.writelines(text_rows(b"v", *pieces, b"\n"))
    for word, name in VERTEX_ATTRIBUTES.items():
        if name in held:
            file.writelines(text_rows(word.encode(), *spaced(attributes[name]), b"\n"))
    return len(positions)


def _polylines(offsets: np.ndarray, before: int) -> Iterator[bytes]:
    """Yield an `l` line for each path; one of a single vertex names it twice, as OBJ needs two."""
    sizes = np.diff(offsets)
    repeats = np.ones(offsets[-1], np.int64)
    repeats[offsets[:-1][sizes == 1]] = 2
    indices = np.repeat(np.arange(offsets[-1]) + before + 1, repeats)
    ends = np.cumsum(np.maximum(sizes, 2))
    heads, tails = np.full(len(indices), b" ", "S2"), np.zeros(len(indices), "S1")
    heads[ends - np.maximum(sizes, 2)], tails[ends - 1] = b"l ", b"\n"
    return text_rows(heads, indices, tails)


def _elements(file: BinaryIO, linked: Linked, held: list[str], request: ExportRequest) -> list[str]:
    """Write faces or edges, and return the link attributes that could not go with them."""
    rows, attributes = linked.links.rows, dict(linked.links.attributes)
    if not len(rows):
        return []
    is_mesh = request.schema.geometry == "mesh"
    indices = {}
    for word, name in CORNER_ATTRIBUTES.items() if is_mesh else ():
        own = VERTEX_ATTRIBUTES[word]
        if own in held:
            indices[word] = rows + 1
        elif name in attributes and attributes[name].size / rows.size in _WIDTHS[own]:
            indices[word] = _corner_list(file, word, attributes.pop(name), rows.shape)
    states = _states(linked, attributes, request)
    order = np.lexsort([np.arange(len(rows)), *(codes for _, codes in reversed(states))])
    for start in range(0, len(rows), _BLOCK_ROWS):
        chosen = order[start : start + _BLOCK_ROWS]
        pieces: list[Piece] = []
        for statements, codes in states:
            before = codes[order[start - 1]] if start else -1
            changed = np.diff(codes[chosen].astype(np.int64), prepend=before) != 0
            if changed.any():
                pieces.append(np.where(changed, statements[codes[chosen]], b""))
        pieces.append(b"f" if is_mesh else b"l")
        for corner in range(rows.shape[1]):
            pieces += b" ", rows[chosen, corner] + 1
            pieces += _references({w: values[chosen, corner] for w, values in indices.items()})
        file.writelines(text_rows(*pieces, b"\n"))
    return list(attributes)


def _corner_list(
    file: BinaryIO, word: str, values: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Write the distinct values of corners; return each corner's index from 1, or 0 for NaN."""
    corners = values.astype(np.promote_types(values.dtype, np.float32))
    corners = corners.reshape(shape[0] * shape[1], -1)
    given = ~np.isnan(corners[:, 0])
    corners = np.nan_to_num(corners[given], copy=False)
    numbers, firsts = weld(corners.view(np.uint32))
    file.writelines(text_rows(word.encode(), *spaced(corners[firsts]), b"\n"))
    indices = np.zeros(len(given), np.int64)
    indices[given] = numbers + 1
    return indices.reshape(shape)


def _references(indices: dict[str, np.ndarray]) -> list[Piece]:
    """Return the `/vt/vn` that follows a vertex index, without the parts that are absent."""
    uv, normal = indices.get("vt", np.int64(0)), indices.get("vn", np.int64(0))
    pieces: list[Piece] = []
    for values, slash in ((uv, uv + normal), (normal, normal)):
        if slash.any():
            pieces.append(np.where(slash > 0, b"/", b""))
        if values.any():
            pieces.append(np.where(values > 0, values.astype(np.bytes_), b""))
    return pieces


def _states(
    linked: Linked, attributes: dict[str, np.ndarray], request: ExportRequest
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the lines of `o`, `g`, `usemtl` and `s`, and which holds for each link.

    Takes from `attributes` those that it uses.
    """
    found = {}
    ids = linked.vertices.object_ids
    if ids is not None:
        owners, codes = np.unique(ids[linked.links.rows[:, 0]], return_inverse=True)
        names = request.objects(owners).attributes.get("name")
        if names is not None and names.ndim == 1 and len(np.unique(names)) == len(names):
            found["o"] = names, codes
        elif len(owners) > 1:
            found["o"] = np.strings.add("object_", owners.astype(str)), codes
    for word, name in STATE_ATTRIBUTES.items():
        column = linked.links.columns.get(name)
        if column and column.categories is not None and word not in found:
            codes = attributes.pop(name).astype(np.int64)
            codes[(codes < 0) | (codes == column.missing)] = len(column.categories)
            found[word] = np.array([*column.categories, ""]), codes
    states = []
    for word, (names, codes) in found.items():
        lines = np.strings.strip(np.strings.add(f"{word} ".encode(), _one_line(names)))
        states.append((np.strings.add(lines, b"\n"), codes))
    return states


def _one_line(names: np.ndarray) -> np.ndarray:
    text = np.strings.replace(np.strings.replace(names.astype(str), "\n", " "), "\r", " ")
    return np.strings.encode(text, "utf-8")

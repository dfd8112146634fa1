"""The faces of a PLY file, whose vertices are streamed like those of a point cloud.

Face properties become link attributes of each of the face's triangles.
"""

from collections.abc import Callable, Iterator

import numpy as np

from zvkernels.shapes import gather_list, walk_lists
from zvnumba.errors import InputError
from zvnumba.format.ragged import spans
from zvnumba.inputs.arrays.links import check_range, links_from, triangulate
from zvnumba.inputs.linked.loaded import LinkedSource, check_fits
from zvnumba.inputs.ply.header import Element, PlyHeader, Property
from zvnumba.inputs.ply.vertices import vertex_source
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.tables.columns import group_channels
from zvnumba.inputs.text.words import Words, decoded, split
from zvnumba.store.backends.backend import Backend

_Block = list[tuple[np.ndarray, np.ndarray]]
"""For each property of some records: how many items each record has, and the items end to end."""

_INDEX_NAMES = ("vertex_indices", "vertex_index")
_WINDOW_BYTES = 1 << 22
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
    if header.byte_order:
        blocks = list(_binary(backend, key, name, header, faces))
    else:
        blocks = list(_text(backend, key, name, header, faces, lines.append))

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


def _truncated(name: str, held: int, element: Element) -> InputError:
    return InputError(
        f"{name} is truncated: it holds {held:,} of the {element.count:,} {element.name!r} "
        "records that its header promises."
    )


def _binary(
    backend: Backend, key: str, name: str, header: PlyHeader, faces: Element
) -> Iterator[_Block]:
    at, size = header.size, backend.size(key) or 0
    for element in header.elements[: header.elements.index(faces) + 1]:
        fields = element.properties
        layout = np.array(
            [(getattr(p.count_dtype, "itemsize", 0), p.dtype.itemsize) for p in fields]
        ).reshape(-1, 2)
        shortest = int(np.where(layout[:, 0], layout[:, 0], layout[:, 1]).sum())
        if not layout[:, 0].any():
            at += element.count * shortest
            continue
        done, window = 0, _WINDOW_BYTES
        while done < element.count:
            data = np.frombuffer(backend.get(key, at, window) or b"" if at < size else b"", "u1")
            room = min(element.count - done, len(data) // shortest)
            sizes = np.empty((room, len(fields)), np.int64)
            found, passed = walk_lists(data, layout, header.byte_order == ">", sizes)
            if not found and len(data) < window:
                raise _truncated(name, done, element)
            if found and element is faces:
                yield [
                    (
                        sizes[:found, i].copy(),
                        gather_list(data, layout, sizes[:found], i).view(p.dtype),
                    )
                    for i, p in enumerate(fields)
                ]
            done, at = done + found, at + passed
            if not found:
                window *= 2


def _text(
    backend: Backend,
    key: str,
    name: str,
    header: PlyHeader,
    faces: Element,
    keep_lines: Callable[[np.ndarray], None],
) -> Iterator[_Block]:
    """Read a record from each line that is not blank."""
    before = sum(element.count for element in header.elements[: header.elements.index(faces)])
    total, seen = sum(element.count for element in header.elements), 0
    for words in split(decoded(backend, key, name, []), name):
        body = np.flatnonzero(words.numbers > header.lines)
        if seen + len(body) > total:
            raise InputError(
                f"{words.where(body[total - seen])}: more lines than the header counts."
            )
        lines = body[max(before - seen, 0) : max(before + faces.count - seen, 0)]
        seen += len(body)
        if len(lines):
            keep_lines(words.numbers[lines])
            yield _records(words, lines, faces.properties)
    if seen < before + faces.count:
        raise _truncated(name, max(seen - before, 0), faces)


def _records(words: Words, lines: np.ndarray, fields: list[Property]) -> _Block:
    def check(wrong: np.ndarray) -> None:
        if wrong.any():
            line = lines[wrong.argmax()]
            raise InputError(
                f"{words.where(line)}: its {words.sizes[line]} values do not fit the properties "
                "that the header gives a face."
            )

    at = words.firsts[lines]
    ends, block = at + words.sizes[lines], []
    for field in fields:
        check(at >= ends)
        sizes = np.ones(len(lines), np.int64)
        if field.count_dtype is not None:
            sizes, at = words.integers(at), at + 1
            check((sizes < 0) | (sizes > ends - at))
        chosen = spans(at, sizes)
        values = words.floats(chosen) if field.dtype.kind == "f" else words.integers(chosen)
        items = values.astype(field.dtype)
        if field.dtype.kind != "f" and (changed := items != values).any():
            raise words.wrong(chosen[changed.argmax()], f"does not fit in {field.dtype}")
        block.append((sizes, items))
        at = at + sizes
    check(at != ends)
    return block

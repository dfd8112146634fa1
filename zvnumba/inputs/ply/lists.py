"""Walk the records of a PLY element one after another, as those that hold lists must be."""

from collections.abc import Callable, Iterator

import numpy as np

from zvkernels.shapes import gather_list, walk_lists
from zvnumba.errors import InputError
from zvnumba.format.ragged import spans
from zvnumba.inputs.ply.header import Element, PlyHeader
from zvnumba.inputs.text.words import Words, decoded, split

Records = list[tuple[np.ndarray, np.ndarray]]
"""For each property of some records: how many items each record has, and the items end to end."""

KeepLines = Callable[[np.ndarray], None]

_WINDOW_BYTES = 1 << 22


def walk(
    header: PlyHeader, element: Element, keep_lines: KeepLines | None = None
) -> Iterator[Records]:
    """Yield the records of `element` in blocks. In ASCII, `keep_lines` is told their lines."""
    return _binary(header, element) if header.byte_order else _text(header, element, keep_lines)


def _truncated(name: str, held: int, element: Element) -> InputError:
    return InputError(
        f"{name} is truncated: it holds {held:,} of the {element.count:,} {element.name!r} "
        "records that its header promises."
    )


def _binary(header: PlyHeader, wanted: Element) -> Iterator[Records]:
    backend, key, name = header.file.backend, header.file.key, header.file.name
    at, size = header.size, backend.size(key) or 0
    for element in header.elements[: header.elements.index(wanted) + 1]:
        fields = element.properties
        layout = np.array(
            [(getattr(p.count_dtype, "itemsize", 0), p.dtype.itemsize) for p in fields]
        ).reshape(-1, 2)
        shortest = int(np.where(layout[:, 0], layout[:, 0], layout[:, 1]).sum())
        if element is not wanted and not layout[:, 0].any():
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
            if found and element is wanted:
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


def _text(header: PlyHeader, wanted: Element, keep_lines: KeepLines | None) -> Iterator[Records]:
    """Read a record from each line that is not blank."""
    backend, key, name = header.file.backend, header.file.key, header.file.name
    before = sum(element.count for element in header.elements[: header.elements.index(wanted)])
    total, seen = sum(element.count for element in header.elements), 0
    for words in split(decoded(backend, key, name, []), name):
        body = np.flatnonzero(words.numbers > header.lines)
        if seen + len(body) > total:
            raise InputError(
                f"{words.where(body[total - seen])}: more lines than the header counts."
            )
        lines = body[max(before - seen, 0) : max(before + wanted.count - seen, 0)]
        seen += len(body)
        if len(lines):
            if keep_lines:
                keep_lines(words.numbers[lines])
            yield _records(words, lines, wanted)
    if seen < before + wanted.count:
        raise _truncated(name, max(seen - before, 0), wanted)


def _records(words: Words, lines: np.ndarray, element: Element) -> Records:
    def check(wrong: np.ndarray) -> None:
        if wrong.any():
            line = lines[wrong.argmax()]
            raise InputError(
                f"{words.where(line)}: its {words.sizes[line]} values do not fit the properties "
                f"that the header gives a {element.name}."
            )

    at = words.firsts[lines]
    ends, block = at + words.sizes[lines], []
    for field in element.properties:
        check(at >= ends)
        sizes = np.ones(len(lines), np.int64)
        if field.count_dtype is not None:
            sizes, at = words.integers(at), at + 1
            check((sizes < 0) | (sizes > ends - at))
        block.append((sizes, words.typed(spans(at, sizes), field.dtype)))
        at = at + sizes
    check(at != ends)
    return block

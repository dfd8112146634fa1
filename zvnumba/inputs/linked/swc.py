"""SWC neuron skeletons: each file is one object, named after it, with any number of roots.

Nodes keep the file's order. Their ids, which may have gaps, are the attribute `node_id`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.arrays.links import IdIndex, parent_links
from zvnumba.inputs.arrays.memory import array_source
from zvnumba.inputs.finding import listing, split_name
from zvnumba.inputs.joining.origins import file_labels, with_file_groups
from zvnumba.inputs.linked.loaded import check_finite, check_fits
from zvnumba.inputs.source import Context, Source
from zvnumba.inputs.text.words import Words, decoded, split, text_size
from zvnumba.model import Links, Objects
from zvnumba.store.backends.backend import Backend

File = tuple[Backend, str, str]

_COLUMNS = 7
_BYTES_PER_FILE_BYTE = 5
_FILES_PER_TASK = 32
_STAND_INS = {"type": "0, which is undefined", "radius": "NaN", "parent": "a root"}
_FIRST_NODE = re.compile(rb'(?:^|[\r\n])[ \t"]*[-+]?\d[^\r\n#]*[,;\s][^\r\n#]*')


@dataclass(frozen=True)
class _Neuron:
    positions: np.ndarray
    attributes: dict[str, np.ndarray]
    links: np.ndarray
    notes: list[str]
    gaps: set[str]
    """The columns among `_STAND_INS` that hold `NA`."""


def open_many(files: Sequence[File], context: Context) -> Source:
    """Load `files`, each (backend, key, name), as objects 0, 1, ... of one skeleton source."""
    name = files[0][2] if len(files) == 1 else f"the set of {len(files):,} SWC files"
    size = sum(text_size(backend, key) for backend, key, _ in files)
    check_fits(context, name, _BYTES_PER_FILE_BYTE * size)
    tasks = [files[at : at + _FILES_PER_TASK] for at in range(0, len(files), _FILES_PER_TASK)]
    read = partial(_read_many, context.skip_invalid)
    neurons = list(chain.from_iterable(context.map(f"Reading {name}", read, tasks)))
    for note in chain.from_iterable(neuron.notes for neuron in neurons):
        context.note(note)
    for column, meaning in _STAND_INS.items():
        if holders := [f[2] for f, n in zip(files, neurons, strict=True) if column in n.gaps]:
            context.note(f"{listing(holders, 1)}: a missing {column} is read as {meaning}.")
    counts = np.array([len(neuron.positions) for neuron in neurons])
    shifts = np.repeat(np.cumsum(counts) - counts, [len(neuron.links) for neuron in neurons])
    rows = np.concatenate([neuron.links for neuron in neurons]) + shifts[:, None]
    attributes = {
        key: np.concatenate(
            [n.attributes.get(key, np.broadcast_to(np.nan, len(n.positions))) for n in neurons]
        )
        for key in max((neuron.attributes for neuron in neurons), key=len)
    }
    ids = np.arange(len(files))
    names = [name for _, _, name in files]
    objects = Objects(ids, {"name": np.array([split_name(name).stem for name in names])})
    if len(files) > 1:
        objects = with_file_groups(
            objects, dict(zip(file_labels(names), ids[:, None], strict=True))
        )
    return array_source(
        np.concatenate([neuron.positions for neuron in neurons]),
        attributes=attributes,
        object_ids=np.repeat(ids, counts),
        geometry="skeleton",
        links=Links(rows),
        objects=objects,
        name=name,
    )


def _read_many(skip_invalid: bool, files: Sequence[File]) -> list[_Neuron]:
    return [_read(*file, skip_invalid) for file in files]


def _read(backend: Backend, key: str, name: str, skip_invalid: bool) -> _Neuron:
    notes: list[str] = []
    gaps: set[str] = set()
    blocks, width = [], 0
    for words in split(_with_spaces(decoded(backend, key, name, notes)), name):
        lines = np.arange(len(words.firsts))
        if not width and len(lines):
            if _is_header(words):
                lines = lines[1:]
            width = int(words.sizes[0])
            words.integers(words.firsts[lines[:1]])  # A title must not set the number of columns.
        blocks.append(_nodes(words, lines, max(width, _COLUMNS), gaps))
    filled = [block for block in blocks if len(block[0])] or blocks[:1]
    numbers, whole, real = (np.concatenate(parts) for parts in zip(*filled, strict=True))
    if not len(numbers):
        notes.append(f"{name} holds no nodes.")

    def where(row: int) -> str:
        return f"{name}, line {numbers[row]}"

    ids, types, above = whole.T
    if not skip_invalid:
        check_finite(real[:, :3], where)
    if (large := types != types.astype(np.int32)).any():
        raise InputError(f"{where(large.argmax())}: the type {types[large.argmax()]} is too large.")
    # Some writers mark a root with 0, which is unambiguous only if no node has that id.
    children = np.flatnonzero(above >= 0 if (ids == 0).any() else above > 0)
    parents = np.full(len(ids), -1)
    parents[children] = IdIndex(ids, where).rows(
        above[children], lambda row: where(children[row]), "parent"
    )
    attributes = {"node_id": ids, "type": types.astype(np.int32), "radius": real[:, 3]}
    attributes |= {f"column{at + 4}": real[:, at] for at in range(4, real.shape[1])}
    return _Neuron(real[:, :3], attributes, parent_links(parents, where), notes, gaps)


def _with_spaces(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Turn semicolons and quotes into spaces, and commas into spaces or decimal points.

    Commas are decimal if the first node has all its columns without them.
    """
    first = next(chunks, b"")
    node = _FIRST_NODE.search(first)
    fields = node.group().replace(b";", b" ").split() if node else []
    decimal = len(fields) >= _COLUMNS and not any(field.endswith(b",") for field in fields)
    table = bytes.maketrans(b',;"', b".  " if decimal else b"   ")
    return (chunk.translate(table) for chunk in chain([first], chunks))


def _is_header(words: Words) -> bool:
    """Tell whether the first line names the columns, in SWC's order, with no `#` before it."""
    names = [words.word(word).lower() for word in range(min(words.sizes[0], _COLUMNS))]
    return len(names) == _COLUMNS and names[2:5] == ["x", "y", "z"] and names[6].startswith("p")


def _nodes(words: Words, lines: np.ndarray, width: int, gaps: set[str]) -> tuple[np.ndarray, ...]:
    """Return line numbers; id, type and parent; and x, y, z, radius and any further columns.

    Adds to `gaps` the columns in which a value is missing.
    """
    if (odd := words.sizes[lines] != width).any():
        line = lines[odd.argmax()]
        extra = f" and {width - _COLUMNS} more" if width > _COLUMNS else ""
        raise InputError(
            f"{words.where(line)}: expected {width} columns (id, type, x, y, z, radius, parent"
            f"{extra}), not {words.sizes[line]}."
        )
    firsts = words.firsts[lines]
    whole = [words.integers(firsts)]
    for column, place, stand_in in (("type", 1, 0), ("parent", 6, -1)):
        given = ~words.missing(firsts + place)
        whole.append(np.full(len(lines), stand_in))
        whole[-1][given] = words.integers(firsts[given] + place)
        if not given.all():
            gaps.add(column)
    real = words.floats(firsts[:, None] + np.r_[2:6, _COLUMNS:width], gaps=True)
    if np.isnan(real[:, 3]).any():
        gaps.add("radius")
    return words.numbers[lines], np.column_stack(whole), real

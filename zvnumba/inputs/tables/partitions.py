"""Partition columns: those that Spark, Dask and pandas keep in folder names, as `sample=wild/`."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

import numpy as np

from zvnumba.inputs.finding import Found
from zvnumba.inputs.tables.columns import Choose, Roles, Shapes
from zvnumba.inputs.tables.meaning import Meaning
from zvnumba.inputs.tables.table import Block, Part, Table
from zvnumba.inputs.tables.values import Text, Values, blanks, merged, narrowest, profile_of

Partition = Mapping[str, Values]
"""The one value that each partition column has in a file, as a single row."""

_ABSENT = "__HIVE_DEFAULT_PARTITION__"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,18}")
_FRACTION = re.compile(r"-?(0|[1-9][0-9]{0,14})\.(0|[0-9]{0,15}[1-9])")


def partitions_of(files: Sequence[Found]) -> list[Partition]:
    """Return each file's values, from the folders below the one that was named or is common."""
    paths = [file.name.replace(os.sep, "/").split("/")[:-1] for file in files]
    levels = zip(*paths, strict=False)
    shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    named = []
    for file, path in zip(files, paths, strict=True):
        folders = [*path[shared:], *file.key.split("/")[:-1]]
        pairs = (folder.partition("=") for folder in folders)
        named.append({unquote(key): unquote(word) for key, sign, word in pairs if key and sign})
    found: list[dict[str, Values]] = [{} for _ in files]
    for key in dict.fromkeys(key for words in named for key in words):
        column = _typed([words.get(key, _ABSENT) for words in named])
        for partition, value in zip(found, column, strict=True):
            partition[key] = value
    return list(found)


def spelled(partition: Partition) -> str:
    """Return the values that a file has, as `year=2024/month=3`, whatever files lie beside it."""
    words = {}
    for key, value in partition.items():
        if isinstance(value, Text):
            words[key] = value.words[0] if value.codes[0] >= 0 else None
        else:
            words[key] = None if np.ma.is_masked(value) else f"{value[0]}".removesuffix(".0")
    return "/".join(f"{key}={word}" for key, word in words.items() if word is not None)


def _typed(words: list[str]) -> list[Values]:
    """Return a row for each word: numbers if all are numbers, spelled in the shortest way."""
    present = [word for word in words if word != _ABSENT]
    dtype = None
    if present and all(map(_WHOLE.fullmatch, present)):
        dtype = narrowest(min(map(int, present)), max(map(int, present)))
    elif all(_WHOLE.fullmatch(word) or _FRACTION.fullmatch(word) for word in present):
        dtype = np.dtype("<f8") if all(len(word.split(".")[0]) < 16 for word in present) else None
    if dtype is None:
        return [Text(np.array([-1 if word == _ABSENT else 0]), [word]) for word in words]
    return [blanks(1) if word == _ABSENT else np.array([word]).astype(dtype) for word in words]


def with_partition(read: Callable[[Choose], Table], partition: Partition, choose: Choose) -> Table:
    """Return the table that `read` gives, with those columns of `partition` that it lacks."""
    added: dict[str, Values] = {}

    def choose_own(shapes: Shapes, name: str, default: Sequence[str] | None) -> Roles:
        extra = {key: () for key in partition if key not in shapes}
        roles = choose({**shapes, **extra}, name, default)
        added.update({key: partition[key] for key in extra if key in roles.columns})
        return replace(
            roles,
            positions=tuple(column for column in roles.positions if column in shapes),
            columns=tuple(column for column in roles.columns if column in shapes),
        )

    table = read(choose_own)
    if not added:
        return table
    profiles = {key: merged([profile_of(value)], key) for key, value in added.items()}
    return replace(
        table,
        profiles=table.profiles | profiles,
        parts=[_Partitioned(part, added, table.names[0]) for part in table.parts],
        meanings={**table.meanings, **dict.fromkeys(added, Meaning(label=True))},
    )


class _Partitioned(Part):
    """A part and constant columns. Its column `counted` is read if no other gives the rows."""

    def __init__(self, part: Part, partition: Partition, counted: str) -> None:
        self.rows, self.cheap = part.rows, part.cheap
        self._part, self._partition, self._counted = part, partition, counted

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        own = [name for name in names if name not in self._partition] or [self._counted]
        for block in self._part.read(start, stop, own):
            rows = len(block[own[0]])
            yield block | {key: _repeated(value, rows) for key, value in self._partition.items()}

    def breaks(self) -> Sequence[int] | None:
        return self._part.breaks()


def _repeated(value: Values, rows: int) -> Values:
    if isinstance(value, Text):
        return Text(value.codes.repeat(rows), value.words)
    return value.repeat(rows)

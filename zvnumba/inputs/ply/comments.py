"""Header comments with which a PLY file keeps what its types cannot, and how they are read back.

comment zvnumba vertex text gene "ACTB"      the word for the next code of `gene`, from 0
comment zvnumba vertex halves id "int64"     `id` is split into `id_low32` and `id_high32`
comment zvnumba vertex absent id -1          the value that marks a gap in a split `id`
comment zvnumba vertex axis - "x"            the next position column
comment zvnumba vertex crs - "{...}"         a stretch of the PROJJSON text
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.schema import Column
from zvnumba.inputs.tables.table import Block, Part, Table
from zvnumba.inputs.tables.values import Profile, Text, Values, as_values, merged, profile_of

_MARK = "zvnumba"
_STRETCH = 200
"""Some readers refuse long header lines."""


def halves(name: str) -> tuple[str, str]:
    return f"{name}_low32", f"{name}_high32"


def comments_for(
    element: str,
    columns: Sequence[Column],
    wide: Collection[int],
    ndim: int = 0,
    crs: dict[str, Any] | None = None,
) -> Iterator[str]:
    """Yield the comments for `columns`, of which those at the indices `wide` are split."""
    start = f"comment {_MARK} {element}"
    text = json.dumps(crs) if crs else ""
    for at in range(0, len(text), _STRETCH):
        yield f"{start} crs - {json.dumps(text[at : at + _STRETCH])}"
    for index, column in enumerate(columns):
        if index < ndim:
            yield f"{start} axis - {json.dumps(column.name)}"
        if index in wide:
            yield f"{start} halves {column.name} {json.dumps(column.dtype.name)}"
            if column.missing is not None:
                yield f"{start} absent {column.name} {column.missing}"
        for word in column.categories or ():
            yield f"{start} text {column.name} {json.dumps(str(word))}"


class Restorer:
    """Turns the vertex properties of a file back into the columns that they were made from."""

    def __init__(self, comments: Sequence[str], properties: Sequence[str], name: str) -> None:
        found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
        try:
            for comment in comments:
                match comment.split(None, 4):
                    case [mark, "vertex", kind, column, value] if mark == _MARK:
                        found[kind][column].append(str(json.loads(value)))
            self.crs = json.loads("".join(found["crs"]["-"]) or "null")
            self._absent = {column: int(marks[0]) for column, marks in found["absent"].items()}
        except ValueError as error:
            raise InputError(f"{name}: a zvnumba comment in the header is damaged.") from error
        self._name = name
        self._words = {column: w for column, w in found["text"].items() if column in properties}
        self._wide = {
            column: np.dtype("<u8" if kinds == ["uint64"] else "<i8")
            for column, kinds in found["halves"].items()
            if set(halves(column)) <= set(properties)
        }
        whole = {half: column for column in self._wide for half in halves(column)}
        self.columns = list(dict.fromkeys(whole.get(entry, entry) for entry in properties))
        self.positions = [axis for axis in found["axis"]["-"] if axis in self.columns]

    def properties(self, columns: Sequence[str]) -> list[str]:
        return [p for c in columns for p in (halves(c) if c in self._wide else (c,))]

    def values(self, block: Block, column: str) -> Values:
        if column in self._wide:
            low, high = (np.asarray(block[half], np.uint64) for half in halves(column))
            whole = (high << np.uint64(32) | low).view(self._wide[column])
            if column not in self._absent:
                return whole
            return as_values(np.ma.array(whole, mask=whole == self._absent[column]), column)
        if column not in self._words:
            return block[column]
        codes, words = np.asarray(block[column]).astype(np.int64), self._words[column]
        return Text(np.where((codes < 0) | (codes >= len(words)), -1, codes), words)

    def table(self, stored: Table, columns: Sequence[str]) -> Table:
        """Return `columns`, given the table of their `properties`."""
        coded = any(column in self._wide or column in self._words for column in columns)
        parts = [_Restored(part, self) if coded else part for part in stored.parts]
        table = replace(stored, parts=parts, crs=self.crs, profiles={})
        for column in columns:
            if column in self._wide and column not in self._absent:
                table.profiles[column] = Profile(self._wide[column])
            elif column in self._wide or column in self._words:
                blocks = table.blocks(0, table.count, [column])
                profiles = (profile_of(block[column]) for _, block in blocks)
                table.profiles[column] = merged(profiles, f"{self._name}: {column!r}")
            else:
                table.profiles[column] = stored.profiles[column]
        return table


class _Restored(Part):
    def __init__(self, part: Part, restorer: Restorer) -> None:
        self.rows, self.cheap = part.rows, part.cheap
        self._part, self._restorer = part, restorer

    def read(self, start: int, stop: int, names: Sequence[str]) -> Iterator[Block]:
        for block in self._part.read(start, stop, self._restorer.properties(names)):
            yield {name: self._restorer.values(block, name) for name in names}

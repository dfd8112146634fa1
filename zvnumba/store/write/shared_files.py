"""Files whose bytes come from several tasks: a large shard, or the cell of a heavy chunk.

A file has one writer. So the other tasks only compress their share of it, and leave that as a
`Portion`. One task then writes the file from all its portions, holding one of them at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from zvnumba.scratch import storable
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.zarr_v3 import frames, nodes, shards
from zvnumba.store.zarr_v3.codecs import Encoding

WHOLE_CELLS = -1


@storable
@dataclass(frozen=True)
class SharedFile:
    """The file `key`. If it is the data of a 0.7 blob, `blob` has that blob's path and node."""

    key: str
    typesize: int
    blob: tuple[str, dict[str, Any]] | None = None


@storable
@dataclass(frozen=True)
class CellSizes:
    """The slots in a shard of some whole cells, ascending, and their stored sizes."""

    slots: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class Portion:
    """Whole cells of a shard from `slot` on, or the part of the cell in `slot` from byte `offset`.

    No other portion of the file may have a cell between two of this one's.
    """

    file: SharedFile
    slot: int
    offset: int
    """`WHOLE_CELLS` for whole cells."""
    outline: Callable[[], CellSizes | frames.Edges]
    body: Callable[[], np.ndarray]


def write_shared(backend: Backend, encoding: Encoding, portions: Sequence[Portion]) -> None:
    """Write the file of which these are all the portions."""
    file = portions[0].file
    ordered = sorted(portions, key=lambda portion: (portion.slot, portion.offset))
    if encoding.shard:
        backend.put_parts(file.key, _shard(encoding, encoding.shard, ordered))
    else:
        backend.put_parts(file.key, _cell(encoding, ordered))
    if file.blob:
        nodes.write_node(backend, *file.blob, atomic=False)


def _cell(encoding: Encoding, portions: Sequence[Portion]) -> Iterator[Bytes]:
    def parts() -> Iterator[tuple[frames.Edges, Callable[[], np.ndarray]]]:
        for portion in portions:
            edges = portion.outline()
            assert isinstance(edges, frames.Edges)
            yield edges, portion.body

    return frames.join_parts(encoding, parts(), portions[0].file.typesize)


def _shard(encoding: Encoding, shape: Sequence[int], portions: list[Portion]) -> Iterator[Bytes]:
    written = []
    for slot, grouped in groupby(portions, lambda portion: portion.slot):
        own = list(grouped)
        if own[0].offset == WHOLE_CELLS:
            cells = own[0].outline()
            assert isinstance(cells, CellSizes)
            yield own[0].body()
        else:
            size = 0
            for data in _cell(encoding, own):
                size += len(data)
                yield data
            cells = CellSizes(np.array([slot]), np.array([size]))
        written.append(cells)
    slots = np.concatenate([cells.slots for cells in written])
    yield shards.table(slots, np.concatenate([cells.sizes for cells in written]), shape)

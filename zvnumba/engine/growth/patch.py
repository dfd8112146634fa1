"""Stage some chunks of a level anew, so that moving the staged files in keeps all its others.

Usually the other cells stay where they are. But cells are numbered from the least corner of the
bounds, so all get new names when that moves, and a shard has to be written whole. Such cells are
carried over as they are stored, without decoding.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import StoreError
from zvnumba.format import arrays
from zvnumba.format.arrays import CellArray
from zvnumba.format.metadata import Level, chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.sizes import MIB
from zvnumba.store import extras
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend, Bytes
from zvnumba.store.backends.spans import Fetched, Span
from zvnumba.store.cells import BlobCells, GridCells
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.write.writer import LevelWriter
from zvnumba.store.zarr_v3 import codecs, nodes, shards
from zvnumba.tasks import Call, Stage, Task

_FRESH_SHARDS = "fresh"
_COLUMN_KEYS = ("encoding", "categories", "ordered", "channel_names", "_FillValue")
_FETCH_BYTES = 8 * MIB
_TASK_MEMORY = 4 * _FETCH_BYTES
_TASK_CELLS = 512


@dataclass
class Changes:
    """What a swap must do: remove the store's keys `drop`, then `move` staged ones in."""

    drop: list[str] = field(default_factory=list)
    move: list[str] = field(default_factory=list)

    def add(self, other: "Changes") -> None:
        self.drop += other.drop
        self.move += other.move


def can_patch(level: LevelReader) -> bool:
    """Say whether the cells that zvnumba writes can lie in one array with those of `level`."""
    paths = ["vertices", arrays.vertex_fragments().path]
    paths += [arrays.vertex_attribute(column).path for column in level.stored_columns]
    ours = [codecs.VLEN_BYTES["name"], *(codec["name"] for codec in level.encoding.codecs(1))]
    for cells in map(level.cells, paths):
        if isinstance(cells, BlobCells):
            if cells.is_packed:
                return False
            continue
        assert isinstance(cells, GridCells)
        chain, shard = cells.storage()
        alike = [codec["name"] for codec in chain] == ours and shard == level.encoding.shard
        named = nodes.array_node((), (), "", "", [])["chunk_key_encoding"]
        if not (alike and cells.is_direct and cells.node.get("chunk_key_encoding") == named):
            return False
    return True


class Patch:
    """The next state of the `old` level in `target`. Tasks write its fresh cells with `writer`.

    With `whole`, every chunk will be fresh.
    """

    def __init__(self, job: Job, old: LevelReader, target: Target, whole: bool = False) -> None:
        self._job, self._old, self._whole = job, old, whole
        self._final = self.writer = target.writer(old.meta.index, old.meta.chunk_shape)
        if target.encoding.shard and not whole:
            place = Target(target.backend.child(_FRESH_SHARDS), target.root, target.encoding)
            self.writer = place.writer(old.meta.index, old.meta.chunk_shape)

    def finish(
        self,
        written: Sequence[CellArray],
        fresh: Collection[Chunk],
        kept: Collection[Chunk],
        level: Level,
    ) -> Changes:
        """Complete a `level` that has the `fresh` chunks, and the `kept` ones of the old."""
        final, old = self._final, self._old
        gone = set(old.chunks).difference(kept)
        paths = [array.path for array in written]
        anew = self._whole or not kept or any(map(self._is_renumbered, paths))
        if self.writer is not final:
            self.writer.finish_arrays((array, fresh) for array in written)
            emptied = self._fill_shards(paths, fresh, kept, None if anew else gone)
        else:
            emptied = self._files_of(gone if final.has_blobs else gone.difference(fresh))
            if anew and kept:
                self._job.executor.once(f"carry-{old.meta.index}", partial(self._copy, paths, kept))
        final.finish_arrays((array, [*fresh, *kept]) for array in written)
        final.finish(level)
        for note in extras.carry_attributes(old.folder, final, _COLUMN_KEYS):
            self._job.note(note)
        staged = [key for key, _ in final.backend.walk(final.key(""))]
        if not anew:
            return Changes([final.key(f"{p}/{file}") for p in paths for file in emptied], staged)
        folders = [final.key(path) for path in paths]
        within = tuple(f"{folder}/" for folder in folders)
        return Changes(folders, [*folders, *(key for key in staged if not key.startswith(within))])

    def _is_renumbered(self, path: str) -> bool:
        cells = self._old.cells(path)
        return isinstance(cells, GridCells) and cells.grid.origin != self._final.origin

    def _files_of(self, chunks: Iterable[Chunk]) -> list[str]:
        """Return the names, within an array, of the files or blobs that hold `chunks`."""
        if self._final.has_blobs:
            return sorted(map(chunk_key, chunks))
        return sorted({_home(self._final, chunk)[0] for chunk in chunks})

    def _copy(self, paths: Sequence[str], kept: Collection[Chunk]) -> None:
        """Give the file of each kept cell its new name in the target."""
        store, final, chunks = self._old.backend, self._final, sorted(kept)
        staged = final.backend.url.removeprefix(store.url).replace("\\", "/").strip("/")
        files = [_home(final, chunk)[0] for chunk in chunks]
        for path in paths:
            spans = _spans(self._old.cells(path), chunks)
            names = [f"{staged}/{final.key(path)}/{file}" for file in files]
            pairs = list(zip((span.key for span in spans), names, strict=True))
            overlap.gather(store, lambda pair: store.copy(*pair), pairs)

    def _fill_shards(
        self,
        paths: Sequence[str],
        fresh: Collection[Chunk],
        kept: Collection[Chunk],
        gone: Collection[Chunk] | None,
    ) -> list[str]:
        """Write the shards with a fresh or `gone` chunk, or else all; return those left empty."""
        final, old = self._final, self._old
        members: dict[str, list[_Member]] = defaultdict(list)
        for chunks, is_fresh in ((fresh, True), (kept, False)):
            for chunk in chunks:
                file, slot = _home(final, chunk)
                members[file].append(_Member(slot, chunk, is_fresh))
        changed = sorted(members) if gone is None else self._files_of([*fresh, *gone])
        tasks = []
        for file in (file for file in changed if file in members):
            own = sorted(members[file], key=lambda member: member.slot)
            step = max(_TASK_CELLS // len(own), 1)
            for first in range(0, len(paths), step):
                shard = _Shard(file, own, paths[first : first + step])
                tasks.append(Task(shard, memory=_TASK_MEMORY))
        written = LevelReader(self.writer.backend, final.root, old.meta)
        fill = partial(_fill_shard, old, written, final)
        self._job.executor.run([Stage(f"shards-{old.meta.index}", "Joining", fill, tasks)])
        return [file for file in changed if file not in members]


@dataclass(frozen=True)
class _Member:
    slot: int
    chunk: Chunk
    is_fresh: bool


@dataclass(frozen=True)
class _Shard:
    """The shard `file` of the arrays at `paths`, and the chunks that it holds, by slot."""

    file: str
    members: list[_Member]
    paths: Sequence[str]


def _home(writer: LevelWriter, chunk: Chunk) -> tuple[str, int]:
    """Return a chunk's file within any array, and its slot there."""
    index = writer.grid.index(chunk)
    index, slot = shards.locate(index, writer.encoding.shard or (1,) * len(index))
    return nodes.join("c", *index), slot


def _spans(cells: Any, chunks: Sequence[Chunk]) -> list[Span]:
    found = []
    for chunk, span in zip(chunks, cells.spans(chunks), strict=True):
        if span is None:
            raise StoreError(f"{cells.place(chunk)}: the cell is listed, but its data is missing")
        found.append(span)
    return found


def _fill_shard(
    old: LevelReader, written: LevelReader, final: LevelWriter, call: Call[_Shard]
) -> None:
    shard = call.work
    assert final.encoding.shard is not None

    def parts(path: str, shape: Sequence[int]) -> Iterator[Bytes]:
        sizes = []
        for is_fresh, run in groupby(shard.members, lambda member: member.is_fresh):
            level = written if is_fresh else old
            spans = _spans(level.cells(path), [member.chunk for member in run])
            sizes += [(span.stop or 0) - span.start for span in spans]
            yield from _stream(level.backend, spans)
        slots = np.array([member.slot for member in shard.members])
        yield shards.table(slots, np.array(sizes), shape)

    for path in shard.paths:
        key = final.key(f"{path}/{shard.file}")
        final.backend.put_parts(key, parts(path, final.encoding.shard))


def _stream(backend: Backend, spans: Sequence[Span]) -> Iterator[Bytes]:
    """Yield the bytes of `spans` in their order, a few megabytes at a time."""
    batches: list[list[Span]] = [[]]
    filled = 0
    for key, start, stop in spans:
        for at in range(start, stop or 0, _FETCH_BYTES):
            if filled >= _FETCH_BYTES:
                batches.append([])
                filled = 0
            end = min(at + _FETCH_BYTES, stop or 0)
            batches[-1].append(Span(key, at, end))
            filled += end - at
    for batch in batches:
        fetched = Fetched(backend, batch)
        pieces = [fetched.get(span) for span in batch]
        for span, piece in zip(batch, pieces, strict=True):
            if len(piece) != (span.stop or 0) - span.start:
                raise StoreError(
                    f"{backend.url}: the index of the shard {span.key} points past its end"
                )
        yield np.concatenate(pieces)

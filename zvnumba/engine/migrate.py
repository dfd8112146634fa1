"""Copy a store into another format generation, chunk by chunk. The source is only read.

Vertices, attributes and fragments keep their bytes and so their row numbers. Links are filed
anew, and the object index is written in the target's layout.
"""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from zvnumba.engine.objects.stored import count_vertices
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.plan import estimates
from zvnumba.engine.plan.stored_pieces import Piece, pieces_by_chunk
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session
from zvnumba.engine.runtime.sharing import Left, Sharers, cut_chunks, leave
from zvnumba.engine.runtime.target import declare_attributes
from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format import arrays, fragments, links
from zvnumba.format.arrays import CellArray
from zvnumba.format.fields import located
from zvnumba.format.links import LinkFamily
from zvnumba.format.metadata import Level, Root
from zvnumba.format.ragged import offsets_of
from zvnumba.format.schema import Chunk, Column
from zvnumba.scratch import storable
from zvnumba.store import extras
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read import batches
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.read.rows import open_attribute, open_positions
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.object_writer import ObjectWriter
from zvnumba.store.write.shared_files import Portion
from zvnumba.store.write.writer import LevelWriter, root_bytes
from zvnumba.store.zarr_v3.codecs import Encoding
from zvnumba.tasks import Call, Stage, Task, TaskId

_LINK_BYTES = 256
"""Working memory per vertex and family of links, at two faces a vertex."""
_INDEX_BYTES = 24 << 20
"""Working memory for a fragment index of the most bins that `build` chooses."""


def fingerprint(store: Backend, levels: Sequence[int]) -> str:
    """Return text that changes when the store or one of its `levels` is written again."""
    keys = ["zarr.json", *(f"{index}/zarr.json" for index in levels)]
    seen = overlap.gather(store, lambda key: (store.get(key), store.stamp(key)), keys)
    return sha256(repr([store.url, seen]).encode()).hexdigest()


def check(store: StoreReader, output: Backend, options: Options) -> None:
    """Refuse, before anything is written, what cannot be done."""
    source = store.backend
    places = (os.path.realpath(b.url) if b.is_local else b.url for b in (source, output))
    outer, inner = sorted(
        (place.replace(os.sep, "/").rstrip("/") + "/" for place in places), key=len
    )
    if inner.startswith(outer):
        raise OptionError(f"The output {output.url} overlaps the source. Choose another place.")
    if not source.can_list:
        raise UnsupportedError(f"{source.url} cannot be listed, so a whole copy is not possible.")
    for index in (0, *store.level_indices):
        ratio = store.level(index).meta.bin_ratio
        if options.format_version == "0.10" and min(ratio) < 1:
            raise UnsupportedError(
                f"{source.url}: level {index} has the bin_ratio {ratio}, and format 0.10 "
                "has none below 1. Rebuild the pyramid with `zvnumba coarsen`."
            )
        if options.object_index == "identity" and not _numbered_by_fragment(store.level(index)):
            raise OptionError(
                f"--object-index identity needs one chunk whose fragment n is all of object n, "
                f"and level {index} of {source.url} is not like that."
            )


def _numbered_by_fragment(level: LevelReader) -> bool:
    if len(level.chunks) != 1 or not level.objects.exist:
        return False
    numbers, found = np.arange(len(level.fragments(level.chunks[0]))), level.manifests(slice(None))
    same = all(np.array_equal(numbers, each) for each in (level.object_ids(), found.fragments))
    return same and bool((found.counts == 1).all())


def migrate(session: Session, store: StoreReader, origin: Backend, state: str) -> None:
    """Write the copy, or go on with an interrupted attempt.

    `store` may remember nodes. The `origin` itself must still have the fingerprint `state`.
    """
    job, claim = session.job, session.claim
    generation, sources = job.options.format_version, list(map(store.level, store.level_indices))
    root = extras.converted_root(store.root, [level.meta for level in sources], generation)
    if job.options.object_index == "identity":
        root = replace(root, object_index_convention="identity")
    copies = [_Copy.of(job, level, claim.target, root) for level in sources]
    plans = [copy.plan(job) for copy in copies]
    others = [Task(key) for key in extras.other_keys(store, generation)]
    files = Stage("files", "Other files", partial(_copy_file, store.backend, claim.target), others)
    stages = [*(stage for plan in plans for stage in plan.stages), files]
    session.check_disk(stages)
    job.executor.run(stages)
    levels = [copy.finish_data(job, plan) for copy, plan in zip(copies, plans, strict=True)]
    farthest = min(claim.target, origin, key=lambda place: place.is_local)
    for notes in overlap.gather(
        farthest, lambda at: copies[at].finish(levels[at]), range(len(levels))
    ):
        for note in notes:
            job.note(note)
    if fingerprint(origin, store.level_indices) != state:
        raise StoreError(f"{store.backend.url} changed while it was being read.")
    claim.publish(root_bytes(declare_attributes(root, sources[0]), levels))


def _copy_file(source: Backend, target: Backend, call: Call[str]) -> None:
    extras.copy_file(source, target, call.work)


def _encoding(options: Options, source: LevelReader) -> Encoding:
    """Return the source's encoding, but for what the options name and the generation lacks."""
    encoding, ndim = source.encoding, source.root.ndim
    shard = None if options.format_version == "0.7" or options.shard == () else encoding.shard
    if options.shard:
        shard = (1,) * (source.meta.rank - ndim) + per_axis(options.shard, ndim, "--shard")
    return replace(encoding, compressor=options.compressor or encoding.compressor, shard=shard)


@storable
@dataclass(frozen=True)
class _Copied:
    tiled: bool
    """Whether the fragments tile every chunk."""
    receipts: list[np.ndarray]
    """Those of each family of links."""
    left: Left


@dataclass(frozen=True)
class _Share:
    """A task's `chunks`. The rows of a `heavy` one are copied by its pieces."""

    chunks: list[Chunk]
    counts: list[int]
    shared: bool
    heavy: bool


class _Cell(NamedTuple):
    """A cell to be copied, of about `size` bytes."""

    path: str
    chunk: Chunk
    size: int


@dataclass(frozen=True)
class _LevelPlan:
    """All the `stages` of a level, and the two whose results are needed."""

    stages: list[Stage[Any, Any]]
    chunks: Stage[_Share, _Copied]
    manifests: Stage[tuple[int, int], int] | None


@dataclass(frozen=True)
class _Copy:
    """One level. `families` pairs each family of links as it is read with it as it is written."""

    source: LevelReader
    writer: LevelWriter
    families: tuple[tuple[LinkFamily, LinkFamily], ...]
    exchange: Exchange

    @classmethod
    def of(cls, job: Job, source: LevelReader, target: Backend, root: Root) -> "_Copy":
        meta, values = source.meta, source.meta.chunk_attribute_values or ()
        classes = max([len(values), 1, *(chunk[0] + 1 for chunk in source.chunks[-1:])])
        writer = LevelWriter(
            target,
            root,
            meta.index,
            meta.chunk_shape,
            _encoding(job.options, source),
            classes=classes if meta.rank > root.ndim else None,
        )
        store, families = StoreReader(source.backend, source.root), []
        deltas = [d for d in source.link_deltas if meta.index + d in store.level_indices]
        if len(deltas) < len(source.link_deltas):
            job.note(f"Left out the links from level {meta.index} to levels that no longer exist.")
        for stored in filter(None, map(source.link_family, deltas)):
            family = writer.link_family(
                stored.width,
                delta=stored.delta,
                target_chunk_shape=store.level(meta.index + stored.delta).meta.chunk_shape,
                dtype=stored.dtype,
                columns=stored.columns,
                directed=stored.directed and not stored.duplicate,
                embedded=stored.embedded,
            )
            families.append((stored, replace(family, element=stored.element)))
        return cls(source, writer, tuple(families), job.exchange)

    def _arrays(self) -> list[CellArray]:
        source = self.source
        return [
            arrays.vertices(source.dtype, "draco" if source.is_draco else "raw"),
            *map(arrays.vertex_attribute, source.stored_columns),
            arrays.vertex_fragments(),
            *map(arrays.fragment_attribute, source.fragment_columns),
        ]

    def plan(self, job: Job) -> _LevelPlan:
        source, number = self.source, self.source.meta.index
        self._check_homes()
        stages, cells = self._plan_cells(job)
        if job.options.object_index != "standard" or not self._has_objects():
            return _LevelPlan(stages, cells, None)
        index = self.writer.objects(source.object_ids())
        copy, blocks = partial(self._copy_manifests, index), list(map(Task, index.blocks))
        manifests = Stage(f"objects-{number}", f"Level {number}: objects", copy, blocks)
        return _LevelPlan([*stages, manifests], cells, manifests)

    def _plan_cells(self, job: Job) -> tuple[list[Stage[Any, Any]], Stage[_Share, _Copied]]:
        """Return the stages that copy the level's cells, and the one that has its chunks."""
        source, writer, number = self.source, self.writer, self.source.meta.index
        counts, stored = count_vertices(job, source), estimates.stored_bytes(source)
        pieces = pieces_by_chunk(source, np.arange(len(counts)), counts)
        widest = max([8 * source.root.ndim, *(c.row_bytes for c in source.stored_columns)])
        sharers = Sharers()
        tasks: list[Task[_Share]] = []
        piece_tasks: list[Task[Piece]] = []
        for cut in cut_chunks(
            writer, source.chunk_table, counts, estimates.TASK_POINTS, pieces > 1
        ):
            chunks, own = [source.chunks[at] for at in cut.chunks], counts[cut.chunks]
            sharers.add(cut.shared, [TaskId(f"chunks-{number}", len(tasks))])
            count, memory = int(pieces[cut.chunks[0]]), _INDEX_BYTES
            if count > 1:
                rows = int(own[0]) // count
                need = int(rows * (3 * widest + 2 * stored)) + _INDEX_BYTES
                for piece in range(count):
                    sharers.add(cut.shared, [TaskId(f"pieces-{number}", len(piece_tasks))])
                    piece_tasks.append(Task(Piece(chunks[0], piece, count), rows, need))
            else:
                memory += 3 * widest * int(own.max())
                memory += int(2 * stored * own.sum()) if writer.encoding.shard else 0
            memory += _LINK_BYTES * int(own.max()) if self.families else 0
            share = _Share(chunks, own.tolist(), cut.shared is not None, count > 1)
            tasks.append(Task(share, len(chunks), min(memory, job.budget.data)))
        label, size = f"Level {number}", int(counts.sum() * stored)
        cells = Stage(f"chunks-{number}", label, self._copy_chunks, tasks, store_bytes=size)
        stages: list[Stage[Any, Any]] = [cells]
        if piece_tasks:
            label += ": heavy chunks"
            stages.insert(0, Stage(f"pieces-{number}", label, self._copy_piece, piece_tasks))
        return [*stages, *sharers.stages(job, f"join-{number}", writer, stages)], cells

    def finish_data(self, job: Job, plan: _LevelPlan) -> Level:
        """Complete the level's arrays, links and objects; return what its node is to say."""
        source, writer, meta = self.source, self.writer, self.source.meta
        copied = job.executor.results(plan.chunks)
        writer.finish_arrays((array, source.chunks) for array in self._arrays())
        for number, (_, family) in enumerate(self.families):
            writer.finish_links(family, [each.receipts[number] for each in copied])
        if self._has_objects():
            self._finish_objects(job, plan)
        tile = all(each.tiled for each in copied) and not source.is_draco
        return replace(meta, fragments_tile=tile, deferred_presence=False)

    def finish(self, level: Level) -> list[str]:
        """Write the level's node and carry unknown attributes over; return notes for the user."""
        self.writer.finish(level)
        return extras.carry_attributes(self.source.folder, self.writer)

    def _check_homes(self) -> None:
        for stored, _ in self.families:
            found = self.source.stored_links(stored.delta)
            if strays := set(found.homes if found else ()).difference(self.source.chunks):
                raise self._damaged(min(strays), "has links but no vertices")

    def _damaged(self, chunk: Chunk, what: str) -> StoreError:
        return StoreError(f"{self.source.place(chunk)} {what}.")

    def _copy_chunks(self, call: Call[_Share]) -> _Copied:
        receipts: list[list[np.ndarray]] = [[] for _ in self.families]
        portions: list[Portion] | None = [] if call.work.shared else None
        tiled, chunks = True, call.work.chunks
        with self.writer.cells(portions) as out, closing(self._payloads(call.work)) as payloads:
            for chunk, rows in zip(chunks, call.work.counts, strict=True):
                if not call.work.heavy:
                    self._copy_rows(out, chunk, rows, payloads)
                tiled &= self._copy_fragments(out, chunk, rows, payloads)
                for (stored, family), own in zip(self.families, receipts, strict=True):
                    records = links.unfile(stored, self.source.link_cells(chunk, stored.delta))
                    own.append(self.writer.put_links(out, family, records))
                    if (own[-1][:, : len(chunk)] != chunk).any():
                        raise self._damaged(chunk, "has links that belong under another chunk")
        left = leave(self.exchange, call.name, portions)
        return _Copied(tiled, list(map(np.concatenate, receipts)), left)

    def _payloads(self, share: _Share) -> Generator[np.ndarray, None, None]:
        """Yield the cells of each chunk in the order of `_arrays`, while later ones are fetched.

        Each holds until the next is asked for. Of a heavy chunk there are only the fragments'.
        """
        source = self.source
        widths = [8 * source.root.ndim, *(column.row_bytes for column in source.stored_columns)]
        paths = [array.path for array in self._arrays()]
        # There are seldom more fragments than vertices.
        sizes = [*widths, 8, *(column.row_bytes for column in source.fragment_columns)]
        copied = list(zip(paths, sizes, strict=True))[len(widths) if share.heavy else 0 :]
        wanted = [
            _Cell(path, chunk, rows * width)
            for chunk, rows in zip(share.chunks, share.counts, strict=True)
            for path, width in copied
        ]

        def fetch(cell: _Cell) -> batches.CellBatch:
            return batches.CellBatch(source.cells(cell.path), [cell.chunk])

        with closing(overlap.in_order(source.backend, fetch, wanted, attrgetter("size"))) as ahead:
            for cell, batch in zip(wanted, ahead, strict=True):
                payload = batch.read(cell.chunk, "copy")
                yield batch.cells.require(cell.chunk) if payload is None else payload

    def _copy_rows(
        self, out: CellBatch, chunk: Chunk, rows: int, payloads: Iterator[np.ndarray]
    ) -> None:
        """Copy a chunk's vertices with their attributes."""
        source, vertices = self.source, next(payloads)
        if not source.is_draco:
            vertices = source.as_positions(chunk, vertices)
        out.put(self._arrays()[0], chunk, vertices)
        for column in source.stored_columns:
            self._copy_values(out, arrays.vertex_attribute(column), column, chunk, rows, payloads)

    def _copy_values(
        self,
        out: CellBatch,
        array: CellArray,
        column: Column,
        chunk: Chunk,
        rows: int,
        payloads: Iterator[np.ndarray],
    ) -> None:
        folder, payload = self.source.folder, next(payloads)
        values = folder.as_rows(array.path, chunk, payload, column.dtype, column.shape, rows)
        out.put(array, chunk, values)

    def _copy_piece(self, call: Call[Piece]) -> _Copied:
        source, chunk = self.source, call.work.chunk
        positions = open_positions(source, [chunk])[0]
        start, stop = call.work.rows(positions.count)
        columns = source.stored_columns
        opened = overlap.gather(
            source.backend,
            lambda column: open_attribute(source, column, [chunk], [positions.count])[0],
            columns,
        )
        cells = {self._arrays()[0]: positions}
        cells.update(zip(map(arrays.vertex_attribute, columns), opened, strict=True))
        portions: list[Portion] = []
        with self.writer.cells(portions) as out:
            for array, cell in cells.items():
                out.put_part(array, chunk, cell.read(start, stop, "copy"), start, cell.count)
        return _Copied(True, [], leave(self.exchange, call.name, portions))

    def _copy_fragments(
        self, out: CellBatch, chunk: Chunk, rows: int, payloads: Iterator[np.ndarray]
    ) -> bool:
        """Copy a chunk's fragments with their attributes; say whether they tile its `rows`."""
        source, index, payload = self.source, arrays.vertex_fragments(), next(payloads)
        with located(source.cells(index.path).place(chunk)):
            found = fragments.decode(payload, rows)
        tiled = found.tiles(rows)
        plain = fragments.encode_ranges(offsets_of(found.counts)) if tiled else None
        if plain is not None and np.array_equal(payload, plain):
            # As `build` writes it, which is quicker for a sparse index.
            occupied = np.flatnonzero(found.counts)
            out.put_bins(chunk, len(found), occupied, offsets_of(found.counts[occupied]))
        else:
            out.put(index, chunk, payload)
        for column in source.fragment_columns:
            array = arrays.fragment_attribute(column)
            self._copy_values(out, array, column, chunk, len(found), payloads)
        return tiled

    def _has_objects(self) -> bool:
        source = self.source
        return bool(source.objects.exist or source.object_attributes() or source.groups())

    def _finish_objects(self, job: Job, plan: _LevelPlan) -> None:
        source, ids = self.source, self.source.object_ids()
        index = self.writer.objects(ids)
        if plan.manifests:
            index.finish_index(ids, sum(job.executor.results(plan.manifests)))
        elif job.options.object_index == "packed":
            index.write_packed(ids, source.manifests(slice(None)))
        attributes, groups = source.object_attributes(), source.groups()
        index.write_tables(ids, attributes, groups, source.group_attributes())

    def _copy_manifests(self, index: ObjectWriter, call: Call[tuple[int, int]]) -> int:
        rows = slice(*call.work)
        return index.put(rows.start, self.source.object_ids()[rows], self.source.manifests(rows))

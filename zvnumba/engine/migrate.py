"""Copy a store into another format generation, chunk by chunk. The source is only read.

Vertices, attributes and fragments keep their bytes and so their row numbers. Links are filed
anew, and the object index is written in the target's layout.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256

import numpy as np

from zvnumba.engine import sizing
from zvnumba.engine.job import Job
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.session import Session
from zvnumba.engine.tables import Table
from zvnumba.engine.target import Target, root_bytes
from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format import arrays, links
from zvnumba.format.arrays import CellArray
from zvnumba.format.links import LinkFamily
from zvnumba.format.metadata import Level, Root, chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.store import extras
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.write.cell_writer import CellBatch
from zvnumba.store.write.object_writer import ObjectWriter
from zvnumba.store.write.writer import LevelWriter
from zvnumba.store.zarr_v3.codecs import Encoding

_LINK_BYTES = 256
"""Working memory per vertex and family of links, at two faces a vertex."""


def fingerprint(store: StoreReader) -> str:
    """Return text that changes when the store or one of its levels is written again."""
    keys = ["zarr.json", *(f"{index}/zarr.json" for index in store.level_indices)]
    seen = [(store.backend.get(key), store.backend.stamp(key)) for key in keys]
    return sha256(repr([store.backend.url, seen]).encode()).hexdigest()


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


def migrate(session: Session, store: StoreReader) -> None:
    """Write the copy, or go on with an interrupted attempt."""
    job, claim, generation = session.job, session.claim, session.job.options.format_version
    before = fingerprint(store)
    sources = [store.level(index) for index in store.level_indices]
    root = extras.converted_root(store.root, [level.meta for level in sources], generation)
    if job.options.object_index == "identity":
        root = replace(root, object_index_convention="identity")
    others = extras.other_keys(store, generation)
    made = [_Copy.of(job, level, claim.target, root).run(job) for level in sources]
    job.map("Other files", partial(extras.copy_file, store.backend, claim.target), others)
    if fingerprint(store) != before:
        raise StoreError(f"{store.backend.url} changed while it was being read.")
    claim.publish(root_bytes(claim.work, root, made))


def _encoding(options: Options, source: LevelReader) -> Encoding:
    """Return the source's encoding, but for what the options name and the generation lacks."""
    encoding, ndim = source.encoding, source.root.ndim
    shard = None if options.format_version == "0.7" else encoding.shard
    if options.shard:
        shard = (1,) * (source.meta.rank - ndim) + per_axis(options.shard, ndim, "--shard")
    return replace(encoding, compressor=options.compressor or encoding.compressor, shard=shard)


@dataclass(frozen=True)
class _Copy:
    """One level. `families` pairs each family of links as it is read with it as it is written."""

    source: LevelReader
    writer: LevelWriter
    families: tuple[tuple[LinkFamily, LinkFamily], ...]

    @classmethod
    def of(cls, job: Job, source: LevelReader, target: Backend, root: Root) -> "_Copy":
        meta, values = source.meta, source.meta.chunk_attribute_values or ()
        classes = max([len(values), 1, *(chunk[0] + 1 for chunk in source.chunks[-1:])])
        writer = LevelWriter(
            *(target, root, meta.index, meta.chunk_shape, _encoding(job.options, source)),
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
        return cls(source, writer, tuple(families))

    def _arrays(self) -> list[CellArray]:
        source = self.source
        return [
            arrays.vertices(source.dtype, "draco" if source.is_draco else "raw"),
            arrays.vertex_fragments(),
            *map(arrays.vertex_attribute, source.stored_columns),
            *map(arrays.fragment_attribute, source.fragment_columns),
        ]

    def run(self, job: Job) -> Level:
        source, writer, chunks = self.source, self.writer, self.source.chunks
        meta, label = source.meta, f"Level {source.meta.index}"
        self._check_homes()
        rows = -(-meta.vertex_count // max(len(chunks), 1))
        target = Target(writer.backend, writer.root, writer.encoding)
        groups = target.tasks(writer, chunks, [rows] * len(chunks), sizing.TASK_POINTS)
        widths = [8 * source.root.ndim, *(column.row_bytes for column in source.stored_columns)]
        need = 4 * rows * (3 * max(widths) + _LINK_BYTES * bool(self.families))
        if writer.encoding.shard:
            need += rows * sum(widths) * max(map(len, groups), default=0)
        results = job.phase(
            f"chunks-{meta.index}",
            label,
            self._copy_chunks,
            [[chunks[number] for number in group] for group in groups],
            weights=[len(group) for group in groups],
            task_bytes=min(need, job.budget),
        )
        for array in self._arrays():
            writer.finish_array(array, chunks)
        for _, family in self.families:
            writer.finish_links(family, [result[f"links{family.delta}"] for result in results])
        self._copy_objects(job, label)
        tile = all(result["tile"].all() for result in results) and not source.is_draco
        level = replace(meta, fragments_tile=tile, deferred_presence=False)
        writer.finish(level)
        extras.carry_attributes(source.folder, writer, job.note)
        return level

    def _check_homes(self) -> None:
        for stored, _ in self.families:
            found = self.source.stored_links(stored.delta)
            if strays := set(found.homes if found else ()).difference(self.source.chunks):
                raise self._damaged(min(strays), "has links but no vertices")

    def _damaged(self, chunk: Chunk, what: str) -> StoreError:
        level = f"{self.source.backend.url}: level {self.source.meta.index}"
        return StoreError(f"{level}, chunk {chunk_key(chunk)} {what}.")

    def _copy_chunks(self, chunks: Sequence[Chunk]) -> Table:
        receipts: dict[int, list[np.ndarray]] = {family.delta: [] for _, family in self.families}
        tile = []
        with self.writer.cells() as out:
            for chunk in chunks:
                tile.append(self._copy_cells(out, chunk))
                for stored, family in self.families:
                    records = links.unfile(stored, self.source.link_cells(chunk, stored.delta))
                    receipt = self.writer.put_links(out, family, records)
                    if (receipt[:, : len(chunk)] != chunk).any():
                        raise self._damaged(chunk, "has links that belong under another chunk")
                    receipts[family.delta].append(receipt)
        result = {f"links{delta}": np.concatenate(parts) for delta, parts in receipts.items()}
        return result | {"tile": np.array(tile)}

    def _copy_cells(self, out: CellBatch, chunk: Chunk) -> bool:
        """Copy a chunk's vertices and fragments; say whether the fragments tile it."""
        source, (vertices, index, *_) = self.source, self._arrays()
        if source.is_draco:
            rows = source.count(chunk)
            out.put(vertices, chunk, source.folder.payload(vertices.path, chunk, "copy"))
        else:
            positions = source.positions(chunk, "copy")
            rows = len(positions)
            out.put(vertices, chunk, positions)
        fragments = source.fragments(chunk, rows)
        out.put(index, chunk, source.folder.payload(index.path, chunk, "copy"))
        for column in source.stored_columns:
            values = source.attribute(column.name, chunk, "copy", rows=rows)
            out.put(arrays.vertex_attribute(column), chunk, values)
        for column in source.fragment_columns:
            values = source.fragment_attribute(column.name, chunk, rows=len(fragments))
            out.put(arrays.fragment_attribute(column), chunk, values)
        return fragments.tiles(rows)

    def _copy_objects(self, job: Job, label: str) -> None:
        source = self.source
        attributes, groups = source.object_attributes(), source.groups()
        if not (source.objects.exist or attributes or groups):
            return
        ids = source.object_ids()
        index = self.writer.objects(ids)
        if job.options.object_index == "standard":
            copy = partial(self._copy_manifests, index)
            done = job.phase(
                f"objects-{source.meta.index}", f"{label}: objects", copy, index.blocks
            )
            index.finish_index(ids, sum(int(result["present"][0]) for result in done))
        elif job.options.object_index == "packed":
            index.write_packed(ids, source.manifests(slice(None)))
        index.write_tables(ids, attributes, groups, source.group_attributes())

    def _copy_manifests(self, index: ObjectWriter, block: tuple[int, int]) -> Table:
        rows = slice(*block)
        present = index.put(block[0], self.source.object_ids()[rows], self.source.manifests(rows))
        return {"present": np.array([present])}

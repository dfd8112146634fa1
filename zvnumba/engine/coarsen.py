"""Make the coarse levels of an existing store from its level 0, which is only read.

They are written beside the store and swapped in when complete, so the store is valid throughout.
"""

from collections.abc import Collection, Generator, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256

import numpy as np

from zvnumba.engine import levels, partials, sizing, steps
from zvnumba.engine.job import Job
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.partials import Rule
from zvnumba.engine.pyramid import Pyramid
from zvnumba.engine.records import bin_numbers
from zvnumba.engine.seam import PyramidRequest
from zvnumba.engine.session import Session
from zvnumba.engine.tables import Table
from zvnumba.engine.target import Target, root_bytes
from zvnumba.engine.write import reduce_bins, sort_by_bin
from zvnumba.errors import OptionError, StoreError
from zvnumba.format.manifests import BLOCK
from zvnumba.format.metadata import Level, Root, chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.model import Batch
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.zarr_v3 import nodes
from zvnumba.store.zarr_v3.codecs import Encoding

_COARSEST_USEFUL = 128
"""Level-0 vertices per base bin beyond which the first coarse level shows too little."""
_MOST_LISTED_BINS = 1 << 22
_LINK_FOLDERS = ("links", "cross_chunk_links")


def fingerprint(store: Backend) -> str:
    """Return text that changes when level 0 is written again."""
    keys = ("0/zarr.json", "0/vertices/zarr.json")
    return sha256(repr([(store.get(key), store.stamp(key)) for key in keys]).encode()).hexdigest()


def coarsen(session: Session, store: StoreReader, only: int | None) -> None:
    """Replace all coarse levels, or the `only` one."""
    job, claim, base = session.job, session.claim, store.level(0)
    options = job.options
    levels.check(options, base.schema)
    kept = [store.level(i).meta for i in store.level_indices if i == 0 or only not in (None, i)]
    schedule = levels.schedule(options, store.root)
    beside: list[LevelReader] = []
    if only is not None:
        check_place(store, kept, only, schedule.steps[0].ratio)
        beside = neighbours(store, only)
        _check_share(beside, only, max(options.sparsity or (1,)))
    target = Target(claim.target, store.root, _encoding(options, base))
    request = PyramidRequest(base, target, schedule, only or 1, beside)
    made: list[Level] = []
    if base.chunks and schedule.steps and schedule.continues(0, base.meta.vertex_count):
        build = levels.topology().build_levels if base.schema.has_objects else _point_levels
        made = build(job, request)
    if made and options.cross_level != "none":
        levels.topology().link_levels(job, request, made)
    levels.note_shortfall(job, made)
    if made and only is None and not schedule.named:
        _note_coarse_base(job, store, base.meta.vertex_count / max(made[0].vertex_count, 1))
    _publish(session, store, kept, made, only)


def neighbours(store: StoreReader, index: int) -> list[LevelReader]:
    """Return the nearest filled coarse levels below and above `index` that keep object ids."""
    others = (store.level(other) for other in store.level_indices if other not in (0, index))
    filled = [each for each in others if each.meta.vertex_count and each.meta.preserves_object_ids]
    place = sum(each.meta.index < index for each in filled)
    return filled[max(place - 1, 0) : place + 1]


def share_of(level: LevelReader) -> float:
    """Return the share of level 0's objects that a level keeps."""
    if level.meta.object_count is not None:
        return level.meta.object_sparsity
    # zarr-vectors records no count, and a share of the parent level's objects.
    rows = np.arange(len(level.object_ids()))
    blocks = np.array_split(rows, len(rows) // BLOCK + 1)
    present = sum(int(np.count_nonzero(level.manifests(block).counts)) for block in blocks)
    return present / len(rows) if present else 1.0


def _check_share(beside: Sequence[LevelReader], index: int, share: float) -> None:
    for level in beside:
        theirs, number = share_of(level), level.meta.index
        if share > theirs if number < index else share < theirs:
            raise OptionError(
                f"{level.backend.url}: object_sparsity cannot rise, but level {index} would have "
                f"{share:g} and level {number} has {theirs:g}."
            )


def _encoding(options: Options, base: LevelReader) -> Encoding:
    """Return level 0's encoding, but for what the options name."""
    ndim, encoding = base.root.ndim, base.encoding
    shard = encoding.shard and encoding.shard[-ndim:]
    if options.shard:
        if base.root.generation == "0.7":
            raise OptionError(f"--shard needs format 0.9 or 0.10; {base.backend.url} is 0.7.")
        shard = per_axis(options.shard, ndim, "--shard")
    return replace(encoding, compressor=options.compressor or encoding.compressor, shard=shard)


def check_place(store: StoreReader, kept: Sequence[Level], index: int, ratio: steps.Ratio) -> None:
    for other in kept:
        finer, coarser = (other.bin_ratio, ratio)[:: 1 if other.index < index else -1]
        if np.less(coarser, finer).any():
            raise OptionError(
                f"{store.backend.url}: bin ratios cannot decrease, but level {index} would have "
                f"{ratio} and level {other.index} has {other.bin_ratio}."
            )


def _note_coarse_base(job: Job, store: StoreReader, merged: float) -> None:
    if merged > _COARSEST_USEFUL:
        job.note(
            f"The base bin is too coarse for a useful pyramid: level 1 keeps 1 vertex in "
            f"{merged:,.0f}. `zvnumba build {store.backend.url} -o NEW` regrids the store."
        )


def _point_levels(job: Job, request: PyramidRequest) -> list[Level]:
    base, target = request.level0, request.target
    total, chunks = base.meta.vertex_count, base.chunks
    counts = [base.count(chunk) for chunk in chunks]
    grid = request.schedule.steps[0].base
    rules = levels.point_rules(
        job, base.schema, total, lambda name: base.attribute(name, chunks[0])
    )
    pyramid = Pyramid(target, request.schedule, base.schema, rules, request.first)
    reducer = _ReduceChunks(base, grid, rules)
    task = pyramid.first_pass(job.exchange, reducer, whole=base.meta.rank == base.root.ndim)
    places = [chunk[-base.root.ndim :] for chunk in chunks]
    writer = target.writer(request.first, grid.chunk_shape)
    groups = target.tasks(writer, places, counts, sizing.TASK_POINTS)
    items = [(f"reduce/{n}", [chunks[c] for c in group]) for n, group in enumerate(groups)]
    need = reducer.bytes_for(max(counts))
    job.require(
        f"The fullest chunk of {base.backend.url} holds {max(counts):,} points and",
        need,
        "regrid the store with `zvnumba build STORE -o NEW`",
    )
    weights = [sum(counts[c] for c in group) for group in groups]
    sent = job.phase("reduce", "Reading", task, items, weights=weights, task_bytes=need)
    return pyramid.finish(job, task, sent, sum(counts))


@dataclass(frozen=True)
class _ReduceChunks:
    """Yields the partials of stored chunks, summed in the order that `build` sums them."""

    level: LevelReader
    grid: steps.Grid
    rules: tuple[Rule, ...]

    def bytes_for(self, rows: int) -> int:
        schema = self.level.schema
        widths = [8 * schema.ndim, *(column.row_bytes for column in schema.columns)]
        occupied = min(rows, self.grid.bin_count)
        reduced = 4 * occupied * partials.row_bytes(self.rules, schema.ndim)
        return rows * (sum(widths) + 2 * max(widths) + 12) + reduced

    def __call__(self, chunks: Sequence[Chunk]) -> Generator[tuple[Chunk, Table], None, None]:
        for chunk in chunks:
            place, batch = chunk[-len(self.grid.bins) :], self._read(chunk)
            if not len(batch.positions):
                continue
            if self.grid.bin_count > _MOST_LISTED_BINS:
                yield place, self._reduce_sparse(chunk, batch)
                continue
            numbers = bin_numbers(batch.positions, self.grid, place)
            if numbers is None:
                raise self._misplaced(chunk)
            order, starts = sort_by_bin(numbers, self.grid)
            yield place, reduce_bins(self.rules, self.grid, place, order, starts, batch)

    def _read(self, chunk: Chunk) -> Batch:
        positions, attributes = self.level.positions(chunk, "positions"), {}
        for number, rule in enumerate(self.rules):
            name = rule.column.name
            attributes[name] = self.level.attribute(name, chunk, f"attribute {number}")
            if len(attributes[name]) != len(positions):
                raise StoreError(
                    f"{self.level.backend.url}: in chunk {chunk_key(chunk)} of level 0, {name} has "
                    f"{len(attributes[name]):,} rows for {len(positions):,} vertices."
                )
        return Batch(positions, attributes)

    def _reduce_sparse(self, chunk: Chunk, batch: Batch) -> Table:
        """For grids with too many bins to count through."""
        bins = np.array(self.grid.bins)
        first = bins * chunk[-len(bins) :]
        found = np.floor(batch.positions / np.array(self.grid.bin_shape))
        if not ((found >= first - 1) & (found <= first + bins)).all():
            raise self._misplaced(chunk)
        keys = np.clip(found.astype(np.int64), first, first + bins - 1)
        return partials.reduce(self.rules, keys, batch.positions, batch.attributes)

    def _misplaced(self, chunk: Chunk) -> StoreError:
        url = self.level.backend.url
        return StoreError(
            f"{url}: chunk {chunk_key(chunk)} of level 0 holds vertices that lie outside it. "
            f"`zvnumba build {url} -o NEW` files them anew."
        )


def _publish(
    session: Session, store: StoreReader, kept: list[Level], made: list[Level], only: int | None
) -> None:
    """Swap the new levels in. Links between levels go, since they name rows of the old ones."""
    claim, options = session.claim, session.job.options
    stale = [key for level in kept for key in _cross_level_keys(store.backend, level.index)]
    if stale and only is not None:
        session.job.note("The links between levels were removed; `zvnumba coarsen` remakes them.")
    drop = [str(i) for i in store.level_indices if i and only in (None, i)] + stale
    move = [*(str(level.index) for level in made), *_fresh_keys(claim.target, store.backend, drop)]

    def root(listed: list[Level], storage: str) -> bytes:
        described: Root = levels.describe_pyramid(
            store.root, listed[1:], storage, options.cross_level_depth
        )
        return root_bytes(claim.work, described, listed)

    for level in kept:
        forget(store.level(level.index), set(drop) - set(move), level.parent_level)
    final = sorted([*kept, *made], key=lambda level: level.index)
    claim.swap(root(final, options.cross_level), drop, move, root(kept, "none"))


def forget(level: LevelReader, drop: Collection[str], parent: int | None) -> None:
    """Take the folders to `drop` out of a level's node, and let it name this `parent`."""
    folder, meta = level.folder, level.meta
    present = tuple(name for name in meta.arrays_present if folder.key(name) not in drop)
    if (parent, present) != (meta.parent_level, meta.arrays_present):
        changed = replace(meta, parent_level=parent, arrays_present=present)
        attributes = folder.dialect.level_attributes(level.root, changed)
        nodes.write_node(level.backend, folder.key(""), nodes.group_node(attributes))


def _cross_level_keys(store: Backend, index: int) -> list[str]:
    """Return the folders of a level that hold links to other levels, or their attributes."""
    folders = [f"{index}/{name}" for name in _LINK_FOLDERS]
    for name in _LINK_FOLDERS:
        parent = f"{index}/{name[:-1]}_attributes"
        folders += [f"{parent}/{child}" for child in store.children(parent)]
    keys = []
    for folder in folders:
        children = [child for child in store.children(folder) if child != "zarr.json"]
        across = [f"{folder}/{child}" for child in children if child[0] in "+-"]
        keys += [folder] if across and len(across) == len(children) else across
    return keys


def _fresh_keys(staged: Backend, store: Backend, drop: Sequence[str]) -> list[str]:
    """Return what was staged for level 0: whole folders, or their children if they stay."""
    keys = []
    for folder in (f"0/{name}" for name in staged.children("0") if name in _LINK_FOLDERS):
        if folder in drop or not store.children(folder):
            keys.append(folder)
        else:
            keys += [f"{folder}/{child}" for child in staged.children(folder) if child[0] in "+-"]
    return keys

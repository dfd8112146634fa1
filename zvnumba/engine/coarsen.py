"""Make the coarse levels of an existing store from its level 0, which is only read.

They are written beside the store and swapped in when complete, so the store is valid throughout.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from hashlib import sha256

import numpy as np

from zvnumba.engine.aggregate import method
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.plan.plan import Stages
from zvnumba.engine.plan.schedule import check_pyramid_options, schedule_for
from zvnumba.engine.plan.steps import Ratio
from zvnumba.engine.pyramid.cross_level import link_levels
from zvnumba.engine.pyramid.driver import LevelRule, build_levels, describe_pyramid, note_shortfall
from zvnumba.engine.pyramid.objects import ObjectLevels, PyramidRequest
from zvnumba.engine.pyramid.stored_points import plan_stored_points
from zvnumba.engine.runtime.job import Job
from zvnumba.engine.runtime.session import Session
from zvnumba.engine.runtime.target import Target
from zvnumba.errors import OptionError
from zvnumba.format.manifests import BLOCK
from zvnumba.format.metadata import Level
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.outline import with_outline
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.write.writer import root_bytes
from zvnumba.store.zarr_v3 import nodes
from zvnumba.store.zarr_v3.codecs import Encoding

_COARSEST_USEFUL = 128
"""Level-0 vertices per base bin beyond which the first coarse level shows too little."""
_LINK_FOLDERS = ("links", "cross_chunk_links")


def fingerprint(store: Backend) -> str:
    """Return text that changes when level 0 is written again."""
    keys = ("0/zarr.json", "0/vertices/zarr.json")
    seen = overlap.gather(store, lambda key: (store.get(key), store.stamp(key)), keys)
    return sha256(repr(seen).encode()).hexdigest()


def run(
    session: Session,
    only: int | None,
    work: Callable[[Session, StoreReader], None],
    *,
    resumes: bool = True,
) -> None:
    """Have `work` coarsen the session's store, unless all it lacked was the end of its swap."""
    backend = with_outline(session.claim.store, level=0)
    store = StoreReader(backend)
    identity = session.identity("coarsen", str(only), fingerprint(backend))
    if session.claim.finished != identity:
        session.run(identity, lambda: work(session, store), resumes=resumes)


def coarsen(session: Session, store: StoreReader, only: int | None) -> None:
    """Replace all coarse levels, or the `only` one."""
    made = make_levels(session.job, store, session.claim.target, only, session.check_disk)
    publish(session, store, made, only)


def make_levels(
    job: Job,
    store: StoreReader,
    place: Backend,
    only: int | None,
    check_disk: Callable[[Stages], None] = lambda stages: None,
) -> list[Level]:
    """Write the coarse levels of `store`, or the `only` one, into `place`."""
    request = request_for(job.options, store, place, only)
    count, made = request.level0.meta.vertex_count, []
    if request.makes_levels:
        rule = _rule(job, request, check_disk)
        made = build_levels(job, request.schedule, rule, count, request.first)
    if made and job.options.cross_level != "none":
        link_levels(job, request, made)
    note_shortfall(job, made)
    if made and only is None and not request.schedule.named:
        _note_coarse_base(job, store, count / max(made[0].vertex_count, 1))
    return made


def request_for(
    options: Options, store: StoreReader, place: Backend, only: int | None
) -> PyramidRequest:
    """Return the levels to make in `place`, or refuse options that do not suit the store."""
    base = store.level(0)
    check_pyramid_options(options, base.schema)
    schedule = schedule_for(options, store.root)
    target = Target(place, store.root, _encoding(options, base))
    if only is None:
        return PyramidRequest(base, target, schedule)
    check_place(store, _staying(store, only), only, schedule.steps[0].ratio)
    beside = neighbours(store, only)
    _check_share(beside, only, max(options.sparsity or (1,)))
    return PyramidRequest(base, target, schedule, only, beside)


def _rule(job: Job, request: PyramidRequest, check_disk: Callable[[Stages], None]) -> LevelRule:
    if request.level0.schema.has_objects:
        return ObjectLevels(job, request)
    stages, pyramid = plan_stored_points(job, request)
    check_disk(stages)
    job.executor.run(stages)
    return pyramid


def _staying(store: StoreReader, only: int | None) -> list[Level]:
    indices = [0] if only is None else [index for index in store.level_indices if index != only]
    return [store.level(index).meta for index in indices]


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
        if (number < index and share > theirs) or (number > index and share < theirs):
            raise OptionError(
                f"{level.backend.url}: object_sparsity cannot rise, but level {index} would have "
                f"{share:g} and level {number} has {theirs:g}."
            )


def _encoding(options: Options, base: LevelReader) -> Encoding:
    """Return level 0's encoding, but for what the options name."""
    ndim, encoding = base.root.ndim, base.encoding
    shard = encoding.shard[-ndim:] if encoding.shard and options.shard is None else None
    if options.shard:
        if base.root.generation == "0.7":
            raise OptionError(f"--shard needs format 0.9 or 0.10; {base.backend.url} is 0.7.")
        shard = per_axis(options.shard, ndim, "--shard")
    return replace(encoding, compressor=options.compressor or encoding.compressor, shard=shard)


def check_place(store: StoreReader, kept: Sequence[Level], index: int, ratio: Ratio) -> None:
    for other in kept:
        if other.index < index:
            decreases = np.less(ratio, other.bin_ratio).any()
        else:
            decreases = np.less(other.bin_ratio, ratio).any()
        if decreases:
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


def publish(session: Session, store: StoreReader, made: list[Level], only: int | None) -> None:
    """Swap the new levels in. Links between levels go, since they name rows of the old ones."""
    claim, options, kept = session.claim, session.job.options, _staying(store, only)
    stale = [key for level in kept for key in _cross_level_keys(store.backend, level.index)]
    if stale and only is not None:
        session.job.note("The links between levels were removed; `zvnumba coarsen` remakes them.")
    drop = [str(i) for i in store.level_indices if i and only in (None, i)] + stale
    move = [*(str(level.index) for level in made), *_fresh_keys(claim.target, store.backend, drop)]

    def root(listed: list[Level], storage: str) -> bytes:
        described = describe_pyramid(store.root, listed[1:], storage, options.cross_level_depth)
        return root_bytes(method.record(described, options, only is None), listed)

    for level in kept:
        forget(claim.store, store.level(level.index), set(drop) - set(move), level.parent_level)
    final = sorted([*kept, *made], key=lambda level: level.index)
    claim.swap(root(final, options.cross_level), drop, move, root(kept, "none"))


def forget(store: Backend, level: LevelReader, drop: Collection[str], parent: int | None) -> None:
    """Take the folders to `drop` out of a level's node, and let it name this `parent`."""
    folder, meta = level.folder, level.meta
    present = tuple(name for name in meta.arrays_present if folder.key(name) not in drop)
    if (parent, present) != (meta.parent_level, meta.arrays_present):
        changed = replace(meta, parent_level=parent, arrays_present=present)
        attributes = folder.dialect.level_attributes(level.root, changed)
        node = nodes.encode(nodes.group_node(attributes))
        store.put_durably(folder.key(nodes.NODE), node)


def _cross_level_keys(store: Backend, index: int) -> list[str]:
    """Return the folders of a level that hold links to other levels, or their attributes."""
    present = store.children(str(index))
    folders = [f"{index}/{name}" for name in _LINK_FOLDERS if name in present]
    for name in (f"{family[:-1]}_attributes" for family in _LINK_FOLDERS):
        if name in present:
            folders += [f"{index}/{name}/{child}" for child in store.children(f"{index}/{name}")]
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

"""Add an empty level to a store, or take a level away. The store is valid throughout."""

from dataclasses import replace

from zvnumba.engine import coarsen
from zvnumba.engine.options import Options
from zvnumba.engine.plan.schedule import check_pyramid_options, schedule_for
from zvnumba.engine.pyramid.driver import describe_pyramid
from zvnumba.engine.runtime import staging
from zvnumba.errors import OptionError
from zvnumba.format import arrays
from zvnumba.format.links import signed
from zvnumba.format.manifests import Manifests
from zvnumba.format.metadata import Level
from zvnumba.store.backends.backend import Backend
from zvnumba.store.read.reader import LevelReader, StoreReader
from zvnumba.store.write.writer import LevelWriter, root_bytes


def add(backend: Backend, index: int, options: Options) -> Level:
    """Declare level `index`, with the one ratio and sparsity in `options`, and no vertices."""
    with staging.claim(backend) as claim:
        store = StoreReader(backend)
        base = store.level(0)
        if index in store.level_indices:
            raise OptionError(f"{backend.url} has a level {index} already.")
        check_pyramid_options(options, base.schema)
        step = schedule_for(options, store.root).steps[0]
        others = [store.level(other).meta for other in store.level_indices]
        coarsen.check_place(store, others, index, step.ratio)
        level = Level(
            index=index,
            vertex_count=0,
            bin_ratio=tuple(map(float, step.ratio)),
            bin_shape=step.bin_shape,
            chunk_shape=step.chunk_shape,
            chunk_count=0,
            object_count=0,
            object_sparsity=(options.sparsity or (1.0,))[0],
            parent_level=max(other.index for other in others if other.index < index),
            coarsening_method="manual",
        )
        claim.begin("add level", resume=False)
        shard = base.encoding.shard and base.encoding.shard[-store.root.ndim :]
        encoding = replace(base.encoding, shard=shard)
        _write_empty(
            LevelWriter(claim.target, store.root, index, step.chunk_shape, encoding), base, level
        )
        claim.swap(
            root_bytes(store.root, [*others, level]),
            [str(index)] if backend.children(str(index)) else [],
            [str(index)],
            root_bytes(store.root, others),
        )
    return level


def _write_empty(writer: LevelWriter, base: LevelReader, level: Level) -> None:
    """Write the arrays that level 0 has, without cells, and its objects, all of them absent."""
    fixed = (arrays.vertices(base.dtype), arrays.vertex_fragments())
    for array in (*fixed, *map(arrays.vertex_attribute, base.schema.columns)):
        writer.finish_array(array, ())
    if (family := base.link_family()) is not None:
        writer.finish_links(writer.link_family(family.width), ())
    if base.schema.has_objects:
        ids = base.object_ids()
        objects = writer.objects(ids)
        for start, stop in objects.blocks:
            objects.put(start, ids[start:stop], Manifests.empty(stop - start, base.root.ndim))
        objects.finish(ids, 0)
    writer.finish(level)


def remove(backend: Backend, index: int) -> None:
    """Delete level `index`, and the links that lead to it from other levels."""
    with staging.claim(backend) as claim:
        store = StoreReader(backend)
        if index not in store.level_indices:
            store.level(index)
        kept = [store.level(other) for other in store.level_indices if other != index]
        drop = [str(index), *(key for level in kept for key in _keys_of_links(level, index))]
        linked = any(set(level.link_deltas) - {0, index - level.meta.index} for level in kept)
        root, metas = store.root, [level.meta for level in kept]
        storage = (linked and root.cross_level_storage) or "none"
        root = describe_pyramid(root, metas[1:], storage, root.cross_level_depth)
        claim.begin("remove level", resume=False)
        below = max(meta.index for meta in metas if meta.index < index)
        for level in kept:
            parent = level.meta.parent_level
            coarsen.forget(claim.store, level, drop, below if parent == index else parent)
        data = root_bytes(root, metas)
        claim.swap(data, drop, [], data)


def _keys_of_links(level: LevelReader, target: int) -> list[str]:
    """Return the folders that hold nothing but a level's links to `target`, or their attributes."""
    folder, delta = level.folder, signed(target - level.meta.index)

    def within(path: str, depth: int) -> list[str]:
        names = folder.children(path)
        if depth:
            found = [key for name in names for key in within(f"{path}/{name}", depth - 1)]
        else:
            found = [f"{path}/{delta}"] if delta in names else []
        return [path] if found and found == [f"{path}/{name}" for name in names] else found

    depths = {"links": 0, "link_attributes": 1}
    found = (
        within(p + name, depth) for name, depth in depths.items() for p in ("", "cross_chunk_")
    )
    return [folder.key(path) for paths in found for path in paths]

"""Merge graphs, skeletons and meshes, which the driver holds whole.

Links are remapped over all chunks at once, so no seam can arise. Of links that come to have the
same endpoints the first stays, with its direction or winding, and their attributes aggregate.

Thinning differs only in the groups: a vertex of a skeleton or a mesh joins the one that outlives
it (see `removal`), and one vertex of each group stands for it as it is.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from zvkernels.binning import grid_coordinates
from zvkernels.remap import address_links, endpoint_sets, subtree_tops
from zvkernels.shapes import first_in_cycle
from zvnumba import buffers
from zvnumba.engine.aggregate import draws, groups, partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.partials import Partials
from zvnumba.engine.objects import links, measures, needs
from zvnumba.engine.objects.links import Endpoints
from zvnumba.engine.objects.stored import StoredChunk, StoredLevel
from zvnumba.engine.plan.steps import Ratio, Step
from zvnumba.engine.pyramid import removal
from zvnumba.engine.pyramid.level import CoarseLevel
from zvnumba.engine.pyramid.object_chunks import MergeReport, Placement, send_chunks
from zvnumba.engine.runtime.exchange import routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format.links import narrowest_dtype
from zvnumba.format.metadata import BRANCHES
from zvnumba.format.ragged import offsets_of, plain
from zvnumba.model import Links
from zvnumba.scratch import concatenate
from zvnumba.store.read.references import ChunkSlots

_SLAB_LINKS = 1 << 16


@dataclass(frozen=True)
class _Rows:
    """Vertices or links of level 0."""

    positions: np.ndarray | None
    attributes: Mapping[str, np.ndarray]
    lots: np.ndarray | None = None
    """By which a row of each group is drawn, if not by chance."""


@dataclass(frozen=True)
class _Net:
    """Vertices and links, as level 0 has them or as partials.

    A key is the object (-1: none, and never dropped), for a skeleton the level-0 vertex
    nearest the root, and then the bin. For thinned skeletons and meshes it is the object and the
    level-0 vertex that stays. `numbers` gives each level-0 vertex's place, or -1.
    """

    ratio: Ratio
    keys: np.ndarray
    nodes: _Rows | Partials
    links: np.ndarray
    carried: _Rows | Partials | None
    numbers: np.ndarray | None = None


def _aggregate(
    rules: Aggregation, rows: _Rows | Partials, order: np.ndarray, starts: np.ndarray
) -> Partials:
    """Return the partials of the groups `order[starts[g]:starts[g + 1]]`, keyed by g."""
    keys = np.arange(len(starts) - 1)[:, None]
    if not isinstance(rows, _Rows):
        return rows.take(order).merge(np.repeat(keys, np.diff(starts), axis=0))
    positions = None if rows.positions is None else rows.positions.take(order, axis=0)
    attributes = {name: values.take(order, axis=0) for name, values in rows.attributes.items()}
    lots = None if rows.lots is None else rows.lots[order]
    if lots is None and rules.draws:
        lots = draws.of_numbers(order, rules.seed)
    return partials.reduce_groups(rules, keys, None, starts, positions, attributes, lots=lots)


def _parents(edges: np.ndarray, count: int) -> np.ndarray:
    parents = np.full(count, -1)
    parents[edges[:, 0]] = edges[:, 1]
    return parents


def _as_triangles(net: _Net) -> _Net:
    """Cut polygons into fans; each triangle has the attributes of its polygon."""
    width = net.links.shape[1]
    if width == 3:
        return net
    assert isinstance(net.carried, _Rows)
    fan = [(0, corner, corner + 1) for corner in range(1, width - 1)]
    values = {name: np.repeat(a, len(fan), axis=0) for name, a in net.carried.attributes.items()}
    return replace(net, links=plain(net.links[:, fan].reshape(-1, 3)), carried=_Rows(None, values))


class Linked:
    """Makes the chunks and the links of each step in turn."""

    def __init__(self, job: Job, stored: StoredLevel, rules: needs.Rules, first: Step) -> None:
        level, self._job, self._stored, self._rules = stored.level, job, stored, rules
        self._skeleton, family = level.root.geometry == "skeleton", level.link_family()
        self._width = family.width if family else (3 if level.root.geometry == "mesh" else 2)
        self._directed = bool(family and family.directed and level.root.geometry == "graph")
        if family and family.element:
            raise UnsupportedError(
                f"{level.backend.url} holds volume elements ({family.element}), "
                "which cannot be coarsened."
            )
        count = int(stored.counts.sum())
        self._needs = needs.Merging(
            job, level.backend.url, level.root.ndim, rules, count, self._width
        )
        self._zero = self._load(np.array(first.base.bin_shape))
        self._removal: removal.Removal | None = None
        if rules.vertices.thin and level.root.geometry != "graph":
            self._order_removal(first)
        self._net = self._zero
        self._kept: np.ndarray | None = None
        self._placement: Placement | None = None

    def measure(self) -> measures.Measures:
        zero, count = self._zero, len(self._stored.ids)
        assert isinstance(zero.nodes, _Rows) and zero.nodes.positions is not None
        return measures.of_links(zero.nodes.positions, zero.keys[:, 0], zero.links, count)

    def fewest(self, kept: np.ndarray | None) -> int:
        """Return how many vertices of the objects `kept`, or of all, thinning never removes."""
        assert self._removal is not None
        owners = self._zero.keys[np.isinf(self._removal.lifetimes), 0]
        return len(owners) if kept is None else int(np.append(kept, True)[owners].sum())

    def merge(
        self, name: str, level: CoarseLevel, kept: np.ndarray | None, following: Step | None
    ) -> list[MergeReport]:
        """Send the chunks of `level` for the objects `kept`, or all, to a file below `name`."""
        nodes, placement = self._advance(level, kept)
        chunks = placement.fill(level, nodes, placement.ranges(nodes.keys[:, 0], self._roots()))
        report = send_chunks(self._job.exchange, f"{name}/0", level, chunks)
        buffers.release()
        return [report]

    def addresses(self, level: CoarseLevel, kept: np.ndarray | None) -> np.ndarray:
        """Return the address in `level` of the metanode of each level-0 vertex, or -1."""
        placement = self._advance(level, kept)[1]
        return np.append(placement.addresses, -1)[self._net.numbers]

    def write_links(self, name: str, level: CoarseLevel) -> None:
        """Write the links of the step that was merged last."""
        job, net, placement, writer = self._job, self._net, self._placement, level.writer
        assert placement is not None and not isinstance(net.carried, _Rows)
        rows, addresses, rules = net.links, placement.addresses, self._rules.links
        roots = self._roots()
        if roots is not None and not rules and level.target.root.generation != "0.7":
            owners = net.keys[:, 0]
            roots[rows[owners[rows[:, 0]] != owners[rows[:, 1]], 0]] = True
            rows = links.stated(rows, addresses, roots)
        found = Links(
            rows, partials.finalise(rules, net.carried) if net.carried is not None else {}
        )
        sent = links.send_from_driver(
            job, f"{name}-links", found, addresses, len(placement.chunks), directed=self._directed
        )
        family = writer.link_family(
            self._width,
            dtype=narrowest_dtype(int(np.diff(placement.starts).max()), self._width),
            columns=[rule.result for rule in rules],
            directed=self._directed,
        )
        output = links.LinkOutput(writer, family, placement.chunks)
        output.write(job, f"{name}-links", routes_of(sent))
        job.exchange.drop(f"{name}-links")

    def _order_removal(self, first: Step) -> None:
        zero, root = self._zero, self._stored.level.root
        assert isinstance(zero.nodes, _Rows) and zero.nodes.positions is not None
        nodes, positions, owners = zero.nodes, zero.nodes.positions, zero.keys[:, 0]
        if self._skeleton:
            parents = _parents(zero.links, len(owners))
            self._removal = removal.of_skeleton(positions, parents, owners, first)
        else:
            self._needs.check_collapsing(len(zero.links))
            zero, self._width = _as_triangles(zero), 3
            axes = [number for number, axis in enumerate(root.axes) if axis.type == "space"]
            self._removal = removal.of_mesh(positions, axes[:3], zero.links, owners)
        self._zero = replace(zero, nodes=replace(nodes, lots=self._removal.lots))

    def _roots(self) -> np.ndarray | None:
        """Mark the roots, if they must begin fragments lest the row before pass for a parent."""
        if self._stored.level.root.links_convention != BRANCHES:
            return None
        return _parents(self._net.links, len(self._net.keys)) < 0

    def _advance(self, level: CoarseLevel, kept: np.ndarray | None) -> tuple[Partials, Placement]:
        ratio, net = level.step.ratio, self._net
        if kept is not self._kept or np.remainder(ratio, net.ratio).any():
            net = self._zero
        self._net, self._placement = self._zero, None
        self._net, self._kept = self._merge(net, level.step, kept), kept
        assert not isinstance(self._net.nodes, _Rows)
        self._placement = Placement.of(level, self._net.nodes)
        return self._net.nodes, self._placement

    def _keys(self, net: _Net, step: Step) -> np.ndarray:
        """Return the key of the group that each vertex of `net` joins."""
        keys, ratio = net.keys, step.ratio
        if self._removal is not None:
            survivors = self._removal.survivors(self._removal.time(step, self._zero.keys))
            if net is not self._zero:
                survivors = survivors[keys[:, 1]]
            return np.column_stack([keys[:, 0], survivors])
        factor = np.floor_divide(ratio, net.ratio)
        if self._skeleton or (factor > 1).any():
            keys = keys.copy()
            keys[:, -len(ratio) :] //= factor
        if self._skeleton:
            keys[:, 1] = 0
            keys[:, 1] = net.keys[subtree_tops(_parents(net.links, len(keys)), keys), 1]
        return keys

    def _merge(self, net: _Net, step: Step, kept: np.ndarray | None) -> _Net:
        keys = self._keys(net, step)
        numbers = np.full(len(keys), -1)
        rows = None if kept is None else np.flatnonzero(np.append(kept, True)[keys[:, 0]])
        keys, order, starts = groups.group(keys if rows is None else keys.take(rows, axis=0))
        order = order if rows is None else rows[order]
        numbers[order] = np.repeat(np.arange(len(keys)), np.diff(starts))
        ends, carried = self._remap(net, numbers, len(keys))
        nodes = replace(_aggregate(self._rules.vertices, net.nodes, order, starts), keys=keys)
        numbers = numbers if net.numbers is None else np.append(numbers, -1)[net.numbers]
        return _Net(step.ratio, keys, nodes, ends, carried, numbers)

    def _remap(
        self, net: _Net, numbers: np.ndarray, count: int
    ) -> tuple[np.ndarray, Partials | None]:
        """Return the links over `count` new `numbers`, less those lost, collapsed or repeated."""
        out, slots = np.empty((_SLAB_LINKS, self._width), np.int64), np.empty(_SLAB_LINKS, np.int32)
        parts, places = [net.links[:0]], [numbers[:0]]
        for start in range(0, len(net.links), _SLAB_LINKS):
            slab = net.links[start : start + _SLAB_LINKS]
            address_links(slab, numbers, min(self._width, 3), False, out, slots)
            left = np.flatnonzero(slots[: len(slab)])
            parts.append(out.take(left, axis=0))
            places.append(left + start)
        self._needs.check(len(self._zero.links), count, sum(map(len, parts)))
        ends = np.concatenate(parts)
        del parts
        _, order, starts = groups.group(ends if self._directed else endpoint_sets(ends))
        firsts = order[starts[:-1]]
        # In level 0's order, so that the same link is first whichever steps came before.
        ranks = np.argsort(firsts)
        carried = None
        if self._rules.links and net.carried is not None:
            sources = np.concatenate(places)[order]
            carried = _aggregate(self._rules.links, net.carried, sources, starts).take(ranks)
        return ends.take(firsts[ranks], axis=0), carried

    def _load(self, bin_shape: np.ndarray) -> _Net:
        job, stored, level = self._job, self._stored, self._stored.level
        schema, starts = level.schema, offsets_of(stored.counts)
        count, slots_of = int(starts[-1]), ChunkSlots(level)
        self._needs.check(0)
        positions = np.empty((count, schema.ndim), schema.dtype)
        keys = np.empty((count, (2 if self._skeleton else 1) + schema.ndim), np.int64)
        columns = [rule.column for rule in self._rules.vertices]
        attributes = {c.name: np.empty((count, *c.shape), c.dtype) for c in columns}
        sizes: list[int] = []

        def read(own: StoredChunk) -> Endpoints:
            rows = slice(starts[own.number], starts[own.number + 1])
            positions[rows] = level.positions(own.chunk, "positions")
            if not np.isfinite(positions[rows]).all():
                raise StoreError(f"{level.place(own.chunk)}: a position is NaN or infinite.")
            if level.is_draco:  # Quantising may have moved a vertex out of bounds.
                positions[rows] = np.clip(positions[rows], *level.root.bounds)
            keys[rows, -schema.ndim :] = grid_coordinates(
                positions[rows].astype(np.float64), bin_shape
            )
            keys[rows, 0] = own.runs(level, job.exchange).first_owners(own.count)
            for name, values in attributes.items():
                values[rows] = level.attribute(name, own.chunk, rows=own.count)
            found = level.links(own.chunk)
            sizes.append(len(found))
            self._needs.check(sum(sizes))
            numbers = slots_of(found.chunks, "a link")
            if (found.rows >= stored.counts[numbers][found.slots]).any():
                raise StoreError(
                    f"{level.place(own.chunk)}: a link names a vertex that is not there."
                )
            ends = (starts[numbers][found.slots] + found.rows).reshape(-1, self._width)
            names = [rule.column.name for rule in self._rules.links]
            return Endpoints(ends, {name: found.attributes[name] for name in names})

        every = concatenate(job.executor.in_driver("Reading level 0", read, stored.chunks))
        ends = every.ends
        if self._skeleton:
            keys[:, 1] = np.arange(count)
            self._check_forest(ends, count)
        carried = _Rows(None, every.attributes)
        return _Net((1,) * schema.ndim, keys, _Rows(positions, attributes), ends, carried)

    def _check_forest(self, edges: np.ndarray, count: int) -> None:
        parents = _parents(edges, count) if self._width == 2 else None
        if parents is None or (parents[edges[:, 0]] != edges[:, 1]).any():
            raise StoreError(f"{self._stored.level.backend.url}: a node has several parents.")
        if first_in_cycle(parents) >= 0:
            raise StoreError(f"{self._stored.level.backend.url}: the skeleton has a cycle.")

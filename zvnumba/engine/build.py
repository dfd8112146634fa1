"""Build a store from a source: plan, scatter, write, merge, publish."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from zvnumba.engine import levels, sizing
from zvnumba.engine.exchange import Route
from zvnumba.engine.outline import Outline
from zvnumba.engine.pyramid import Pyramid
from zvnumba.engine.scatter import Scattered, rows_of
from zvnumba.engine.seam import PyramidRequest
from zvnumba.engine.session import Session
from zvnumba.engine.steps import Grid
from zvnumba.engine.tables import Table
from zvnumba.engine.target import Target, root_bytes
from zvnumba.engine.write import WriteChunks, vertex_arrays
from zvnumba.errors import InputError
from zvnumba.format import arrays
from zvnumba.format.metadata import Level, chunk_key
from zvnumba.format.schema import Chunk
from zvnumba.inputs.source import Source
from zvnumba.store.read.reader import StoreReader


def build(session: Session, source: Source, fingerprint: str) -> None:
    """Write `source` as a new store with its pyramid, or go on with an interrupted attempt.

    Its `fingerprint` must be the same at the end.
    """
    job, claim = session.job, session.claim
    outline = Outline(job, source)
    cuts = outline.sizing.slab_rows(job)
    if not session.resumed:
        outline.sizing.check_disk(claim.store, job.folder, outline.sizing.slabs(job, *cuts))
    # A resumed job keeps its cuts, whatever its memory and workers.
    slabs = outline.sizing.slabs(job, *job.once("slabs", lambda: cuts))
    scattered, grid, density = outline.scatter(slabs)
    outline.note_rounding(scattered.bounds)
    target = Target(claim.target, outline.root(grid, scattered.bounds), outline.encoding)
    made = _Writing(outline, scattered, target, grid, density).run()
    if source.fingerprint() != fingerprint:
        raise InputError(f"{source.name} changed while it was being read.")
    options = job.options
    root = levels.describe_pyramid(
        target.root, made[1:], options.cross_level, options.cross_level_depth
    )
    claim.publish(root_bytes(claim.work, root, made))


@dataclass
class _Writing:
    outline: Outline
    scattered: Scattered
    target: Target
    grid: Grid
    density: float

    def run(self) -> list[Level]:
        """Write all levels; return them, level 0 first."""
        outline, target, grid = self.outline, self.target, self.grid
        job, records, objects = outline.job, outline.records, outline.objects
        total, schedule = records.source.count, levels.schedule(job.options, target.root)
        coarsens = bool(schedule.steps) and schedule.continues(0, total)
        writer = target.writer(0, grid.chunk_shape)
        task: Any = WriteChunks(records, grid, writer, job.exchange)
        pyramid = Pyramid(target, schedule, records.schema, outline.rules)
        if objects:
            task = replace(task, hook=objects.hook, skip_vertices=objects.writes_vertices)
        elif coarsens:
            task = pyramid.first_pass(job.exchange, partial(task.reduce, outline.rules))
        counts, sent = self._write(task)
        chunks = list(counts)
        own = vertex_arrays(records.schema)[bool(objects and objects.writes_vertices) :]
        for array in (*own, arrays.vertex_fragments()):
            writer.finish_array(array, chunks)
        level = Level(
            *(0, total, (1.0,) * len(grid.bins), grid.bin_shape, grid.chunk_shape),
            chunk_count=len(chunks),
            fragments_tile=True,
            own={"fullest_chunk": max(counts.values())},
        )
        if objects:
            level = objects.finish(job, target, chunks, sent, level)
        writer.finish(level)
        coarse: list[Level] = []
        if coarsens and not objects:
            coarse = pyramid.finish(job, task, sent, total)
        if coarsens and (objects or job.options.cross_level != "none"):
            stored = StoreReader(target.backend, root=target.root).level(0)
            request = PyramidRequest(stored, target, schedule)
            if objects:
                coarse = levels.topology().build_levels(job, request)
            if coarse and job.options.cross_level != "none":
                levels.topology().link_levels(job, request, coarse)
        levels.note_shortfall(job, coarse)
        return [level, *coarse]

    def _write(self, task: Any) -> tuple[dict[Chunk, int], list[Table]]:
        """Run the write phase; return each chunk's vertex count and the tasks' results."""
        job, scattered = self.outline.job, self.scattered
        routes = scattered.chunks(self.grid.chunk_shape)
        counts = {chunk: rows_of(route) for chunk, route in routes.items()}
        chunks, writer = list(counts), self.target.writer(0, self.grid.chunk_shape)
        groups = self.target.tasks(writer, chunks, list(counts.values()), sizing.TASK_POINTS)
        tasks = [[chunks[number] for number in group] for group in groups]
        weights = [sum(counts[chunk] for chunk in own) for own in tasks]
        need = self._check(counts, max(weights))
        routes = self._mend(routes, tasks)
        items = [(f"write/{n}", [(c, routes[c]) for c in own]) for n, own in enumerate(tasks)]
        sent = job.phase("write", "Writing", task, items, weights=weights, task_bytes=need)
        job.exchange.drop(scattered.name)
        return counts, sent

    def _check(self, counts: dict[Chunk, int], largest_task: int) -> int:
        """Return the memory that a write task needs, or refuse."""
        size, fullest = self.outline.sizing, max(counts, key=counts.__getitem__)
        need = size.chunk_bytes(counts[fullest], self.grid.bin_count, self.density)
        size.check_chunk(self.outline.job, f"Chunk {chunk_key(fullest)}", counts[fullest], need)
        if size.encoding.shard:
            need += int(1.5 * size.stored * largest_task)
            self.outline.job.require("The fullest shard", need, "choose a smaller --shard")
        return need

    def _mend(self, routes: dict[Chunk, Route], tasks: list[list[Chunk]]) -> dict[Chunk, Route]:
        """Sort again the slabs that were lost with an interrupted job and are still needed."""
        job = self.outline.job
        pending = [own for number, own in enumerate(tasks) if job.result("write", number) is None]
        needed = {file for own in pending for chunk in own for file in set(routes[chunk].files)}
        if self.scattered.run(needed=needed):
            return self.scattered.chunks(self.grid.chunk_shape)
        return routes

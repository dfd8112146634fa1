"""Find the fragment attributes that coarse levels can keep.

A coarse fragment is made of pieces of many level-0 fragments, but of one object. So an attribute
is kept if all fragments of each object agree on it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from zvnumba.engine import tables
from zvnumba.engine.exchange import Exchange
from zvnumba.engine.job import Job
from zvnumba.engine.tables import Key, Table
from zvnumba.engine.topology.stored import StoredChunk, StoredLevel
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Column
from zvnumba.store.read.reader import LevelReader


def by_object(job: Job, stored: StoredLevel) -> dict[Column, np.ndarray]:
    """Return those attributes, as a row per object and one of zeros. The others get a note."""
    level, name = stored.level, "fragment-values"
    values = {c: np.zeros((len(stored.ids) + 1, *c.shape), c.dtype) for c in level.fragment_columns}
    if not values:
        return values
    task, need = partial(_read, level, job.exchange), stored.task_bytes(100)
    sent = job.phase(name, "Reading fragments", task, stored.tasks(name), task_bytes=need)
    seen = np.zeros(len(stored.ids), bool)
    for route in job.exchange.route(sent).values():
        table = tables.concatenate(job.exchange.receive(route))
        objects = table["object"]
        fresh = ~seen[objects]
        seen[objects] = True
        for column, known in list(values.items()):
            given = table[f".{column.name}"]
            known[objects[fresh]] = given[fresh]
            if not np.array_equal(as_bytes(known[objects]), as_bytes(given)):
                del values[column]
                job.note(
                    f"The fragment attribute {column.name} varies within objects, so only "
                    "level 0 has it."
                )
    return values


def _read(level: LevelReader, exchange: Exchange, task: tuple[str, Sequence[StoredChunk]]) -> Table:
    items: list[tuple[Key, Table]] = []
    for own in task[1]:
        runs, count = own.runs(level, exchange), level.fragment_count(own.chunk)
        if not len(runs.objects):
            continue
        table = {"object": runs.objects}
        for column in level.fragment_columns:
            values = level.fragment_attribute(column.name, own.chunk, rows=count)
            table[f".{column.name}"] = values[runs.fragments]
        items.append(((task[1][0].number,), table))
    return exchange.send(task[0], items)

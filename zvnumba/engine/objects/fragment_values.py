"""Find the fragment attributes that coarse levels can keep.

A coarse fragment is made of pieces of many level-0 fragments, but of one object. So an attribute
is kept if all fragments of each object agree on it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from zvnumba.engine.aggregate.groups import Key
from zvnumba.engine.objects.stored import StoredChunks, StoredLevel
from zvnumba.engine.runtime.exchange import Exchange, Sent, routes_of
from zvnumba.engine.runtime.job import Job
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import Column
from zvnumba.scratch import storable
from zvnumba.store.read.reader import LevelReader
from zvnumba.tasks import Call

ObjectValues = dict[Column, np.ndarray]
"""Fragment attributes, with a row per object and a last one, of zeros, for no object."""


@storable
@dataclass(frozen=True)
class _FragmentRows:
    objects: np.ndarray
    attributes: dict[str, np.ndarray]


def by_object(job: Job, stored: StoredLevel) -> ObjectValues:
    """Return those attributes. The others get a note."""
    level = stored.level
    values = {c: np.zeros((len(stored.ids) + 1, *c.shape), c.dtype) for c in level.fragment_columns}
    if not values:
        return values
    read = partial(_read, level, job.exchange)
    sent = stored.each_chunk("fragment-values", "Reading fragments", read, per_vertex=100)
    seen = np.zeros(len(stored.ids), bool)
    for route in routes_of(sent).values():
        rows: _FragmentRows = job.exchange.receive_joined(route)
        objects = rows.objects
        fresh = ~seen[objects]
        seen[objects] = True
        for column, known in list(values.items()):
            given = rows.attributes[column.name]
            known[objects[fresh]] = given[fresh]
            if not np.array_equal(as_bytes(known[objects]), as_bytes(given)):
                del values[column]
                job.note(
                    f"The fragment attribute {column.name} varies within objects, so only "
                    "level 0 has it."
                )
    return values


def _read(level: LevelReader, exchange: Exchange, call: Call[StoredChunks]) -> Sent:
    items: list[tuple[Key, _FragmentRows]] = []
    for own in call.work:
        runs, count = own.runs(level, exchange), level.fragment_count(own.chunk)
        if len(runs.objects):
            attributes = {
                c.name: level.fragment_attribute(c.name, own.chunk, rows=count)[runs.fragments]
                for c in level.fragment_columns
            }
            items.append(((call.task.number,), _FragmentRows(runs.objects, attributes)))
    return exchange.send(call.name, items)

import gc
import weakref

import numpy as np
from numpy.testing import assert_array_equal

from zvnumba import scratch
from zvnumba.engine.aggregate import partials
from zvnumba.engine.aggregate.method import Aggregation
from zvnumba.engine.aggregate.rules import Rule
from zvnumba.format.schema import Column


def test_packed_arrays_are_freed_without_the_garbage_collector():
    gc.disable()
    try:
        values = np.arange(5)
        data = np.concatenate(scratch.pack({"rows": [values, (1, "a")]}))
        assert_array_equal(scratch.unpack(data)["rows"][0], values)
        watched = [weakref.ref(values), weakref.ref(data)]
        del values, data
        assert [each() for each in watched] == [None, None]
    finally:
        gc.enable()


def test_partials_of_one_value_join_those_of_others():
    rules = Aggregation((Rule(Column("flags", np.dtype("u1"), (2,)), "mode"),))

    def reduced(flags):
        keys = np.zeros((len(flags), 1), np.int64)
        return partials.reduce(
            rules, keys, None, {"flags": np.array([(f, 9) for f in flags], "u1")}
        )

    for groups, mode in [
        ([[4, 4], [4]], 4),
        ([[4, 4], [7, 7, 7]], 7),
        ([[4], [7, 5, 5], [4, 4]], 4),
    ]:
        joined = scratch.concatenate([reduced(flags) for flags in groups])
        merged = joined.merge(joined.keys)
        assert partials.finalise(rules, merged)["flags"].tolist() == [[mode, 9]]

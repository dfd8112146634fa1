"""Seeded damage to bytes and JSON, and a loop that watches for hangs and huge allocations.

`ZVNUMBA_FUZZ_ROUNDS` sets the rounds of the slowest targets; faster ones run a multiple of it.
`ZVNUMBA_FUZZ_SEED` chooses other damage.
"""

import copy
import faulthandler
import os
import random
import sys
import tracemalloc

ROUNDS = int(os.environ.get("ZVNUMBA_FUZZ_ROUNDS", "40"))
SEED = int(os.environ.get("ZVNUMBA_FUZZ_SEED", "0"))

_MOST_BYTES = 256 << 20
_HANG_SECONDS = 240
_EDGES = [0, 1, 2, 3, 7, 8, 63, 64, 65, 255, 2**16, 2**24, 2**28, 2**30]
_EDGES += [2**bits - less for bits in (31, 32, 62, 63, 64) for less in (1, 2)] + [2**31, 2**63]
_VALUES = [
    *(None, True, False, -1, 0.5, -0.0, 1e-320, 1e-9, 1e18, 1.7e308, 10**400, -(2**63)),
    *(float("nan"), float("inf"), *_EDGES),
    *("", "0", "-1", "+1", "1.0", "0.0.0", "9" * 30 + ".0.0", "..", "a/b", "\0", "\ud800", "²"),
    *("float16", "float64", "int8", "uint64", "bool", "<U4", "|S999999", "object", "string"),
    *("draco", "dictionary", "group", "array", "identity", "duplicate", "mesh", "skeleton"),
    *("0.7.0", "0.9.2", "0.10.0", "dense_manifests_v1", "vlen_manifests_v1", "gzip", "deferred"),
    *([], {}, [[]], [{}], [None], [0, 0, 0], [1] * 40, [2**40] * 3, [1e-300] * 3, {"": []}),
]
_KEYS = [
    "chunk_shape",
    "bin_shape",
    "bin_ratio",
    "coordinate_offset",
    "chunk_attribute_name",
    "chunk_attribute_values",
    "row_shape",
    "channel_names",
    "categories",
    "_FillValue",
    "encoding",
    "layout",
    "group_ranges",
    "presence",
    "element",
    "required_capabilities",
    "fragments_tile",
    "parent_level",
    "inherited_num_objects",
    "chunk_grid_origin",
    "object_count",
    "chunk_count",
    "zvnumba",
    "zarr_vectors",
    "spatial_dims",
    "directed",
    "store",
    "has_present_mask",
]


def rounds(target, multiple=1):
    """Call `target(rng)` once a round. A failure says which round it was."""
    tracemalloc.start()
    try:
        for number in range(ROUNDS * multiple):
            # Compiled code ignores signals, so only ending the process can report a hang.
            faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True, file=sys.__stderr__)
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            try:
                target(random.Random(f"{SEED}/{number}"))
                assert tracemalloc.get_traced_memory()[1] - before < _MOST_BYTES
            except BaseException as error:
                error.add_note(f"in round {number} of ZVNUMBA_FUZZ_SEED={SEED}")
                raise
    finally:
        faulthandler.cancel_dump_traceback_later()
        tracemalloc.stop()


def damaged_bytes(rng, data):
    """Flip bits, plant extreme lengths, cut, extend or splice, one to three times."""
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 3])):
        # Headers and lengths come first, so favour the front.
        at = int(len(data) * rng.random() ** rng.choice([1, 3]))
        kind = rng.randrange(7)
        if kind == 0 and data:
            data[at] ^= 1 << rng.randrange(8)
        elif kind <= 3:
            width = rng.choice([1, 4, 4, 8, 8])
            at -= at % rng.choice([1, width])
            data[at : at + width] = (rng.choice(_EDGES) % 256**width).to_bytes(width, "little")
        elif kind == 4:
            del data[at : rng.choice([len(data), at + 1, at + 8])]
        elif kind == 5:
            data[at:at] = rng.randbytes(rng.choice([1, 4, 8, 24]))
        else:
            start = rng.randrange(len(data) + 1)
            piece = data[start : start + 16]
            data[at : at + len(piece)] = piece
    return bytes(data)


def damaged_json(rng, document):
    """Replace, drop, repeat or add one or two values anywhere in a copy of `document`."""
    document = copy.deepcopy(document)
    for _ in range(rng.choice([1, 1, 2])):
        if not (places := list(_places(document))):
            break
        holder, key = rng.choice(places)
        kind, value = rng.randrange(8), copy.deepcopy(rng.choice(_VALUES))
        if kind == 0:
            del holder[key]
        elif kind == 1 and isinstance(holder, list):
            holder.append(copy.deepcopy(holder[key]))
        elif kind <= 2 and isinstance(holder, dict):
            holder[rng.choice(_KEYS)] = value
        elif kind <= 4 and type(holder[key]) in (int, float):
            holder[key] = rng.choice(_EDGES) * rng.choice([1, 1, -1])
        else:
            holder[key] = value
    return document


def _places(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _places(value[key])

"""Tell labels, whose numbers name things, from measurements, which may be averaged.

What the input declares comes first, then the column's name, then a sample of its values. A mean of
labels is a label that nothing has, while the mode of a measurement is still a true value, so doubt
goes to the label. A build records its choice in the store, and later jobs keep to it.
"""

import re
import struct
from base64 import b64decode
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from zvnumba.engine.aggregate.labels import present
from zvnumba.format.fields import Fields
from zvnumba.format.schema import Chunk, Column, Schema
from zvnumba.inputs.las.points import extra_slot
from zvnumba.inputs.names import original_name
from zvnumba.inputs.tables.values import words_of
from zvnumba.store.backends import overlap
from zvnumba.store.read.reader import LevelReader
from zvnumba.store.read.rows import open_attribute, read_small_attribute
from zvnumba.store.read.vertex_reader import column_named

Sampler = Callable[[str], np.ndarray]
"""Gives some rows of an attribute, in runs of neighbours, chosen from the data alone."""

_LABEL_WORD = re.compile(
    r".*(class|label|flag|segment|instance|cluster|categor|species|barcode|overlaps).*"
    r"|ids?|[uf]id|index|idx|type|code|fov|tile|mask|state|status|group|region|zone|channel|parent"
    r"|(leiden|louvain|kmeans)\d*"
    r"|(track|cell|nucleus|gene|sample|batch|niche|domain|section|donor|patient|subject|tree"
    r"|object|neuron|body|bundle|parcel|roi|well|plate|lane)(id|type)?"
)
_SCAN_LABEL = re.compile(r"ptsrc|userdata|returnn|numberofret|numreturn|returnc|edgeofflight")
"""LAS's labels as other files spell them, less the breaks between words."""
_MEASURE_WORD = re.compile(
    r"score|prob|probability|confidence|distance|counts?|total|sum|mean|intensity|reflectance"
    r"|amplitude|deviation|height|elevation|depth|length|width|radius|diameter|area|volume|size"
    r"|density|weight|mass|speed|angle|time|timestamp|age|temperature|quality|qv|colou?rs?|rgba?"
    r"|red|green|blue|alpha|nir|[xyz]"
)
_COUNT_PREFIXES = ("n", "num")

_SAMPLED_CHUNKS = 8
_SAMPLED_ROWS = 1 << 16
_WHOLE_CELL_BYTES = 1 << 20
"""Fetching this much costs less than a second request for the first rows."""
_FEW = 64
"""No more distinct values than this are a set of classes, if each occurs often enough."""
_OFTEN = 8
_WIDE_GAP = 4
"""Times the least step between two values."""
_IN_RUNS = 0.75
_THIN_TAIL = 20
"""The commonest count is at least this many times as frequent as the rarest."""
_SIGMAS = 3


def vertex_columns(schema: Schema, sample: Sampler) -> tuple[Column, ...]:
    """Return the columns of an input or a store, with all that aggregating them must know."""
    return with_labels([_with_no_data(schema, column) for column in schema.columns], sample)


def stored_sampler(level: LevelReader) -> Sampler:
    """Sample the first rows of some chunks, which are spread over the level."""
    chunks = level.chunks[:: -(-len(level.chunks) // _SAMPLED_CHUNKS) or 1]
    counts = cache(lambda: dict(zip(chunks, level.counts(chunks).tolist(), strict=True)))

    def first_rows(column: Column, chunk: Chunk) -> np.ndarray:
        count = counts()[chunk]
        rows = min(count, _SAMPLED_ROWS // _SAMPLED_CHUNKS)
        if whole := count * column.row_bytes <= _WHOLE_CELL_BYTES:
            values = np.empty((count, *column.shape), column.dtype)
            if read_small_attribute(level, column, [chunk], [0, count], values):
                return values[:rows]
        return open_attribute(level, column, [chunk], [count], [whole])[0].read(0, rows)

    def sample(name: str) -> np.ndarray:
        # A cell that is not read by range is held whole.
        column = column_named(level.schema.columns, name)
        sizes = {chunk: count * column.row_bytes for chunk, count in counts().items()}
        read = partial(first_rows, column)
        found = list(overlap.in_order(level.backend, read, chunks, sizes.__getitem__))
        return np.concatenate(found) if found else no_sample(name)

    return sample


def stored_whole(level: LevelReader) -> Sampler:
    """Take all rows of the level."""
    return lambda name: np.concatenate([level.attribute(name, chunk) for chunk in level.chunks])


def held_sampler(attributes: Mapping[str, np.ndarray]) -> Sampler:
    """Sample runs of rows, which are spread over arrays in memory."""

    def sample(name: str) -> np.ndarray:
        pieces = np.array_split(attributes[name], _SAMPLED_CHUNKS)
        return np.concatenate([piece[: _SAMPLED_ROWS // _SAMPLED_CHUNKS] for piece in pieces])

    return sample


def no_sample(name: str) -> np.ndarray:
    """Leave the choice to the name."""
    return np.empty(0)


def _with_no_data(schema: Schema, column: Column) -> Column:
    """Stores of release 1.0.0 have a LAS field's no-data values only in its descriptor."""
    if column.no_data:
        return column
    name = original_name(schema, column.name)
    for entry in Fields(schema.provenance, "source").child("las", {}).items("extra_bytes", ()):
        if isinstance(entry, dict) and entry.get("name") == name:
            with suppress(KeyError, TypeError, ValueError, struct.error):
                declared = extra_slot(b64decode(entry["descriptor"]), 0).column
                if declared.dtype == column.dtype:
                    return replace(column, no_data=declared.no_data)
    return column


def with_labels(columns: Sequence[Column], sample: Sampler) -> tuple[Column, ...]:
    """Return the `columns`, each with its `label` decided."""
    return tuple(replace(column, label=_is_label(column, sample)) for column in columns)


def _is_label(column: Column, sample: Sampler) -> bool:
    if column.label is not None:
        return column.label
    if column.categories is not None or column.dtype == bool:
        return True
    named = _by_name(column.name)
    if column.ticks or named is False:
        return False
    if named and column.dtype.kind != "f":
        return True
    if not named and column.width > 1:
        return False
    values = sample(column.name)
    values = values[present(column, values) & np.isfinite(values)]
    if column.dtype.kind == "f" and (values != np.rint(values)).any():
        # Sections 1.1 and 1.2 are labels, and a refractive index is not.
        return bool(named) and len(np.unique(values)) <= _FEW
    return named or _by_values(values)


def _by_name(name: str) -> bool | None:
    """The last word that says anything decides: `size_class` is a label, `cluster_size` is not."""
    words = words_of(name)
    if _SCAN_LABEL.search("".join(words)):
        return True
    if len(words) > 1 and words[0] in _COUNT_PREFIXES:
        return False
    for word in reversed(words):
        if _MEASURE_WORD.fullmatch(word):
            return False
        if _LABEL_WORD.fullmatch(word):
            return True
    return None


def _by_values(values: np.ndarray) -> bool:
    """Tell whether whole numbers behave as labels. Values that seldom recur show nothing."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2 or np.median(counts) < 2:
        return False
    gaps = np.diff(distinct.astype(np.float64 if values.dtype.kind == "f" else np.uint64))
    # Where the frequency of one value differs from that of the next by more than chance.
    change = np.diff(counts)
    turns = np.sign(change[change**2 > _SIGMAS**2 * (counts[1:] + counts[:-1])])
    one_peak = (np.diff(turns) <= 0).all()
    tapers = len(distinct) > 3 and counts.max() >= _THIN_TAIL * counts.min()
    if one_peak and tapers and np.median(gaps) == 1:
        return False  # Small counts, such as those of a gene in each cell.
    few = len(distinct) <= _FEW and np.median(counts) >= _OFTEN
    far_apart = np.median(gaps) >= _WIDE_GAP * float(gaps.min())
    jagged = not one_peak and 2 * len(turns) > len(distinct)
    return bool(few or far_apart or jagged or _in_runs(values, distinct[counts.argmax()]))


def _in_runs(values: np.ndarray, commonest: np.generic) -> bool:
    """Tell whether rows mostly repeat the row before, those of a background value aside."""
    repeats = (values[1:] == values[:-1])[values[1:] != commonest]
    return len(repeats) >= _OFTEN and bool(repeats.mean() >= _IN_RUNS)

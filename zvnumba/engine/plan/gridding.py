"""Settle the grid from the scattered input: bins by probing whole patches, chunks by exact counts.

Every length is the patch's times a power of two, so all divisions are exact. Nothing here depends
on workers or memory.
"""

from dataclasses import dataclass

import numpy as np

from zvnumba.engine.aggregate import groups
from zvnumba.engine.level0.records import Records
from zvnumba.engine.level0.scatter import Census
from zvnumba.engine.options import Options, per_axis
from zvnumba.engine.plan import costs
from zvnumba.engine.plan.costs import MOST_BINS, Chunking
from zvnumba.engine.plan.estimates import Estimates
from zvnumba.engine.plan.probe import BIN_POINTS, REPEATED, Probe
from zvnumba.engine.plan.steps import Grid
from zvnumba.engine.runtime.exchange import Exchange
from zvnumba.errors import InputError, OptionError
from zvnumba.format.schema import LINKED_GEOMETRIES, Schema
from zvnumba.scratch import storable

_MOST_NAMED_BINS = 1 << 26
_CHUNK_POINTS = (64_000, 800_000)
_FULLEST_CHUNK = 2_000_000
_ROW_BYTES = 128
_LINKED_WEIGHT = 3
"""A vertex of a graph or mesh, with its links, counts as this many points."""
_EXACT = 2.0**52


@dataclass(frozen=True)
class Asked:
    """The shapes that the user named."""

    chunk: np.ndarray | None
    bin: np.ndarray | None

    @classmethod
    def of(cls, options: Options, ndim: int) -> "Asked":
        chunk, side = (
            None if shape is None else np.array(per_axis(shape, ndim, flag))
            for shape, flag in [
                (options.chunk_shape, "--chunk-shape"),
                (options.bin_shape, "--bin-shape"),
            ]
        )
        if chunk is not None and side is not None:
            bins = np.rint(chunk / side)
            both = f"--bin-shape {_text(side)}", f"--chunk-shape {_text(chunk)}"
            if (bins < 1).any() or (np.abs(chunk / side - bins) > 1e-9).any():
                raise OptionError("{} does not divide {}.".format(*both))
            if bins.prod() > _MOST_NAMED_BINS:
                raise OptionError(
                    f"{both[0]} cuts {both[1]} into {bins.prod():,.0f} bins; a chunk can index "
                    f"{_MOST_NAMED_BINS:,}. Choose larger bins or smaller chunks."
                )
        return cls(chunk, side)


@storable
@dataclass(frozen=True)
class Verdict:
    """A grid with its mean points per occupied bin, or else the patch shape to scatter into."""

    grid: Grid | None = None
    density: float = 1.0
    stacked: bool = False
    """Whether copies of one point make a chunk larger than a cell can be."""
    retry: list[float] | None = None


def settle(
    expected: Estimates,
    exchange: Exchange,
    census: Census,
    aspect: np.ndarray,
    asked: Asked,
    last: bool,
    scale: float,
) -> Verdict:
    """Choose the grid. Unless this is the `last` try, patches that cannot serve are turned down.

    Each scattered point stands for `scale` points.
    """
    records, schema, patch = expected.records, expected.records.schema, census.shape
    reach = np.abs(census.bounds).max(axis=0)
    _check_reach(records, reach, patch if asked.bin is None else asked.bin)
    probe, side = Probe.of(records, exchange, census), asked.bin
    if side is None:
        most = _most_bins(schema) if last or asked.chunk is not None else np.inf
        side = probe.choose_bin(
            aspect, reach / _EXACT * 4, most, scale if expected.scattered else 1
        )
    too_full = _too_full(schema, census.counts * scale, expected.most_rows)
    stacked = too_full and _stacked(records, exchange, census, side)
    chunk = patch
    if asked.chunk is None:
        other = _unusable_patch(records, census, probe, asked, side)
        if other is None and too_full and not stacked:
            # More halvings would leave the rest of the data in a dust of tiny chunks.
            halvings = min(np.ceil(np.log2(census.counts.max() * scale / _FULLEST_CHUNK) / 2), 3)
            other = np.maximum(patch / 2**halvings, side)
        if other is not None and (other != patch).any() and not last:
            return Verdict(retry=other.tolist())
        chunk = _choose_chunk(expected, census, side, scale)
    return Verdict(Grid(tuple(chunk.tolist()), tuple(side.tolist())), probe.density(side), stacked)


def vertex_weight(records: Records) -> float:
    """Return how many points a vertex counts as, which keeps cells far below their limit."""
    weight = max(sum(records.column_bytes) / _ROW_BYTES, 1)
    return weight * (_LINKED_WEIGHT if records.schema.geometry in LINKED_GEOMETRIES else 1)


def _choose_chunk(
    expected: Estimates, census: Census, side: np.ndarray, scale: float
) -> np.ndarray:
    records, weight = expected.records, vertex_weight(expected.records)
    patches = Chunking(census.shape, census.patches, census.counts * (scale * weight))
    usual = _usual_chunks(patches, side, records.source.count * weight, records.schema)
    if records.schema.has_objects:
        return usual.shape
    arrays = len(records.column_bytes) + 1
    return costs.cheapest(patches, usual, side, arrays, expected.most_rows * weight).shape


def _most_bins(schema: Schema) -> int:
    """The fragments of plain points list every bin; those of objects list none."""
    return _MOST_NAMED_BINS if schema.has_objects else MOST_BINS


def _check_reach(records: Records, reach: np.ndarray, side: np.ndarray) -> None:
    if (reach / side >= _EXACT).any():
        axis = int(np.argmax(reach / side))
        name = records.schema.axes[axis].name
        raise InputError(
            f"{records.source.name}: {name} reaches {reach[axis]:g}, too far from 0 for "
            f"bins of {side[axis]:g}. Remove the stray points or give a larger --bin-shape."
        )


def _unusable_patch(
    records: Records, census: Census, probe: Probe, asked: Asked, side: np.ndarray
) -> np.ndarray | None:
    """Return another patch if this one is too small to be a bin, or has too many bins."""
    patch, most = census.shape, _most_bins(records.schema)
    one_bin = asked.bin is None and (side == patch).all() and len(census.patches) > 4 ** len(patch)
    if one_bin and probe.density(side) < BIN_POINTS[0]:
        return patch * 32
    if one_bin and probe.only_copies(side):
        keys = census.patches
        while REPEATED * len(groups.group(keys := keys >> 1)[0]) > len(census.patches):
            patch = patch * 2
        return patch
    if np.prod(patch / side) <= most:
        return None
    while np.prod(patch / side) > most // 8:
        patch = np.where(patch / side == (patch / side).max(), patch / 2, patch)
    return patch


def _too_full(schema: Schema, counts: np.ndarray, most_rows: int) -> bool:
    """Say whether smaller patches are called for. Some heavy chunks of plain points are fine."""
    if schema.has_objects:
        return bool(counts.max() > 2 * _FULLEST_CHUNK)
    return bool(counts.max() > most_rows or counts.mean() > _FULLEST_CHUNK)


def _stacked(records: Records, exchange: Exchange, census: Census, side: np.ndarray) -> bool:
    """Say whether most points of the fullest patch lie in one bin."""
    fullest = np.array([np.argmax(census.counts)])
    return Probe(records, exchange, census, fullest, np.ones(1)).fullest_share(side) >= 0.5


def _usual_chunks(patches: Chunking, side: np.ndarray, total: float, schema: Schema) -> Chunking:
    """Double the patches along the axis that joins most of them, for as long as they stay small."""
    usual = np.clip(total / 4, *_CHUNK_POINTS)
    fullest, here = max(_FULLEST_CHUNK, 1.1 * patches.counts.max()), patches
    while 2 * np.prod(here.shape / side) <= _most_bins(schema):
        choices = []
        for axis in range(len(side)):
            longer = here.doubled(axis)
            # The chunk of the average point, leaving out any that was too full from the start.
            normal = longer.counts[longer.counts <= _FULLEST_CHUNK]
            typical = (normal**2).sum() / max(normal.sum(), 1)
            lean = schema.has_objects or np.prod(here.shape / side) <= max(typical, 2048)
            worth = len(longer.keys) <= 0.9 * len(here.keys) and lean
            if worth and typical <= usual and longer.counts.max() <= fullest:
                # Among about equal gains the shortest axis wins, which keeps chunks square.
                choices.append((len(longer.keys) * (here.shape[axis] / side[axis]) ** 0.25, longer))
        if not choices:
            break
        here = min(choices, key=lambda choice: choice[0])[1]
    return here


def _text(shape: np.ndarray) -> str:
    return ",".join(f"{side:g}" for side in shape)

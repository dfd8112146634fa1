"""One scan in two encodings, such as `tile.laz` and the `tile.copc.laz` that QGIS puts beside it.

Names and counts only raise the question. A file is left out once its values have been compared
with its twin's, in a way that allows for another order and another rounding of positions.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from zvnumba.inputs.finding import listing, split_name
from zvnumba.inputs.las.reader import LasSource
from zvnumba.inputs.source import Context, Source

_READ_ROWS = 500_000
_RESPELLED = {"scan_angle", "scan_angle_rank"}
"""One value, which the newer LAS point formats, and so COPC, hold in other units."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class _Digest:
    """What some rows hold, in whatever order: an attribute that is all zero has the checksum 0."""

    low: np.ndarray
    high: np.ndarray
    total: np.ndarray
    checksums: dict[str, np.ndarray]


def without_twins(parts: Sequence[Source], context: Context) -> list[Source]:
    """Return `parts` less the files that repeat another, and name those that only seem to."""
    pairs = _namesakes(parts)
    comparable = [(kept, other) for kept, other in pairs if _may_replace(kept, other)]
    digests = _digests([part for pair in comparable for part in pair], context)
    repeats: dict[str, str] = {}  # For the name of each file left out, that of the one read.
    for kept, other in comparable:
        if kept.name not in repeats and _same_values(kept, other, digests):
            repeats.setdefault(other.name, kept.name)
    if repeats:
        said = [f"{other} (read from {kept})" for other, kept in repeats.items()]
        context.note(f"The same points in another encoding, and left out: {listing(said)}.")
    suspects = {
        " and ".join(sorted((first.name, second.name)))
        for first, second in pairs + _alike_by_header(parts)
        if first.name not in repeats and second.name not in repeats
    }
    if suspects:
        context.note(
            f"These seem to be twins, but both are read: {listing(sorted(suspects))}. If they are "
            "one scan, name only one of them."
        )
    return [part for part in parts if part.name not in repeats]


def _namesakes(parts: Sequence[Source]) -> list[tuple[Source, Source]]:
    """Return the files of one stem and two suffixes that share their folder or their count.

    The better file of each pair comes first, and so do the pairs of better files.
    """
    alike: dict[tuple[str, str | int], list[tuple[str, Source]]] = defaultdict(list)
    for part in sorted((part for part in parts if part.is_file or part.file), key=_rank):
        folder, stem, suffix = split_name(part.name)
        alike[stem, folder].append((suffix, part))
        alike[stem, part.count].append((suffix, part))
    pairs = {
        (better.name, worse.name): (better, worse)
        for files in alike.values()
        for (one, better), (another, worse) in combinations(files, 2)
        if one != another
    }
    return sorted(pairs.values(), key=lambda pair: _rank(pair[0]))


def _rank(part: Source) -> tuple[bool, int, float, bool, str]:
    """Prefer an original to its COPC copy, then more attributes, finer steps and faster reading."""
    is_copc = split_name(part.name).suffix == ".copc.laz"
    values = sum(column.width for column in part.schema.columns)
    return is_copc, -values, max(part.resolution or [0]), not part.rereadable, part.name


def _may_replace(kept: Source, other: Source) -> bool:
    """Only vertices are compared, so anything with objects must be the very same file, gzipped."""
    if (kept.count, kept.schema.ndim) != (other.count, other.schema.ndim):
        return False
    if kept.schema.has_objects or other.schema.has_objects:
        names = {part.name.lower().removesuffix(".gz") for part in (kept, other)}
        return len(names) == 1
    return kept.schema.crs is not None or other.schema.crs is None


def _same_values(kept: Source, other: Source, digests: dict[str, _Digest]) -> bool:
    first, second = digests[kept.name], digests[other.name]
    slack = np.maximum(_rounding(kept, first), _rounding(other, second))
    gaps = [first.low - second.low, first.high - second.high]
    gaps.append((first.total - second.total) / kept.count)
    if not (np.abs(gaps) <= slack).all():
        return False
    words = {column.name: column.categories for column in kept.schema.columns}
    for column in other.schema.columns:
        checksum = second.checksums[column.name]
        if column.name in words:
            same = np.array_equal(first.checksums[column.name], checksum)
            if not same or column.categories != words[column.name]:
                return False
        elif checksum.any() and not (column.name in _RESPELLED and _RESPELLED & words.keys()):
            return False
    return True


def _rounding(part: Source, digest: _Digest) -> np.ndarray:
    """Return how far a file's encoding may have moved a position, on each axis."""
    reach = np.maximum(np.abs(digest.low), np.abs(digest.high))
    # Sums of float64 positions differ with their order by less than this.
    precision = 1e-7 if part.schema.dtype.itemsize < 8 else 1e-12
    return reach * precision + np.array(part.resolution or 0) / 2


def _digests(parts: Sequence[Source], context: Context) -> dict[str, _Digest]:
    """Return the digest of each of `parts`, by its name."""
    unique = {part.name: part for part in parts}.values()
    spans = [(part, start) for part in unique for start in range(0, part.count, _READ_ROWS)]
    found = context.map("Comparing twins", _digest_rows, spans) if spans else []
    pieces = defaultdict(list)
    for (part, _), piece in zip(spans, found, strict=True):
        pieces[part.name].append(piece)
    return {name: _combined(own) for name, own in pieces.items()}


def _combined(pieces: Sequence[_Digest]) -> _Digest:
    return _Digest(
        np.min([piece.low for piece in pieces], axis=0),
        np.max([piece.high for piece in pieces], axis=0),
        np.sum([piece.total for piece in pieces], axis=0),
        {
            name: np.sum([piece.checksums[name] for piece in pieces], axis=0)
            for name in pieces[0].checksums
        },
    )


def _digest_rows(span: tuple[Source, int]) -> _Digest:
    part, start = span
    batch = part.read(start, min(start + _READ_ROWS, part.count))
    axes = np.ascontiguousarray(batch.positions.T, np.float64)
    checksums = {name: _checksum(values) for name, values in batch.attributes.items()}
    return _Digest(axes.min(axis=1), axes.max(axis=1), axes.sum(axis=1), checksums)


def _checksum(values: np.ndarray) -> np.ndarray:
    """Sum a hash of each value, by channel. Equal numbers of different types hash alike."""
    bits = values.reshape(len(values), -1).T.astype(np.float64, order="C").view(np.uint64)
    bits ^= bits >> 32
    bits *= _MIXER
    bits ^= bits >> 29
    return np.asarray(bits.sum(axis=1))


def _alike_by_header(parts: Sequence[Source]) -> list[tuple[Source, Source]]:
    """Return the LAS files, whatever their names, that state another's count and bounds."""
    first_with: dict[tuple[float, ...], Source] = {}
    pairs: list[tuple[Source, Source]] = []
    for part in parts:
        if isinstance(part, LasSource) and any(part.stated_bounds):
            first = first_with.setdefault((part.count, *np.round(part.stated_bounds, 6)), part)
            if first is not part:
                pairs.append((first, part))
    return pairs

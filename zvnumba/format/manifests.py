"""Manifests: the fragments of which each object is made, in order, and their bytes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zvkernels import manifests as kernels
from zvnumba.errors import StoreError
from zvnumba.format.ragged import offsets_of, plain, spans
from zvnumba.format.vlen import Items

BLOCK = 16384
"""Objects per Zarr chunk of the object index."""

_FAULTS = {
    kernels.TRUNCATED: "ends inside a block",
    kernels.UNKNOWN_MODE: "has a block of an unknown mode",
    kernels.NEGATIVE: "has a negative fragment number or count",
    kernels.TRAILING: "has bytes after its last block",
    kernels.TOO_MANY: "names more fragments than the level can have",
}


@dataclass(frozen=True, eq=False)
class Manifests:
    """Object i is made of fragment `fragments[r]` of chunk `chunks[r]`, for each r in
    `range(offsets[i], offsets[i + 1])`. All are int64; `chunks` is (references, rank).
    """

    offsets: np.ndarray
    chunks: np.ndarray
    fragments: np.ndarray

    @classmethod
    def empty(cls, count: int, rank: int) -> "Manifests":
        """Return `count` objects without fragments."""
        return cls(np.zeros(count + 1, np.int64), np.zeros((0, rank), np.int64), np.zeros(0, "i8"))

    @classmethod
    def join(cls, parts: Sequence["Manifests"], rank: int) -> "Manifests":
        if len(parts) == 1:
            return parts[0]
        parts = [cls.empty(0, rank), *parts]
        return cls(
            offsets_of(np.concatenate([part.counts for part in parts])),
            np.concatenate([part.chunks for part in parts]),
            np.concatenate([part.fragments for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> np.ndarray:
        """Fragments per object; 0 for one that is absent from the level."""
        return np.diff(self.offsets)

    def take(self, chosen: np.ndarray | slice) -> "Manifests":
        counts = self.counts[chosen]
        references = spans(self.offsets[:-1][chosen], counts)
        return Manifests(offsets_of(counts), self.chunks[references], self.fragments[references])


def encode(manifests: Manifests) -> Items:
    """Return each object's manifest, using all three block modes."""
    offsets, chunks = plain(manifests.offsets), plain(manifests.chunks)
    fragments = plain(manifests.fragments)
    within = offsets[0] >= 0 and offsets[-1] <= len(fragments) == len(chunks)
    if not within or (manifests.counts < 0).any():
        raise ValueError("manifest offsets must ascend within the references")
    block_bytes = 8 * chunks.shape[1] + 9
    out = np.empty(4 * len(manifests) + block_bytes * int(offsets[-1] - offsets[0]), np.uint8)
    places = kernels.encode_manifests(offsets, chunks, fragments, out)
    return Items.packed(out[: places[-1]], places)


def decode(
    items: Items, rank: int, *, spare: int = 1 << 20, rows: np.ndarray | None = None
) -> Manifests:
    """Decode manifests whose chunks have `rank` coordinates, or raise `StoreError`.

    A block can name any number of consecutive fragments in 16 bytes, so at most `spare` references
    beyond those spelled out are accepted. `rows` are the items' numbers, for the message.
    """
    starts, stops = plain(items.starts), plain(items.stops)
    limit = int((stops - starts).sum()) // 8 + spare

    def fill(found: Manifests) -> Manifests:
        fault, item = kernels.decode_manifests(
            items.data, starts, stops, limit, found.offsets, found.chunks, found.fragments
        )
        if fault:
            row = item if rows is None else rows[item]
            raise StoreError(f"the manifest in row {row} {_FAULTS[fault]}")
        return found

    # Given no room for references, the kernel only counts them.
    offsets = fill(Manifests.empty(len(items), rank)).offsets
    total = offsets[-1]
    return fill(Manifests(offsets, np.empty((total, rank), np.int64), np.empty(total, np.int64)))

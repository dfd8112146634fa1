"""Zarr's vlen-bytes framing: a count, then each item behind its length."""

import struct
from dataclasses import dataclass

import numpy as np

from zvkernels import manifests as kernels
from zvnumba import buffers
from zvnumba.errors import StoreError
from zvnumba.format.ragged import as_bytes, plain

CELL_PREFIX = struct.Struct("<II")


@dataclass(frozen=True, eq=False)
class Items:
    """Byte strings: item i is `data[starts[i]:stops[i]]`. Items may overlap or leave gaps."""

    data: np.ndarray
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def packed(cls, data: np.ndarray, offsets: np.ndarray) -> "Items":
        """Return the items that meet at the byte `offsets`, or raise if those are out of order."""
        if offsets[0] < 0 or offsets[-1] > data.nbytes or (offsets[1:] < offsets[:-1]).any():
            raise StoreError(f"the offsets do not ascend within the {data.nbytes} bytes of data")
        return cls(plain(as_bytes(data), np.uint8), plain(offsets[:-1]), plain(offsets[1:]))

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, item: int) -> np.ndarray:
        return self.data[self.starts[item] : self.stops[item]]

    def take(self, chosen: np.ndarray | slice) -> "Items":
        return Items(self.data, self.starts[chosen], self.stops[chosen])


def frame(items: Items, count: int) -> np.ndarray:
    """Return a Zarr chunk of `count` items: `items`, then empty ones."""
    starts, stops = (np.pad(ends, (0, count - len(items))) for ends in (items.starts, items.stops))
    out = np.empty(4 + 4 * count + int((stops - starts).sum()), np.uint8)
    kernels.join_items(items.data, starts, stops, out)
    return out


def split(data: np.ndarray, count: int) -> Items:
    """Return the `count` items of a Zarr chunk, as views of it."""
    if len(data) < 4 + 4 * count or int(data[:4].view(np.uint32)[0]) != count:
        raise StoreError(f"the {len(data)} bytes of the chunk do not hold {count} items")
    items = Items(plain(data, np.uint8), np.empty(count, np.int64), np.empty(count, np.int64))
    if kernels.split_items(items.data, items.starts, items.stops) != len(data):
        raise StoreError(f"the lengths of the items do not add up to the {len(data)} bytes stored")
    return items


def frame_cell(payload: np.ndarray) -> np.ndarray:
    """Return a chunk of one item, valid until this thread's next call.

    An array from `zvnumba.buffers` has room in front for the prefix, and is not copied.
    """
    framed = buffers.with_headroom(payload, CELL_PREFIX.size)
    if framed is None:
        framed = buffers.reuse("vlen.cell", CELL_PREFIX.size + payload.nbytes, np.uint8)
        framed[CELL_PREFIX.size :].view(payload.dtype).reshape(payload.shape)[...] = payload
    CELL_PREFIX.pack_into(framed.data, 0, 1, payload.nbytes)
    return framed


def split_cell(data: np.ndarray) -> np.ndarray:
    """Return the payload of a chunk of one item, as a view."""
    size = len(data) - CELL_PREFIX.size
    if size < 0 or CELL_PREFIX.unpack_from(data.data) != (1, size):
        raise StoreError(f"the prefix of the cell does not match its {len(data)} bytes")
    return data[CELL_PREFIX.size :]

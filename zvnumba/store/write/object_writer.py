"""Write a level's objects: manifests in blocks from parallel tasks, then the tables about them.

From 0.9 on, the index has a row per object. In 0.7 an object's row is its id, so gaps between ids
become empty rows, and the ids in use are listed beside them.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from zvnumba.errors import InputError, UnsupportedError
from zvnumba.format import manifests, vlen
from zvnumba.format.arrays import absent_value, check_name
from zvnumba.format.manifests import BLOCK, Manifests
from zvnumba.format.ragged import as_bytes, offsets_of, plain
from zvnumba.store.backends.overlap import Writes
from zvnumba.store.folder import Folder
from zvnumba.store.write.sinks import write_blob
from zvnumba.store.zarr_v3 import codecs, nodes
from zvnumba.store.zarr_v3.codecs import Encoding
from zvnumba.store.zarr_v3.zarr_array import VLEN_TYPE

_TABLE_ROWS = 65536
_MOST_UNUSED_IDS = 1 << 24


class ObjectWriter:
    """Small when pickled. `blocks` are the ranges (start, stop) of `ids` that `put` takes."""

    def __init__(self, folder: Folder, encoding: Encoding, rank: int, ids: np.ndarray) -> None:
        self._folder, self._encoding, self._rank = folder, encoding, rank
        if (ids[1:] <= ids[:-1]).any():
            raise ValueError("object ids must ascend")
        self._rows = len(ids)
        cuts = np.append(np.arange(0, len(ids), BLOCK), len(ids))
        if folder.has_blobs and len(ids):
            self._rows = int(ids[-1]) + 1
            if ids[0] < 0 or self._rows > _MOST_UNUSED_IDS + 4 * len(ids):
                raise UnsupportedError(
                    f"Format 0.7 has a row for every id from 0 on, so it cannot hold ids from "
                    f"{ids[0]} to {ids[-1]}. Renumber the objects, or use --format-version 0.9."
                )
            cuts = np.unique(np.searchsorted(ids, np.arange(0, self._rows + BLOCK, BLOCK)))
        self.blocks: list[tuple[int, int]] = list(pairwise(cuts.tolist()))

    def put(self, start: int, ids: np.ndarray, block: Manifests) -> int:
        """Store the manifests of the block that begins at `start` and holds the objects `ids`.

        Returns how many of them are present, which is to say not empty.
        """
        if len(ids) != len(block):
            raise ValueError(f"{len(ids)} objects cannot have {len(block)} manifests")
        number, present = start // BLOCK, int(np.count_nonzero(block.counts))
        if self._folder.has_blobs:
            number = int(ids[0]) // BLOCK
            counts = np.zeros(min(BLOCK, self._rows - number * BLOCK), np.int64)
            counts[ids - number * BLOCK] = block.counts
            block = Manifests(offsets_of(counts) + block.offsets[0], block.chunks, block.fragments)
        self._put_block(number, block)
        return present

    def _put_block(self, number: int, block: Manifests) -> None:
        data = vlen.frame(manifests.encode(block), min(BLOCK, self._rows))
        key = self._folder.key(f"object_index/manifests/c/{number}")
        self._folder.backend.put(key, self._encoding.compress(data, 1), atomic=False)

    def finish(
        self,
        ids: np.ndarray,
        present: int,
        attributes: Mapping[str, np.ndarray] | None = None,
        groups: Sequence[np.ndarray] = (),
        group_attributes: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Write all but the manifests. `present` is the sum of what `put` returned.

        `attributes` have a row for each of `ids`, and `group_attributes` one for each of `groups`,
        which are arrays of ids. Either may be text.
        """
        self.finish_index(ids, present)
        self.write_tables(ids, attributes, groups, group_attributes)

    def _index_block(self) -> dict[str, Any]:
        return {"zv_array": "object_index", "num_objects": self._rows, "sid_ndim": self._rank}

    def write_packed(self, ids: np.ndarray, every: Manifests) -> None:
        """Write the index in the older form of 0.7: manifests end to end, and their starts."""
        counts = np.zeros(self._rows, np.int64)
        counts[ids] = every.counts
        offsets = offsets_of(counts) + every.offsets[0]
        items = manifests.encode(Manifests(offsets, every.chunks, every.fragments))
        self._blob("object_index/data", items.data)
        self._blob("object_index/offsets", items.starts)
        if self._rows != len(ids):
            self._blob("object_index/used_ids", plain(ids))
        self._folder.write_group("object_index", self._index_block())

    def finish_index(self, ids: np.ndarray, present: int) -> None:
        """Write the part of `finish` that describes the manifests."""
        folder, ids, block = self._folder, plain(ids), self._index_block()
        if folder.has_blobs:
            block["layout"] = "vlen_manifests_v1"
            if self._rows != len(ids):
                self._blob("object_index/used_ids", ids)
                for number in np.setdiff1d(np.arange(self._rows // BLOCK), ids // BLOCK).tolist():
                    self._put_block(number, Manifests.empty(BLOCK, self._rank))
        else:
            block |= {"layout": "vlen_manifests_v2", "num_present": int(present)}
            block["object_ids_sorted"] = True
            self._table("object_index/object_ids", ids, np.zeros((), np.int64))
        self._vlen_node("object_index/manifests", self._rows, min(BLOCK, self._rows))
        folder.write_group("object_index", block)

    def write_tables(
        self,
        ids: np.ndarray,
        attributes: Mapping[str, np.ndarray] | None,
        groups: Sequence[np.ndarray],
        group_attributes: Mapping[str, np.ndarray] | None,
    ) -> None:
        """Write the part of `finish` that is the same whatever the form of the index."""
        with Writes(self._folder.backend) as writes:
            for name, values in (attributes or {}).items():
                column = _storable(name, values, len(ids))
                writes.start(
                    partial(self._attribute, "object_attribute", name, column, ids), column.nbytes
                )
            if len(groups):
                writes.start(partial(self._groups, groups))
            for name, values in (group_attributes or {}).items():
                column = _storable(name, values, len(groups))
                writes.start(
                    partial(self._attribute, "groupings_attribute", name, column, None),
                    column.nbytes,
                )

    def _attribute(self, kind: str, name: str, values: np.ndarray, ids: np.ndarray | None) -> None:
        path = f"{'group' if ids is None else 'object'}_attributes/{check_name(name)}"
        block: dict[str, Any] = {"zv_array": kind, "name": name, "dtype": str(values.dtype)}
        fill = absent_value(values.dtype)
        if not self._folder.has_blobs:
            block["shape"] = list(values.shape)
            if ids is not None:
                block["fill_sentinel_meaning"] = "absent"
            self._table(path, values, fill, block)
            return
        if ids is not None:
            block["has_present_mask"] = self._rows != len(ids)
            if self._rows != len(ids):
                spread = np.full((self._rows, *values.shape[1:]), fill)
                mask = np.zeros(self._rows, np.uint8)
                spread[ids], mask[ids] = values, 1
                values = spread
                self._blob(f"{path}/present_mask", mask)
        self._blob(f"{path}/data", values)
        block |= {"shape": list(values.shape), "num_channels": int(np.prod(values.shape[1:]))}
        self._folder.write_group(path, block)

    def _groups(self, groups: Sequence[np.ndarray]) -> None:
        block = {"zv_array": "groups", "num_groups": len(groups)}
        members = np.concatenate([plain(group) for group in groups])
        offsets = 8 * offsets_of([len(group) for group in groups])
        if self._folder.has_blobs:
            self._blob("groups/data", members)
            self._blob("groups/offsets", offsets[:-1])
            self._folder.write_group("groups", block)
            return
        data = vlen.frame(vlen.Items.packed(members, offsets), len(groups))
        self._folder.backend.put(self._folder.key("groups/c/0"), self._encoding.compress(data, 1))
        self._vlen_node("groups", len(groups), len(groups), block)

    def _blob(self, path: str, values: np.ndarray) -> None:
        with Writes(self._folder.backend) as writes:
            write_blob(
                writes, self._folder.key(path), values, self._encoding, values.dtype.itemsize
            )

    def _vlen_node(
        self, path: str, rows: int, step: int, block: dict[str, Any] | None = None
    ) -> None:
        steps = [codecs.VLEN_BYTES, *self._encoding.codecs(1)]
        self._node(path, nodes.array_node([rows], [max(step, 1)], VLEN_TYPE, "", steps), block)

    def _node(self, path: str, node: dict[str, Any], block: dict[str, Any] | None) -> None:
        node["attributes"] = self._folder.dialect.wrap(block) if block else {}
        nodes.write_node(self._folder.backend, self._folder.key(path), node)

    def _table(
        self, path: str, values: np.ndarray, fill: np.ndarray, block: dict[str, Any] | None = None
    ) -> None:
        """Write a plain Zarr array, cut along its rows only."""
        dtype, shape = values.dtype, (max(min(len(values), _TABLE_ROWS), 1), *values.shape[1:])
        with Writes(self._folder.backend) as writes:
            for number, start in enumerate(range(0, len(values), shape[0])):
                part = np.full(shape, fill)
                part[: len(values) - start] = values[start : start + shape[0]]
                key = self._folder.key(nodes.join(path, "c", number, *(0 for _ in shape[1:])))
                writes.put(key, self._encoding.compress(as_bytes(part), dtype.itemsize))
        text = {"name": "fixed_length_utf32", "configuration": {"length_bytes": dtype.itemsize}}
        steps = [codecs.LITTLE_ENDIAN, *self._encoding.codecs(dtype.itemsize)]
        kind = text if dtype.kind == "U" else dtype.name
        spelled = "NaN" if dtype.kind == "f" else fill.item()
        self._node(path, nodes.array_node(values.shape, shape, kind, spelled, steps), block)


def _storable(name: str, values: np.ndarray, rows: int) -> np.ndarray:
    """Return `values` as little-endian numbers or fixed-length text."""
    values = np.asarray(values)
    if values.dtype.kind in "OST":
        values = np.array(values.tolist(), str).reshape(values.shape)
    if values.dtype.kind not in "biufU" or values.shape[:1] != (rows,) or 0 in values.shape[1:]:
        raise InputError(
            f"The attribute {name!r} must be {rows} rows of numbers or text, "
            f"not {values.dtype} of the shape {values.shape}."
        )
    return np.ascontiguousarray(values, values.dtype.newbyteorder("<"))

"""Read a level's objects: ids, manifests in every layout, attributes and groups.

An object's *row* is its place among the ascending ids, whatever order the store has them in.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format import arrays, manifests
from zvnumba.format.fields import Fields, parse_dtype
from zvnumba.format.manifests import Manifests
from zvnumba.format.ragged import offsets_of, plain, spans
from zvnumba.format.vlen import Items
from zvnumba.store.read.vertex_reader import VertexReader
from zvnumba.store.zarr_v3.zarr_array import ZarrArray

_INDEX = "object_index"
_V1, _V2, _DENSE = "vlen_manifests_v1", "vlen_manifests_v2", "dense_manifests_v1"
_ALWAYS_BELIEVED = 1 << 24
"""A count of objects up to this is harmless, so it is not held against the stored bytes."""
_INT64 = np.dtype(np.int64)


class StoredObjects:
    """Each part opens on its own. A level without objects has none of each."""

    def __init__(self, level: VertexReader) -> None:
        self._level, self._folder, self._rank = level, level.folder, level.meta.rank
        self._last_block: tuple[int, Items | None] | None = None

    @cached_property
    def _block(self) -> Fields | None:
        block = self._folder.block(_INDEX)
        # An index that was made but never filled has no count.
        return block if block is not None and "num_objects" in block else None

    @property
    def _is_identity(self) -> bool:
        return self._block is None and self._level.root.object_index_convention == "identity"

    @property
    def exist(self) -> bool:
        """Whether the level's vertices belong to objects."""
        if self._is_identity:
            return True
        is_points = self._level.root.geometry == "point_cloud"
        return self._block is not None and not (is_points and self._block.raw["num_objects"] == 0)

    @cached_property
    def layout(self) -> str | None:
        """The index's layout; None for the blobs `data` and `offsets`, or if there is no index."""
        with self._folder.at(_INDEX):
            usual = None if self._folder.has_blobs else _V1
            layout: str | None = self._block.text("layout", usual) if self._block else None
            if layout not in (None, _V1, _V2, _DENSE):
                raise UnsupportedError(f"the layout {str(layout)[:80]!r} is not supported")
        return layout

    @cached_property
    def stored_rows(self) -> int:
        """The rows of the index as it is stored, which in 0.7 include unused ids."""
        folder, level = self._folder, self._level
        with folder.at(_INDEX):
            if self._is_identity:
                if len(level.chunks) > 1:
                    raise StoreError("the 'identity' convention needs a store of one chunk")
                return sum(len(level.fragments(chunk)) for chunk in level.chunks)
            if self._block is None:
                return 0
            count: int = self._block.integer("num_objects")
            if self._block.integer("sid_ndim", self._rank) != self._rank:
                raise StoreError(f"'sid_ndim' is not {self._rank}, as the level's chunks need")
            if count:
                found = len(self._packed) if self.layout is None else self._table.shape[0]
                if found != count:
                    raise StoreError(f"there are {found} manifests, but 'num_objects' is {count}")
            if count > _ALWAYS_BELIEVED and level.backend.can_list:
                size = level.backend.bytes_below(folder.key(_INDEX))
                if count > size << 10:
                    raise StoreError(f"{size} bytes cannot index {count} objects")
        return count

    @cached_property
    def _table(self) -> ZarrArray:
        name = "manifest_spans" if self.layout == _DENSE else "manifests"
        return self._folder.array(f"{_INDEX}/{name}")

    @cached_property
    def _packed(self) -> Items:
        return self._items(_INDEX)

    def _items(self, path: str) -> Items:
        """Return the byte strings in the 0.7 blobs `data` and `offsets` below `path`."""
        data = self._folder.blob(f"{path}/data")
        starts = arrays.as_rows(self._folder.blob(f"{path}/offsets"), _INT64, ())
        return Items.packed(data, np.append(starts, len(data)))

    @cached_property
    def _order(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The ascending ids, and the stored row of each unless that is its own row."""
        folder, count = self._folder, self.stored_rows
        with folder.at(_INDEX):
            if folder.has_blobs and folder.node(f"{_INDEX}/used_ids") is not None:
                ids = arrays.as_rows(folder.blob(f"{_INDEX}/used_ids"), _INT64, ())
                if (np.diff(ids, prepend=-1, append=count) <= 0).any():
                    raise StoreError(f"'used_ids' do not ascend within the {count} rows")
                return ids, ids
            listed = self.layout == _V2 or (
                self.layout == _DENSE and folder.node(f"{_INDEX}/object_ids") is not None
            )
            if not (count and listed):
                return np.arange(count), None
            ids = folder.array(f"{_INDEX}/object_ids").read()
            if ids.shape != (count,) or ids.dtype.kind not in "iu" or int(ids.max()) >= 2**63:
                raise StoreError(f"'object_ids' are not {count} integers that fit int64")
            ids, order = plain(ids), None
            if (ids[1:] <= ids[:-1]).any():
                order = np.argsort(ids, kind="stable")
                ids = ids[order]
                if (ids[1:] == ids[:-1]).any():
                    raise StoreError("an id occurs twice in 'object_ids'")
        return ids, order

    @property
    def ids(self) -> np.ndarray:
        ids = self._order[0].view()
        ids.flags.writeable = False
        return ids

    def rows(self, ids: np.ndarray) -> np.ndarray:
        """Return the row of each of `ids`, or raise `OptionError` for an unknown one."""
        known, ids = self.ids, plain(ids)
        rows = np.searchsorted(known, ids)
        found = rows < len(known)
        found[found] = known[rows[found]] == ids[found]
        if not found.all():
            raise OptionError(f"{self._level.backend.url} has no object {ids[~found][0]}.")
        return rows

    def manifests(self, rows: np.ndarray | slice) -> Manifests:
        count, stored = len(self._order[0]), self._order[1]
        rows = np.arange(*rows.indices(count)) if isinstance(rows, slice) else plain(rows)
        if not len(rows):
            return Manifests.empty(0, self._rank)
        if rows.min() < 0 or rows.max() >= count:
            raise IndexError(f"a row is not among the level's {count} objects")
        rows = rows if stored is None else stored[rows]
        if self._is_identity:
            chunks = np.tile(np.array(self._level.chunks, np.int64), (len(rows), 1))
            return Manifests(np.arange(len(rows) + 1), chunks, rows)
        with self._folder.at(_INDEX):
            if self.layout is None:
                return self._decode(self._packed.take(rows), rows)
            order = None if (rows[1:] >= rows[:-1]).all() else np.argsort(rows, kind="stable")
            rows = rows if order is None else rows[order]
            numbers = rows // self._table.chunk_shape[0]
            cuts = np.flatnonzero(np.diff(numbers, prepend=-1, append=-1)).tolist()
            read = self._dense if self.layout == _DENSE else self._vlen
            found = Manifests.join([read(rows[a:b]) for a, b in pairwise(cuts)], self._rank)
        return found if order is None else found.take(np.argsort(order))

    def _decode(self, items: Items, rows: np.ndarray) -> Manifests:
        spare = max(1 << 20, min(4 * self._level.meta.vertex_count, 1 << 25))
        return manifests.decode(items, self._rank, spare=spare, rows=rows)

    def _vlen(self, rows: np.ndarray) -> Manifests:
        """Return the manifests in ascending `rows` of one Zarr chunk."""
        if len(self._table.shape) != 1:
            raise StoreError("'manifests' is not a flat array")
        size, last = self._table.chunk_shape[0], self._last_block
        number = int(rows[0]) // size
        if last is None or last[0] != number:
            last = self._last_block = (number, self._table.items((number,)))
        if last[1] is not None:
            return self._decode(last[1].take(rows - number * size), rows)
        # Zarr leaves out a chunk of fill values, but even an empty manifest has four bytes.
        if self._block is not None and self._block.raw.get("num_present") == self.stored_rows:
            raise StoreError(f"the manifests from row {number * size} on are missing")
        return Manifests.empty(len(rows), self._rank)

    def _dense(self, rows: np.ndarray) -> Manifests:
        blocks = self._folder.array(f"{_INDEX}/manifest_blocks")
        kinds = {blocks.dtype.kind, self._table.dtype.kind}
        if self._table.shape[1:] != (2,) or blocks.shape[1:] != (self._rank + 1,) or kinds - {"i"}:
            raise StoreError("the dense index has arrays of the wrong shape or type")
        table = self._table.read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]
        starts, counts = plain(table[:, 0]), plain(table[:, 1])
        used = counts != 0
        if not used.any():
            return Manifests.empty(len(rows), self._rank)
        if (table[used] < 0).any() or (starts[used] > blocks.shape[0] - counts[used]).any():
            raise StoreError("a span lies outside 'manifest_blocks'")
        low, high = int(starts[used].min()), int((starts + counts)[used].max())
        window = blocks.read(low, high)
        if counts.sum() > len(window) * max(len(rows) // len(np.unique(rows)), 4) + (1 << 20):
            raise StoreError("the spans name many more blocks than 'manifest_blocks' has")
        chosen = window[spans(starts - low, counts)]
        if (chosen[:, -1] < 0).any():
            raise StoreError("a manifest has a negative fragment number")
        return Manifests(offsets_of(counts), plain(chosen[:, :-1]), plain(chosen[:, -1]))

    @cached_property
    def attribute_names(self) -> list[str]:
        return self._folder.names("object_attributes")

    def attribute(self, name: str) -> np.ndarray:
        """Return a row per object; `arrays.absent_value` for one that has no value."""
        path, count = f"object_attributes/{name}", self.stored_rows
        values = self._values(path, count)
        with self._folder.at(path):
            if len(values) > count or (len(values) < count and not self._folder.has_blobs):
                raise StoreError(f"there are {len(values)} rows for {count} objects")
        if len(values) < count:  # In 0.7 the table may end before the last id.
            absent = arrays.absent_value(values.dtype)
            values = np.concatenate(
                [values, np.full((count - len(values), *values.shape[1:]), absent)]
            )
        return values if self._order[1] is None else values[self._order[1]]

    def _values(self, path: str, vouched: int) -> np.ndarray:
        folder = self._folder
        with folder.at(path):
            if not folder.has_blobs:
                return folder.array(path).read(vouched=vouched)
            block = folder.block(path)
            if block is None:
                raise StoreError("the group has no zarr.json")
            width = block.integer("num_channels", 1, least=1)
            shape = block.integers("shape", (0, width) if width > 1 else (0,))[1:]
            if 0 in shape:
                raise StoreError(f"rows cannot have the shape {shape}")
            dtype = parse_dtype(block.text("dtype"))
            values = arrays.as_rows(folder.blob(f"{path}/data"), dtype, shape)
            if block.flag("has_present_mask"):
                mask = folder.blob(f"{path}/present_mask")
                if len(mask) != len(values):
                    raise StoreError(f"the mask has {len(mask)} rows, not {len(values)}")
                values[mask == 0] = arrays.absent_value(dtype)
        return values

    def groups(self) -> tuple[np.ndarray, ...]:
        folder = self._folder
        block = folder.block("groups")
        with folder.at("groups"):
            if block is None or not block.integer("num_groups", 0):
                return ()
            count = block.integer("num_groups")
            cells = self._group_cells(count)
            if len(cells) != count:
                raise StoreError(f"there are {len(cells)} groups, but 'num_groups' is {count}")
            groups = [arrays.as_rows(cell.copy(), _INT64, ()) for cell in cells]
            ranges = block.child("group_ranges", {})
            for key in ranges.raw:
                start, stop = ranges.coordinates(key, (0, 0), 2)
                fits = key.isdecimal() and len(key) < 19 and int(key) < count
                if not fits or stop - start > max(self.stored_rows, _ALWAYS_BELIEVED):
                    raise StoreError(f"'group_ranges' has an impossible range for {key[:20]!r}")
                groups[int(key)] = np.arange(start, stop)
        return tuple(groups)

    def _group_cells(self, count: int) -> list[np.ndarray]:
        if self._folder.has_blobs:
            items = self._items("groups")
            return [items[at] for at in range(len(items))]
        array, cells, unstored = self._folder.array("groups"), [], 0
        if array.shape != (count,):
            raise StoreError(f"the array has the shape {array.shape}, but 'num_groups' is {count}")
        size, empty = array.chunk_shape[0], np.zeros(0, np.uint8)
        for start in range(0, count, size):
            found, wanted = array.items((start // size,)), min(size, count - start)
            if found is None and (unstored := unstored + wanted) > 1 << 16:
                raise StoreError(f"too little is stored for {count} groups")
            cells += [empty if found is None else found[at] for at in range(wanted)]
        return cells

    def group_attributes(self) -> dict[str, np.ndarray]:
        names = self._folder.names("group_attributes")
        return {name: self._values(f"group_attributes/{name}", 0) for name in names}

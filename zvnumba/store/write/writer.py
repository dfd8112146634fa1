"""Write a store of any generation: cells from parallel tasks, then the nodes above them.

The order is cells, each array's node, the level's node, the root. Every step may be repeated, and
the bytes depend on neither the tasks nor the store's location.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from zvnumba.format.generations import DIALECTS
from zvnumba.format.links import LinkFamily, LinkRecords
from zvnumba.format.metadata import CONTENTS, Level, Root, chunk_multiple
from zvnumba.format.schema import Column
from zvnumba.store.backends import overlap
from zvnumba.store.folder import Folder
from zvnumba.store.write import link_writer
from zvnumba.store.write.cell_writer import CellBatch, CellWriter
from zvnumba.store.write.object_writer import ObjectWriter
from zvnumba.store.zarr_v3 import nodes

_ATTRIBUTE_FOLDERS = (
    "vertex_attributes",
    "fragment_attributes",
    "object_attributes",
    "group_attributes",
)


def root_bytes(root: Root, levels: Sequence[Level]) -> bytes:
    """Return the root node, listing `levels`. Attributes that `root` was read with are kept."""
    return nodes.encode(nodes.group_node(DIALECTS[root.generation].root_attributes(root, levels)))


class LevelWriter(CellWriter):
    """Writes a whole level: its cells, its links, its objects and then its node."""

    def link_family(
        self,
        width: int,
        *,
        delta: int = 0,
        target_chunk_shape: Sequence[float] | None = None,
        dtype: DTypeLike = np.int64,
        columns: Sequence[Column] = (),
        directed: bool = False,
        embedded: bool = False,
    ) -> LinkFamily:
        """Describe the links of `width` endpoints from this level to level `index + delta`.

        A link's direction or winding is kept whether or not the family is `directed`, which only
        files it under its first endpoint. With `embedded`, faces within a chunk are left to
        `put_draco`.
        """
        own_shape, target_shape = self.chunk_shape, tuple(target_chunk_shape or self.chunk_shape)
        if self.has_blobs:
            # 0.7 does not anchor chunks of other levels, and its reference reads only int64 rows.
            own_shape = target_shape = self.root.chunk_shape
            dtype = np.int64
        own = chunk_multiple(self.root, own_shape, len(self.origin))
        target = chunk_multiple(self.root, target_shape, len(self.origin))
        return LinkFamily(
            delta,
            width,
            own,
            target,
            np.dtype(dtype),
            tuple(columns),
            directed=directed or delta != 0,
            parent_first=directed and delta == 0 and self.root.geometry == "skeleton",
            embedded=embedded,
        )

    def put_links(self, out: CellBatch, family: LinkFamily, records: LinkRecords) -> np.ndarray:
        """Store links with their attributes; return an int64 receipt for `finish_links`.

        Each goes under the chunk that `links.file_links` gives it, which must be this task's.
        Links between the same chunks must come in one call. Receipts may be concatenated.
        """
        return link_writer.put(out, family, records)

    def finish_links(self, family: LinkFamily, receipts: Iterable[np.ndarray]) -> int:
        """Write a family's nodes, given what every `put_links` returned; return its link count."""
        return link_writer.finish(self, family, receipts)

    def objects(self, ids: np.ndarray) -> ObjectWriter:
        """Return the writer of the object index, for all the level's objects in ascending `ids`."""
        folder = Folder(self.backend, self.root, self.index)
        return ObjectWriter(folder, self.encoding, len(self.origin), ids)

    def finish(self, level: Level) -> None:
        """Write the level's node, after all else in it. Attributes are later read in the order in
        which this writer finished them.
        """
        # The attributes' folders are listed on the chance that they exist, which saves a wait.
        folders = ["", *_ATTRIBUTE_FOLDERS]
        present, *listings = overlap.gather(self.backend, self.children, folders)
        contents = {}
        for folder, found in zip(_ATTRIBUTE_FOLDERS, listings, strict=True):
            if folder in present:
                ordered = (path.partition("/") for path in self._finished)
                first = [name for head, _, name in ordered if head == folder and name in found]
                contents[folder] = list(dict.fromkeys([*first, *found]))
        self.write_groups(dict.fromkeys(contents))
        level = replace(level, arrays_present=tuple(present), own=level.own | {CONTENTS: contents})
        attributes = self.dialect.level_attributes(self.root, level)
        nodes.write_node(self.backend, self.key(""), nodes.group_node(attributes))

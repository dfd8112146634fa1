"""Read one family of links in one form, whichever way its generation files them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from zvnumba.errors import OptionError, StoreError
from zvnumba.format import arrays, links
from zvnumba.format.fields import Fields, located, parse_dtype
from zvnumba.format.links import LinkCell, LinkFamily, LinkRecords, Offsets, signed
from zvnumba.format.metadata import BRANCHES, OWN_KEY, chunk_multiple
from zvnumba.format.schema import Chunk, Column
from zvnumba.store.folder import CONTENTS, read_level
from zvnumba.store.read.vertex_reader import VertexReader


def open_links(level: VertexReader, delta: int) -> "StoredLinks | None":
    """Return the links from `level` to the level `delta` above it; None if there are none."""
    folder, name = level.folder, signed(delta)
    block = folder.block(f"links/{name}")
    if folder.has_blobs:
        block = block or folder.block(f"cross_chunk_links/{name}")
    if block is None or "link_width" not in block:
        if block is not None and level.backend.can_list and folder.children(f"links/{name}"):
            with folder.at(f"links/{name}"):
                raise StoreError("the family has links, but no 'link_width'")
        if delta or not (level.is_draco or level.root.links_convention == BRANCHES):
            return None
        block = Fields({"link_width": 3 if level.is_draco else 2}, "links")
    if folder.has_blobs:
        return BlobLinks(level, delta, block)
    return GridLinks(level, delta, block)


class StoredLinks(ABC):
    """`declared` is the family as its own node tells it: without scales, type or attributes.

    `homes` maps each chunk under which links are stored to the offsets of its cells.
    """

    def __init__(self, level: VertexReader, delta: int, block: Fields) -> None:
        self._level, self._folder, self._block = level, level.folder, block
        self._path = f"links/{signed(delta)}"
        scale = (1,) * level.meta.rank
        with self._folder.at(self._path):
            duplicate = block.text("store", "canonical") == "duplicate"
            is_tree = level.root.geometry == "skeleton" and not (delta or duplicate)
            self.declared = LinkFamily(
                delta=delta,
                width=block.integer("link_width", least=1),
                scale=scale,
                target_scale=scale,
                directed=block.flag("directed") or delta != 0,
                duplicate=duplicate,
                parent_first=is_tree and block.flag("directed"),
                element=block.text("element", None),
            )

    @cached_property
    def family(self) -> LinkFamily:
        return replace(self._describe(), embedded=self.is_embedded)

    @property
    def is_embedded(self) -> bool:
        """Whether the faces within a chunk are in its Draco stream."""
        return self.declared.delta == 0 and self._level.is_draco

    @abstractmethod
    def _describe(self) -> LinkFamily: ...

    @abstractmethod
    def _listed(self) -> list[tuple[Chunk, Offsets]]: ...

    @abstractmethod
    def _cell(self, chunk: Chunk, offsets: Offsets, columns: Sequence[Column]) -> LinkCell: ...

    @cached_property
    def homes(self) -> dict[Chunk, list[Offsets]]:
        family, found = self.family, set(self._listed())
        if family.embedded:
            found.update((chunk, family.within) for chunk in self._level.chunks)
        homes: dict[Chunk, list[Offsets]] = {}
        for chunk, offsets in sorted(found, key=lambda at: (at[0], at[1] != family.within, at[1])):
            if not family.is_copy(offsets):
                homes.setdefault(chunk, []).append(offsets)
        return homes

    def _choose(self, names: Sequence[str] | None) -> tuple[Column, ...]:
        known = {column.name: column for column in self.family.columns}
        for name in names or ():
            if name not in known:
                raise OptionError(
                    f"There is no link attribute {name!r}; there is {', '.join(known) or 'none'}."
                )
        return self.family.columns if names is None else tuple(known[name] for name in names)

    def cells(self, chunk: Chunk, attributes: Sequence[str] | None = None) -> list[LinkCell]:
        columns = self._choose(attributes)
        listed = self.homes.get(chunk, ())
        with self._folder.at(self._path):
            for offsets in listed:
                self.family.endpoints(chunk, offsets)
        found = (self._cell(chunk, offsets, columns) for offsets in listed)
        return [cell for cell in found if len(cell.rows)]

    def records(self, chunk: Chunk, attributes: Sequence[str] | None = None) -> LinkRecords:
        family = replace(self.family, columns=self._choose(attributes))
        cells = self.cells(chunk, attributes)
        implies = self._level.root.links_convention == BRANCHES
        if implies and family.delta == 0 and family.width == 2:
            rows = self._implied(chunk)
            absent = {column.name: _absent(column, len(rows)) for column in family.columns}
            cells.append(LinkCell(chunk, family.within, rows, None, absent))
        return links.unfile(family, cells)

    @cached_property
    def _touching(self) -> dict[Chunk, list[tuple[Chunk, Offsets]]]:
        touching: dict[Chunk, list[tuple[Chunk, Offsets]]] = {}
        for home, listed in self.homes.items():
            for offsets in listed:
                for end in set(self.family.endpoints(home, offsets)):
                    touching.setdefault(end, []).append((home, offsets))
        return touching

    def _implied(self, chunk: Chunk) -> np.ndarray:
        """Return (child, parent) for each row that follows another in a fragment and has no link.

        zarr-vectors 0.2.0 reads on across fragments, but writes by this rule.
        """
        count = self._level.count(chunk)
        offsets, rows = self._level.fragments(chunk, count).gather()
        follows = np.ones(len(rows) + 1, bool)
        follows[offsets] = False
        cells = [self._cell(*at, ()) for at in self._touching.get(chunk, ())]
        stored = links.unfile(replace(self.family, columns=()), cells)
        children = stored.rows[(stored.chunks == chunk).all(axis=1)[stored.slots[:, 0]], 0]
        free = np.ones(count, bool)
        free[children[children < count]] = False
        places = np.flatnonzero(follows[:-1] & free[rows])
        if len(rows) > count:  # Fragments share rows, but a row has one parent.
            places = places[np.unique(rows[places], return_index=True)[1]]
        return np.stack([rows[places], rows[places - 1]], axis=1)

    def rows(self, path: str, chunk: Chunk, offsets: Offsets) -> LinkCell:
        """Return a cell of the array `path`, without attributes."""
        family, cells = self.declared, self._folder.find_cells(path)
        flat = family.is_flat(offsets)
        if flat and (cells is None or chunk not in cells.occupied) and self.is_embedded:
            faces = self._level.draco(chunk)[1]
            if family.width != 3 and len(faces):
                with self._folder.at(path):
                    raise StoreError(f"Draco holds triangles, not links of {family.width} rows")
            return LinkCell(chunk, offsets, faces)
        return self.decode(path, chunk, offsets, self._folder.payload(path, chunk))

    def decode(self, path: str, chunk: Chunk, offsets: Offsets, payload: np.ndarray) -> LinkCell:
        """Return the cell of the array `path` that has these bytes."""
        family, cells = self.declared, self._folder.cells(path)
        with located(cells.place(chunk)):
            rows, perm = links.decode(
                payload,
                parse_dtype(cells.block.text("dtype", "int64")),
                family.width,
                flat=family.is_flat(offsets),
                has_perm=cells.block.flag("has_perm", family.has_perm(offsets)),
            )
        return LinkCell(chunk, offsets, rows, perm)

    def _count(self, path: str, offsets: Offsets, chunk: Chunk) -> int:
        return len(self.rows(path, chunk, offsets).rows)

    def _values(self, path: str, column: Column, cell: LinkCell) -> np.ndarray:
        if not len(cell.rows):
            return _absent(column, 0)
        return self._folder.rows(path, cell.chunk, column.dtype, column.shape, None, len(cell.rows))


class GridLinks(StoredLinks):
    """Generations 0.9 and 0.10: an array of cells for each pattern of offsets."""

    def _recorded(self, key: str) -> tuple[str, ...] | None:
        with self._folder.at(self._path):
            found: tuple[str, ...] | None = (
                self._block.child(OWN_KEY, {}).child(CONTENTS, {}).texts(key, None)
            )
        return found

    @cached_property
    def _segments(self) -> dict[Offsets, str]:
        names = self._folder.names(self._path, self._recorded("links"))
        with self._folder.at(self._path):
            return {
                links.parse_segment(n, self.declared.width, self.declared.rank): n for n in names
            }

    def _dtype(self) -> np.dtype[Any]:
        """Return the type of the arrays if they agree on one, else int64.

        Links within chunks may be narrower than the 4 bytes of those across.
        """
        found = {
            offsets: self._folder.cells(f"{self._path}/{name}").block.text("dtype", "int64")
            for offsets, name in self._segments.items()
        }
        with self._folder.at(self._path):
            names = set(found.values())
            if len(names) == 2 and found.get(self.declared.within) in ("uint8", "uint16"):
                names.discard("uint32")
            return parse_dtype(names.pop() if len(names) == 1 else "int64")

    def _describe(self) -> LinkFamily:
        level, folder, bare = self._level, self._folder, self.declared
        target = level.meta
        if bare.delta:
            found = read_level(level.backend, level.root, level.meta.index + bare.delta)
            if found is None:
                with folder.at(self._path):
                    raise StoreError("the level that these links lead to does not exist")
            target = found
        columns = []
        for name in folder.names("link_attributes", self._recorded("link_attributes")):
            base = f"link_attributes/{name}/{signed(bare.delta)}"
            for offsets, segment in self._segments.items():
                cells = folder.find_cells(f"{base}/{segment}")
                if cells is not None and (cells.occupied or len(self._segments) == 1):
                    count = partial(self._count, f"{self._path}/{segment}", offsets)
                    columns.append(folder.column(name, f"{base}/{segment}", count))
                    break
        return replace(
            bare,
            scale=chunk_multiple(level.root, level.meta.chunk_shape, bare.rank),
            target_scale=chunk_multiple(level.root, target.chunk_shape, bare.rank),
            dtype=self._dtype(),
            columns=tuple(columns),
        )

    def _listed(self) -> list[tuple[Chunk, Offsets]]:
        return [
            (chunk, offsets)
            for offsets, name in self._segments.items()
            for chunk in self._folder.cells(f"{self._path}/{name}").occupied
        ]

    def _cell(self, chunk: Chunk, offsets: Offsets, columns: Sequence[Column]) -> LinkCell:
        tail = f"{signed(self.declared.delta)}/{links.segment(offsets)}"
        cell = self.rows(f"links/{tail}", chunk, offsets)
        for column in columns:
            path = f"link_attributes/{column.name}/{tail}"
            cell.attributes[column.name] = self._values(path, column, cell)
        return cell


class BlobLinks(StoredLinks):
    """Generation 0.7: a blob per chunk, and one for all links across chunks, held in memory."""

    def _attribute_paths(self, name: str) -> tuple[str, str]:
        tail = f"link_attributes/{name}/{signed(self.declared.delta)}"
        return tail, f"cross_chunk_{tail}"

    def _describe(self) -> LinkFamily:
        folder, columns = self._folder, []
        names = [*folder.names("link_attributes"), *folder.names("cross_chunk_link_attributes")]
        for name in dict.fromkeys(names):
            within, across = self._attribute_paths(name)
            if (block := folder.block(across)) is not None:
                with folder.at(across):
                    column = arrays.parse_column(name, block)
                    columns.append(replace(column, shape=block.integers("shape", least=0)[1:]))
            elif folder.find_cells(within) is not None:
                count = partial(self._count, self._path, self.declared.within)
                columns.append(folder.column(name, within, count))
        return replace(self.declared, columns=tuple(columns))

    @cached_property
    def _crossing(self) -> dict[tuple[Chunk, Offsets], LinkCell]:
        folder, family = self._folder, self.family
        path = f"cross_chunk_{self._path}"
        block = folder.block(path)
        with folder.at(path):
            if block is None or (
                folder.node(f"{path}/data") is None and not block.raw.get("num_links")
            ):
                return {}
            shape = (family.width, family.rank + 1)
            table = arrays.as_rows(folder.blob(f"{path}/data"), np.dtype(np.int64), shape)
            if len(table) != block.integer("num_links", len(table)):
                raise StoreError(f"there are {len(table)} links, not {block.raw['num_links']}")
            if (table[:, :, -1] < 0).any():
                raise StoreError("a link has a negative row number")
        values = {}
        for column in family.columns:
            path = self._attribute_paths(column.name)[1]
            if folder.node(path) is None:  # zarr-vectors 0.2.0 drops them.
                values[column.name] = _absent(column, len(table))
                continue
            with folder.at(path):
                rows = arrays.as_rows(folder.blob(f"{path}/data"), column.dtype, column.shape)
                if len(rows) != len(table):
                    raise StoreError(f"there are {len(rows)} rows for {len(table)} links")
            values[column.name] = rows
        slots = np.arange(len(table) * family.width).reshape(-1, family.width)
        ends = table[:, :, :-1].reshape(-1, family.rank)
        cells = links.file_links(family, LinkRecords(ends, slots, table[:, :, -1], values))
        return {(cell.chunk, cell.offsets): cell for cell in cells}

    def _listed(self) -> list[tuple[Chunk, Offsets]]:
        cells = self._folder.find_cells(self._path)
        within = [(chunk, self.declared.within) for chunk in cells.occupied] if cells else []
        return [*within, *self._crossing]

    def _cell(self, chunk: Chunk, offsets: Offsets, columns: Sequence[Column]) -> LinkCell:
        parts = []
        cells = self._folder.find_cells(self._path)
        if offsets == self.declared.within and (
            self.is_embedded or (cells and chunk in cells.occupied)
        ):
            parts.append(cell := self.rows(self._path, chunk, offsets))
            for column in columns:
                path = self._attribute_paths(column.name)[0]
                cell.attributes[column.name] = self._values(path, column, cell)
        # Nothing keeps a writer from putting a link within one chunk among those across chunks.
        if (cell_across := self._crossing.get((chunk, offsets))) is not None:
            parts.append(cell_across)
        return LinkCell(
            chunk,
            offsets,
            _joined([part.rows for part in parts]),
            parts[-1].perm,
            {c.name: _joined([part.attributes[c.name] for part in parts]) for c in columns},
        )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _absent(column: Column, count: int) -> np.ndarray:
    fill = arrays.absent_value(column.dtype) if column.missing is None else column.missing
    return np.full((count, *column.shape), fill, column.dtype)

"""Write links: cells from parallel tasks, then the family's nodes from the tasks' receipts.

A receipt has a row per cell: the chunk of each endpoint, then the number of links. Generation 0.7
keeps all links across chunks in one blob, so tasks leave pieces that `finish` joins.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from zvnumba.errors import StoreError
from zvnumba.format import arrays, fragments, links
from zvnumba.format.arrays import CellArray
from zvnumba.format.links import LinkCell, LinkFamily, LinkRecords, Offsets, signed
from zvnumba.format.metadata import CONTENTS, OWN_KEY, chunk_key
from zvnumba.format.ragged import as_bytes
from zvnumba.format.schema import LINKED_GEOMETRIES, Chunk, Column
from zvnumba.store.backends import overlap
from zvnumba.store.write.cell_writer import CellBatch, CellWriter
from zvnumba.store.write.sinks import write_long_blob
from zvnumba.store.zarr_v3 import nodes

Counts = dict[Offsets, dict[Chunk, int]]


def _arrays(writer: CellWriter, family: LinkFamily, offsets: Offsets) -> list[CellArray]:
    """Return the array of the links at `offsets`, then those of their attributes."""
    found = [family.array(offsets), *(family.attribute_array(c, offsets) for c in family.columns)]
    if not writer.has_blobs:
        return found
    later = ("offsets", "has_perm")
    found[0].block.update(_traits(family))
    return [
        replace(
            array,
            path=array.path.rpartition("/")[0],
            block={key: value for key, value in array.block.items() if key not in later},
        )
        for array in found
    ]


def _traits(family: LinkFamily) -> dict[str, Any]:
    """Return the keys that only an unusual family needs."""
    traits = {"directed": family.directed and not family.delta, "element": family.element}
    return {key: value for key, value in traits.items() if value}


def _crossing_paths(family: LinkFamily) -> list[str]:
    """Return the 0.7 groups of the links across chunks, then those of their attributes."""
    delta = signed(family.delta)
    named = (f"cross_chunk_link_attributes/{column.name}/{delta}" for column in family.columns)
    return [f"cross_chunk_links/{delta}", *named]


def _piece(writer: CellWriter, path: str, chunk: Chunk, offsets: Offsets) -> str:
    return writer.key(f"{path}/.pieces/{chunk_key(chunk)}/{links.segment(offsets)}")


def put(out: CellBatch, family: LinkFamily, records: LinkRecords) -> np.ndarray:
    cells = links.file_links(family, records)
    receipt = np.empty((len(cells), family.width * family.rank + 1), np.int64)
    for row, cell in zip(receipt, cells, strict=True):
        row[:-1], row[-1] = np.ravel(family.endpoints(cell.chunk, cell.offsets)), len(cell.rows)
        values = [np.ascontiguousarray(cell.attributes[c.name], c.dtype) for c in family.columns]
        if out.writer.has_blobs and cell.offsets != family.within:
            _put_piece(out, family, cell, values)
            continue
        own, *others = _arrays(out.writer, family, cell.offsets)
        flat = family.is_flat(cell.offsets)
        if not (flat and family.embedded):
            out.put(own, cell.chunk, links.encode(cell, own.dtype, flat))
            if flat:
                whole = fragments.encode_ranges(np.array([0, len(cell.rows)]))
                out.put(arrays.link_fragments(), cell.chunk, whole)
        for array, rows in zip(others, values, strict=True):
            out.put(array, cell.chunk, rows)
    return receipt


def _put_piece(
    out: CellBatch, family: LinkFamily, cell: LinkCell, values: list[np.ndarray]
) -> None:
    given = links.unfile(replace(family, columns=()), [cell])
    table = np.concatenate([given.chunks[given.slots], given.rows[:, :, None]], axis=2)
    for path, data in zip(_crossing_paths(family), (table, *values), strict=True):
        out.writes.put(_piece(out.writer, path, cell.chunk, cell.offsets), as_bytes(data))


def finish(writer: CellWriter, family: LinkFamily, receipts: Iterable[np.ndarray]) -> int:
    counts: Counts = {}
    for receipt in receipts:
        for row in np.reshape(receipt, (-1, family.width * family.rank + 1)):
            ends = row[:-1].reshape(family.width, -1).tolist()
            cells = counts.setdefault(family.offsets(ends), {})
            if tuple(ends[0]) in cells:
                raise ValueError(f"the links between the chunks {ends} were put twice")
            cells[tuple(ends[0])] = int(row[-1])
    total = sum(sum(cells.values()) for cells in counts.values())
    expected = family.delta == 0 and writer.root.geometry in LINKED_GEOMETRIES
    if expected or (family.delta and writer.has_blobs):
        counts.setdefault(family.within, {})
    writer.finish_arrays(_filled_arrays(writer, family, counts))
    if writer.has_blobs:
        _join_pieces(writer, family, counts)
    elif counts:
        _write_families(writer, family, counts, total)
    if family.within in counts or (counts and not writer.has_blobs):
        paths = [array.path for array in _arrays(writer, family, family.within)]
        _write_containers(writer, paths, 1 if writer.has_blobs else 2)
    return total


def _filled_arrays(
    writer: CellWriter, family: LinkFamily, counts: Counts
) -> Iterator[tuple[CellArray, Iterable[Chunk]]]:
    """Yield each array of cells that the family has, with the chunks that have a cell in it."""
    for offsets, cells in counts.items():
        if offsets == family.within or not writer.has_blobs:
            own, *others = _arrays(writer, family, offsets)
            filled = () if family.embedded and family.is_flat(offsets) else cells
            yield own, filled
            if family.is_flat(offsets):
                yield arrays.link_fragments(), filled
            for array in others:
                yield array, cells


def _write_containers(writer: CellWriter, paths: list[str], below: int) -> None:
    """Write the plain groups on the way to each of `paths`, short of its last `below` parts."""
    routes = [path.split("/")[:-below] for path in paths]
    groups = {"/".join(route[: depth + 1]) for route in routes for depth in range(len(route))}
    writer.write_groups(dict.fromkeys(sorted(groups)))


def _write_families(writer: CellWriter, family: LinkFamily, counts: Counts, total: int) -> None:
    delta = signed(family.delta)
    # Faces inside Draco streams have attributes too, so one count would not fit both families.
    shared = {"level_delta": family.delta} | ({} if family.embedded else {"num_links": total})
    groups = {}
    for column in family.columns:
        block: dict[str, Any] = {"zv_array": "link_attribute_family", "name": column.name, **shared}
        groups[f"link_attributes/{column.name}/{delta}"] = block
    stored = total
    if family.embedded:
        stored -= sum(counts.get(family.within, {}).values())
    contents = {
        "links": sorted(map(links.segment, counts)),
        "link_attributes": [column.name for column in family.columns],
    }
    block = {
        "zv_array": "links_family",
        "level_delta": family.delta,
        "link_width": family.width,
        "directed": family.directed,
        "store": "canonical",
        "sid_ndim": family.rank,
        "num_links": stored,
        "num_physical_records": stored,
        OWN_KEY: {CONTENTS: contents},
    }
    writer.write_groups(groups | {f"links/{delta}": block | _traits(family)})


def _join_pieces(writer: CellWriter, family: LinkFamily, counts: Counts) -> None:
    crossing = {offsets: cells for offsets, cells in counts.items() if offsets != family.within}
    order = sorted((chunk, offsets) for offsets, cells in crossing.items() for chunk in cells)
    total = sum(sum(cells.values()) for cells in crossing.values())
    if not total:
        return

    def read(key: str) -> bytes:
        if (data := writer.backend.get(key)) is None:
            raise StoreError(f"{nodes.place(writer.backend, key)} has vanished")
        return data

    def pieces(path: str, row_bytes: int) -> Iterator[bytes]:
        sizes = {
            _piece(writer, path, chunk, offsets): crossing[offsets][chunk] * row_bytes
            for chunk, offsets in order
        }
        return overlap.in_order(writer.backend, read, sizes, sizes.__getitem__)

    shared = {"level_delta": family.delta, "num_links": total}
    head = {"zv_array": "cross_chunk_links", "link_width": family.width, "sid_ndim": family.rank}
    head |= _traits(family)
    # Each endpoint is an int64 row: its chunk, then its place there.
    link_rows = Column("links", np.dtype(np.int64), (family.width, family.rank + 1))
    blobs = [(head, link_rows)]
    for column in family.columns:
        block = arrays.column_block("cross_chunk_link_attribute", column)
        blobs.append((block | {"shape": [total, *column.shape]}, column))
    for path, (block, column) in zip(_crossing_paths(family), blobs, strict=True):
        # The group follows the blob, and the pieces go last: a repeated call finds one of them.
        if writer.node(path) is None:
            key = writer.key(f"{path}/data")
            size, typesize = total * column.row_bytes, column.dtype.itemsize
            parts = pieces(path, column.row_bytes)
            write_long_blob(writer.backend, key, parts, size, writer.encoding, typesize)
        writer.write_group(path, block | shared)
        writer.backend.delete(writer.key(f"{path}/.pieces"))
        # The validator of zarr-vectors 0.2.0 fails on faces if it finds this group.
        if writer.root.geometry != "mesh" or block is not head:
            _write_containers(writer, [path], 1)

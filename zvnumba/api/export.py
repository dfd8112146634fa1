"""Write a level of a store, or a part of it, as a file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from zvnumba.api.handle import StoreLike, open_reader
from zvnumba.api.keywords import READING, documented
from zvnumba.export.dispatch import find_exporter
from zvnumba.export.output import new_file
from zvnumba.export.request import ExportRequest
from zvnumba.query.boxes import Corners
from zvnumba.query.geojson import PolygonLike
from zvnumba.query.objects import Groups
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.points import select
from zvnumba.query.regions import Near
from zvnumba.query.selection import choose_columns, offset_notes


@dataclass(frozen=True)
class ExportResult:
    """What was written. `notes` name whatever the file type could not hold."""

    path: str
    level: int
    vertex_count: int
    notes: tuple[str, ...]


@documented(READING)
def export(
    store: StoreLike,
    path: str | os.PathLike[str],
    *,
    level: int = 0,
    bbox: Corners | None = None,
    polygon: PolygonLike | None = None,
    near: Near | None = None,
    where: str | None = None,
    attributes: Sequence[str] | None = None,
    object_ids: ObjectIds | None = None,
    groups: Groups | None = None,
    whole: bool = False,
    plain_text: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> ExportResult:
    """Write the file type that the suffix of `path` names; the file appears only once complete.

    The types are LAS, LAZ, PLY, Parquet, CSV, TRK, TCK, TRX, SWC and OBJ.
    """
    reader = open_reader(store, storage_options)
    opened = reader.level(level)
    write = find_exporter(os.fspath(path), reader.root.geometry)
    names = [column.name for column in choose_columns(opened.schema.columns, attributes)]
    notes = offset_notes(reader.root)
    with new_file(path, overwrite, storage_options) as temporary:
        selection = select(opened, bbox, polygon, near, where, object_ids, groups, whole)
        chosen = None if attributes is None else names
        count = write(ExportRequest(reader, selection, chosen, temporary, notes.append, plain_text))
    return ExportResult(os.fspath(path), level, int(count), tuple(notes))

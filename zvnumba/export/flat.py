"""A store's vertices as a table of scalar columns, named so that the table readers regroup them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from zvnumba.export.request import ExportRequest
from zvnumba.format.schema import LINKED_GEOMETRIES, PATH_GEOMETRIES, Column
from zvnumba.inputs.names import distinct, original_name
from zvnumba.inputs.tables.values import encode
from zvnumba.model import Batch
from zvnumba.query.fields import OBJECT_ID, axis_columns, channel_columns, channels


class Flat:
    """`columns` are the positions, the attributes, then the object's id and attributes."""

    def __init__(self, request: ExportRequest) -> None:
        self.request, schema = request, request.schema
        names = [original_name(schema, column.name) for column in schema.columns]
        rest = [
            flat
            for column, name in zip(schema.columns, names, strict=True)
            for flat in channel_columns(column, name, names)
        ]
        self._of_objects: list[np.ndarray] = []
        if schema.has_objects:
            rest.append(Column(OBJECT_ID, np.dtype("<i8"), label=True))
        if schema.has_objects and self.request.attributes is None:
            objects = self.request.objects()
            self._ids = objects.ids
            for name, values in objects.attributes.items():
                column, stored = encode(name, values)
                rest += channel_columns(column, name, [flat.name for flat in rest])
                self._of_objects.append(stored)
        self.axes = axis_columns(schema.axes, (flat.name for flat in rest))
        if self.axes[0] != schema.axes[0].name:
            self.request.note(
                f"An attribute has an axis's name, so positions are {', '.join(self.axes)}."
            )
        columns = [*(Column(name, schema.dtype) for name in self.axes), *rest]
        titles = distinct([column.name for column in columns], fold=str)
        self.columns = [replace(c, name=title) for c, title in zip(columns, titles, strict=True)]

    def arrays(self, batch: Batch) -> list[np.ndarray]:
        """Return the values of each column."""
        schema = self.request.schema
        arrays = [batch.positions, *(batch.attributes[column.name] for column in schema.columns)]
        if schema.has_objects and batch.object_ids is not None:
            arrays.append(batch.object_ids)
            if self._of_objects:
                rows = np.searchsorted(self._ids, batch.object_ids).clip(max=len(self._ids) - 1)
                arrays += [values[rows] for values in self._of_objects]
        return [channel for array in arrays for channel in channels(array)]

    def blocks(self) -> Iterator[list[np.ndarray]]:
        """Yield all rows; the vertices of a path follow each other in order."""
        request, geometry = self.request, self.request.schema.geometry
        if geometry in LINKED_GEOMETRIES:
            request.note(f"A table holds only the vertices of a {geometry}, not its links.")
        if geometry not in PATH_GEOMETRIES:
            yield from map(self.arrays, request.batches())
            return
        for paths in request.paths():
            ids = np.repeat(paths.object_ids, np.diff(paths.offsets))
            yield self.arrays(Batch(paths.positions, paths.attributes, ids))


def absent(column: Column, values: np.ndarray) -> np.ndarray | None:
    """Return which values are absent, if the column marks any."""
    if column.categories is not None:
        return (values < 0) | (values >= len(column.categories)) | (values == column.missing)
    return None if column.missing is None else values == column.missing

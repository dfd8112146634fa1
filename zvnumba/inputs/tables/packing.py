"""Turn a table's stored records into the engine's, touching as few bytes as may be.

Neighbouring columns that need no conversion move as one. If that covers a whole record, as for
most binary PLY files and parsed text, the file is read straight into place.
"""

from collections.abc import Sequence

import numpy as np

from zvnumba.inputs.source import Field, RecordLayout
from zvnumba.inputs.tables.records import Place, RecordPart, strided
from zvnumba.inputs.tables.values import Encoder

Target = tuple[Encoder, tuple[str, ...]]
"""A stored column, and the table's columns that fill it: one, or one for each channel."""


class Packer:
    """Packs the positions, which are the first of `targets`, and then the attributes."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self._slots: dict[str, tuple[Encoder, np.dtype, int]] = {}
        """For each column of the table, its encoder, and its type and offset in a record."""
        fields, size = [], 0
        for encoder, names in targets:
            column = encoder.column
            fields.append((column.name, Field(size)))
            dtype = np.dtype((column.dtype, column.shape if len(names) == 1 else ()))
            for name in names:
                self._slots[name] = encoder, dtype, size
                size += dtype.itemsize
        columns = tuple(encoder.column for encoder, _ in targets)
        self.layout = RecordLayout(size, (), (), dict(fields[1:]), columns)

    def pack(self, part: RecordPart, start: int, stop: int, out: np.ndarray) -> None:
        """Fill the uint8 array `out` with the records of the part's rows `[start, stop)`."""
        size = self.layout.size
        places, moved = self._plan(part)
        if len(places) == len(moved) == 1:
            ((_, first, stride),) = places.values()
            if stride == size:
                part.load(out, first + start * stride)
                return
        for views in part.views(start, stop, places):
            for name, view in views.items():
                (encoder, dtype, offset), rows = self._slots[name], len(view)
                if name in moved:
                    strided(out, rows, Place(view.dtype, offset, size))[...] = view
                else:
                    values = part.values(name, view)
                    target = strided(out, rows, Place(dtype, offset, size))
                    encoder.fill(target.reshape(values.shape), values)
            out = out[rows * size :]

    def _plan(self, part: RecordPart) -> tuple[dict[str, Place], dict[str, Place]]:
        """Return what to read, and the runs of bytes that just move, by their first column."""
        converted: dict[str, Place] = {}
        moved: dict[str, Place] = {}
        run = None
        for name, (encoder, dtype, _) in self._slots.items():
            place = part.places[name]
            if place.dtype != dtype or encoder.column.categories is not None:
                converted[name], run = place, None
                continue
            if run is None or moved[run].end(1) != place.first:
                run, moved[name] = name, place
            length = place.end(1) - moved[run].first
            moved[run] = moved[run]._replace(dtype=np.dtype(f"V{length}"))
        return converted | moved, moved

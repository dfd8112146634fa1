"""Plain models of what a box returns, and a record of what a read touches."""

import numpy as np

from zvnumba.store.backends.local import LocalBackend


def in_box(positions, box):
    if box is None:
        return np.ones(positions.shape[:-1], bool)
    wide = positions.astype("f8")
    return ((wide >= box[0]) & (wide < box[1])).all(axis=-1)


def runs_inside(ids, inside):
    """Return the lists of consecutive rows that are inside and of one object."""
    runs = []
    for row in np.flatnonzero(inside).tolist():
        if runs and runs[-1][-1] == row - 1 and ids[row] == ids[row - 1]:
            runs[-1].append(row)
        else:
            runs.append([row])
    return runs


class Watched(LocalBackend):
    """A folder that counts the bytes read of each key."""

    def __init__(self, path):
        super().__init__(path)
        self.reads = []

    def get(self, key, start=0, length=None):
        data = super().get(key, start, length)
        self.reads.append((key, len(data or b"")))
        return data

    def read_into(self, key, start, out):
        self.reads.append((key, count := super().read_into(key, start, out)))
        return count

    def cells(self, array):
        return {key for key, _ in self.reads if key.startswith(f"{array}/c/")}

    def bytes_of(self, array):
        return sum(count for key, count in self.reads if key.startswith(f"{array}/c/"))

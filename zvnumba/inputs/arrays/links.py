"""Checks that edges, parents and faces are sound, shared by files and arrays.

Each takes `where`, which words the place of a row in the user's terms ("cell.swc, line 12").
"""

from collections.abc import Callable

import numpy as np

from zvkernels.shapes import first_in_cycle
from zvnumba.errors import InputError
from zvnumba.inputs.arrays.objects import Attributes, checked_attributes, first_repeat
from zvnumba.inputs.tables.values import encode
from zvnumba.model import Links

Where = Callable[[int], str]


def out_of_range(place: str, what: str, index: int, count: int, base: int = 0) -> InputError:
    """Return the error for an `index` from 0; its message counts from `base`, as the input does."""
    valid = f"the valid ones are {base} to {count - 1 + base}" if count else "there are none"
    return InputError(f"{place}: {what} index {index + base} is out of range; {valid}.")


def check_range(indices: np.ndarray, count: int, where: Where, what: str = "vertex") -> None:
    """Refuse an index outside `[0, count)`."""
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        place = np.unravel_index(((indices < 0) | (indices >= count)).argmax(), indices.shape)
        raise out_of_range(where(int(place[0])), what, int(indices[place]), count)


class IdIndex:
    """Finds the row of a node from its id, which may be a number or text."""

    def __init__(self, ids: np.ndarray, where: Where) -> None:
        self._order = np.argsort(ids, kind="stable")
        self._sorted = ids[self._order]
        if repeat := first_repeat(ids, self._order):
            earlier, later = repeat
            raise InputError(
                f"{where(later)}: id {ids[later].item()!r} is repeated; "
                f"it is first used at {where(earlier)}."
            )

    def rows(self, wanted: np.ndarray, where: Where, role: str) -> np.ndarray:
        """Return the row of each id in `wanted`, refusing one that no node has."""
        places = np.searchsorted(self._sorted, wanted)
        found = places < len(self._sorted)
        found[found] = self._sorted[places[found]] == wanted[found]
        if not found.all():
            row = int(found.argmin())
            raise InputError(f"{where(row)}: {role} {wanted[row].item()!r} is the id of no node.")
        return self._order[places]


def parent_links(parents: np.ndarray, where: Where) -> np.ndarray:
    """Return (child, parent) rows for int64 `parents`, in which -1 marks a root."""
    check_range(np.where(parents == -1, 0, parents), len(parents), where, what="parent")
    row = first_in_cycle(np.ascontiguousarray(parents))
    if row >= 0:
        raise InputError(
            f"{where(row)}: this node is its own {'parent' if parents[row] == row else 'ancestor'}"
            ", but a skeleton has no cycle."
        )
    children = np.flatnonzero(parents >= 0)
    return np.column_stack([children, parents[children]])


def triangulate(sizes: np.ndarray, where: Where) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """Fan polygons of `sizes` corners, laid end to end, into triangles of the same winding.

    Returns what selects the triangles' corners, three after three, and each triangle's polygon.
    """
    if len(sizes) and sizes.min() < 3:
        row = int((sizes < 3).argmax())
        raise InputError(f"{where(row)}: a face needs at least 3 vertices, not {sizes[row]}.")
    if (sizes == 3).all():
        return slice(None), slice(None)
    polygons = np.repeat(np.arange(len(sizes)), sizes - 2)
    # Each earlier polygon has two more corners than triangles.
    second = np.arange(len(polygons)) + 2 * polygons + 1
    first = (np.cumsum(sizes) - sizes)[polygons]
    return np.column_stack([first, second, second + 1]).ravel(), polygons


def links_from(rows: np.ndarray, attributes: Attributes | None, kind: str, name: str) -> Links:
    """Return links with checked attributes, a row for each `kind`; text becomes codes."""
    values, columns = checked_attributes(attributes, len(rows), kind, name), {}
    for key in values:
        columns[key], values[key] = encode(key, values[key])
    return Links(rows, values, columns)

"""What the exporters of 3-D shapes share: three axes, a word on what is lost, and rows of text."""

from collections.abc import Iterable, Iterator

import numpy as np

from zvnumba.errors import OptionError
from zvnumba.export.request import ExportRequest
from zvnumba.inputs.finding import listing

Piece = bytes | np.ndarray

_BLOCK_ROWS = 1 << 15


def check_axes(request: ExportRequest) -> None:
    """Refuse a store with more than three axes."""
    schema, suffix = request.schema, request.path.suffix
    if schema.ndim > 3:
        raise OptionError(
            f"A {suffix} file has 3 axes, but this store has {schema.ndim}. "
            "Export it as .parquet or .csv."
        )
    if schema.ndim < 3:
        request.note(f"The store has {schema.ndim} axes, so z is written as 0.")


def in_three_axes(positions: np.ndarray) -> np.ndarray:
    missing = 3 - positions.shape[1]
    return np.pad(positions, [(0, 0), (0, missing)]) if missing else positions


def note_left_out(request: ExportRequest, names: Iterable[str]) -> None:
    if left := list(names):
        request.note(f"Left out, as {request.path.suffix} cannot hold it: {listing(left, 20)}.")


def spaced(values: np.ndarray) -> list[Piece]:
    """Return the columns of `values` as pieces of a row, a space before each."""
    return [piece for column in values.T for piece in (b" ", column)]


def text_rows(*pieces: Piece) -> Iterator[bytes]:
    """Yield rows made of `pieces`: bytes as they are, and from each array the row's own value.

    Numbers get the fewest digits that read back to the same value in their dtype.
    """
    count = min(len(piece) for piece in pieces if isinstance(piece, np.ndarray))
    for start in range(0, count, _BLOCK_ROWS):
        rows = min(_BLOCK_ROWS, count - start)
        parts = []
        for piece in pieces:
            part = np.array([piece]) if isinstance(piece, bytes) else piece[start : start + rows]
            letters = part.astype(np.bytes_).view(np.uint8).reshape(len(part), -1)
            parts.append(np.broadcast_to(letters, (rows, letters.shape[1])))
        yield np.concatenate(parts, axis=1).tobytes().replace(b"\0", b"")

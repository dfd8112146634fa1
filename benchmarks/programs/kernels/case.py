"""One timed call of a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Case:
    """`result(returned, *arguments)` picks what must equal `twin()`; by default, what is returned.

    `moved` is the bytes read and written, where that is not the size of all the arrays.
    """

    kernel: Any
    arguments: tuple[Any, ...]
    twin: Callable[[], Any] | None = None
    result: Callable[..., Any] = lambda returned, *_: returned
    moved: int = 0


def last_argument(_: Any, *arguments: Any) -> Any:
    return arguments[-1]


def offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def expand(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the ranges `[start, start + count)` end to end."""
    return np.repeat(starts - offsets(counts)[:-1], counts) + np.arange(counts.sum())

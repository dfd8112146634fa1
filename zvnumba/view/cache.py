"""Remember recent results up to a size, so that memory stays constant however long one flies."""

import threading
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np
from cachetools import LRUCache, cached

Result = TypeVar("Result")

_OBJECT_BYTES = 128
"""About what Python takes for any small object."""


def remembering(function: Callable[..., Result], most_bytes: int) -> Callable[..., Result]:
    """Wrap a function of hashable arguments. Threads that ask for one result compute it once."""
    results: LRUCache[Any, Result] = LRUCache(most_bytes, getsizeof=_bytes_in)
    return cached(results, condition=threading.Condition())(function)


def _bytes_in(value: Any) -> int:
    """Estimate the memory of arrays, and of dataclasses, lists and dictionaries of them."""
    if isinstance(value, np.ndarray):
        return _OBJECT_BYTES + value.nbytes
    parts = []
    if is_dataclass(value):
        parts = [getattr(value, field.name) for field in fields(value)]
    elif isinstance(value, dict):
        parts = list(value.values())
    elif isinstance(value, list):
        parts = value
    return _OBJECT_BYTES + sum(map(_bytes_in, parts))

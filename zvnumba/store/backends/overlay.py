"""A store as it will be once the files that a job has staged are moved into it."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO, NoReturn

import numpy as np

from zvnumba.errors import UnsupportedError
from zvnumba.store.backends.backend import Backend, Bytes


class Overlay(Backend):
    """Reads the keys `staged` from `upper`, and all others from `lower`. It cannot be written."""

    def __init__(self, upper: Backend, lower: Backend, staged: Iterable[str]) -> None:
        self._upper, self._lower, self._staged = upper, lower, frozenset(staged)
        self.url, self.is_local = lower.url, lower.is_local

    def get(self, key: str, start: int = 0, length: int | None = None) -> bytes | None:
        return self._holder(key).get(key, start, length)

    def read_into(self, key: str, start: int, out: np.ndarray) -> int:
        return self._holder(key).read_into(key, start, out)

    def open(self, key: str) -> BinaryIO:
        return self._holder(key).open(key)

    def size(self, key: str) -> int | None:
        return self._holder(key).size(key)

    def stamp(self, key: str) -> str | None:
        return self._holder(key).stamp(key)

    def children(self, prefix: str = "") -> list[str]:
        return sorted({*self._upper.children(prefix), *self._lower.children(prefix)})

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        yield from (dict(self._lower.walk(prefix)) | dict(self._upper.walk(prefix))).items()

    def parent(self) -> tuple[Backend, str]:
        self._refuse()

    def child(self, prefix: str) -> Backend:
        self._refuse()

    def put(self, key: str, data: Bytes, *, atomic: bool = True) -> None:
        self._refuse()

    def put_parts(self, key: str, parts: Iterable[Bytes]) -> None:
        self._refuse()

    def delete(self, prefix: str = "") -> None:
        self._refuse()

    def move(self, source: str, target: str) -> None:
        self._refuse()

    def _holder(self, key: str) -> Backend:
        return self._upper if key in self._staged else self._lower

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(f"{self.url}: its staged files can only be read, by their keys.")

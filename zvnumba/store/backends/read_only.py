"""What the views of a store have in common: they pass reads on, and refuse writes."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import BinaryIO, NoReturn

import numpy as np

from zvnumba.errors import UnsupportedError
from zvnumba.store.backends.backend import Backend, Bytes


class ReadOnly(Backend):
    @abstractmethod
    def _holder(self, key: str) -> Backend:
        """Return the backend from which `key` is read."""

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

    def _refuse(self) -> NoReturn:
        raise UnsupportedError(f"{self.url}: this view of it can only be read, by its keys.")

"""A store as it will be once the files that a job has staged are moved into it."""

from collections.abc import Iterable, Iterator

from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.read_only import ReadOnly


class Overlay(ReadOnly):
    """Reads the keys `staged` from `upper`, and all others from `lower`."""

    def __init__(self, upper: Backend, lower: Backend, staged: Iterable[str]) -> None:
        self._upper, self._lower, self._staged = upper, lower, frozenset(staged)
        self.url, self.is_local = lower.url, lower.is_local

    def children(self, prefix: str = "") -> list[str]:
        return sorted({*self._upper.children(prefix), *self._lower.children(prefix)})

    def walk(self, prefix: str = "") -> Iterator[tuple[str, int]]:
        yield from (dict(self._lower.walk(prefix)) | dict(self._upper.walk(prefix))).items()

    def _holder(self, key: str) -> Backend:
        return self._upper if key in self._staged else self._lower

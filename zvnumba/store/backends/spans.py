"""Fetch many byte ranges at once: neighbours in one request, and the requests side by side."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend

_GAP_BYTES = 1 << 15
"""Fetching this much in vain costs less than another request."""
_REQUEST_BYTES = 1 << 22
"""Beyond this, two requests side by side are faster than one."""


class Span(NamedTuple):
    """The bytes `[start, stop)` of the value `key`. Without `stop` it is the whole value."""

    key: str
    start: int
    stop: int | None


def merge(spans: Iterable[Span]) -> list[Span]:
    """Return ascending spans, each of `spans` lying wholly within one of them."""
    merged: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.key, span.start, span.stop is not None)):
        last = merged[-1] if merged else None
        if last is None or last.key != span.key:
            merged.append(span)
        elif last.stop is None or span.stop is None or span.stop <= last.stop:
            continue
        elif span.start <= last.stop + _GAP_BYTES and span.stop - last.start <= _REQUEST_BYTES:
            merged[-1] = last._replace(stop=span.stop)
        else:
            merged.append(span)
    return merged


class Fetched:
    """The bytes of some spans, in memory."""

    def __init__(self, backend: Backend, spans: Iterable[Span]) -> None:
        def fetch(span: Span) -> bytes | None:
            length = None if span.stop is None else span.stop - span.start
            return backend.get(span.key, span.start, length)

        merged = merge(spans)
        self._starts = [(span.key, span.start) for span in merged]
        self._parts = overlap.gather(backend, fetch, merged)

    def get(self, span: Span) -> np.ndarray:
        """Return as much of `span`, from its start on, as was fetched and the value has."""
        place = bisect_right(self._starts, (span.key, span.start)) - 1
        if place < 0 or self._starts[place][0] != span.key:
            return np.empty(0, np.uint8)
        first = self._starts[place][1]
        stop = None if span.stop is None else span.stop - first
        return as_bytes(self._parts[place] or b"")[span.start - first : stop]

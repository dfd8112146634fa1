"""Know an input again by its content, wherever it lies, and list it among a store's sources.

A digest must be cheap, since every build takes one of each input and a nightly append takes them
all again. So a large input is known by its size and by windows spread over it.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from itertools import islice

import numpy as np

from zvnumba.errors import InputError
from zvnumba.format.sources import ListedSource
from zvnumba.inputs.finding import listing, split_name
from zvnumba.inputs.joining.twins import without_twins
from zvnumba.inputs.source import Context, File, Source

_WHOLE_BYTES, _WINDOW_BYTES, _FILE_WINDOWS = 1 << 17, 1 << 14, 8
_WHOLE_ROWS, _WINDOW_ROWS, _ROW_WINDOWS = 1 << 14, 1 << 10, 8
_DIGITS = 32
_REMOTE_REQUESTS = 32


def is_plain_points(part: Source) -> bool:
    return part.schema.geometry == "point_cloud" and not part.schema.has_objects


def list_sources(parts: Sequence[Source]) -> list[ListedSource]:
    """Return what a store of these `parts` lists. A store among them brings its own list."""
    _digest_files([part.file for part in parts if part.file])
    return [entry for part in parts for entry in part.sources or [_entry(part)]]


class KnownInputs:
    """Tells the inputs that a store lists from the new ones, and remembers the `passed_over`."""

    def __init__(self, listed: Sequence[ListedSource]) -> None:
        self._partitions: dict[str, set[str]] = {}
        for entry in listed:
            self._partitions.setdefault(entry.digest, set()).add(entry.partition)
        self._names = {entry.name for entry in listed}
        self.passed_over: list[str] = []

    def worth_opening(self, files: dict[str, File]) -> set[str]:
        """Return the names of the new `files`, and of known ones of which those may be twins."""
        _digest_files(list(files.values()))
        new = {name for name, file in files.items() if not self._has(file.digest, file.partition)}
        suffixes: dict[str, set[str]] = {}
        for _, stem, suffix in map(split_name, new):
            suffixes.setdefault(stem, set()).add(suffix)
        wanted = set(new)
        for name in (name for name in files if name not in new):
            _, stem, suffix = split_name(name)
            if suffixes.get(stem, set()) - {suffix}:
                wanted.add(name)
            else:
                self.passed_over.append(name)
        return wanted

    def new_among(self, parts: Sequence[Source], context: Context) -> list[Source]:
        """Return the `parts` that are neither listed nor another encoding of a file that is."""
        known = {id(part) for part in parts if self._lists(part)}
        single = without_twins(parts, context)
        kept = set(map(id, single))
        displaced = {_namesake(part) for part in parts if id(part) in known - kept}
        new = [p for p in single if id(p) not in known and _namesake(p) not in displaced]
        fresh = set(map(id, new))
        self.passed_over += [p.name for p in parts if id(p) in (known | kept) - fresh]
        if changed := [p.name for p in new if p.file and _short_name(p) in self._names]:
            context.note(
                f"The store has other points from a file of the same name, and keeps them: "
                f"{listing(changed)}."
            )
        return new

    def _lists(self, part: Source) -> bool:
        found = [self._has(entry.digest, entry.partition) for entry in list_sources([part])]
        if any(found) and not all(found):
            raise InputError(
                f"{part.name} shares some of its sources with the store, whose points would then "
                "be there twice. Append its other sources themselves."
            )
        return all(found)

    def _has(self, digest: str, partition: str) -> bool:
        """Equal files are different inputs only if their folders give them different columns."""
        known = self._partitions.get(digest)
        return known is not None and (not partition or "" in known or partition in known)


def _namesake(part: Source) -> tuple[str, int]:
    return split_name(part.name).stem, part.count


def _short_name(part: Source) -> str:
    return part.name[len(split_name(part.name).folder) :].rstrip("/")


def _entry(part: Source) -> ListedSource:
    ranges = {
        name: (float(own[0].low), float(own[0].high))
        for name, own in part.value_ranges.items()
        if own
    }
    digest, partition = (part.file.digest, part.file.partition) if part.file else (None, "")
    return ListedSource(
        _short_name(part), part.count, digest or _digest_rows(part), partition, ranges
    )


def _digest_files(files: Sequence[File]) -> None:
    """Give each of `files` its digest."""

    missing = [file for file in files if not file.digest]
    windows = [_windows(file.size, _WHOLE_BYTES, _WINDOW_BYTES, _FILE_WINDOWS) for file in missing]
    wanted = [(file, *window) for file, own in zip(missing, windows, strict=True) for window in own]
    is_local = all(file.backend.is_local for file in missing)
    with ThreadPoolExecutor(_REMOTE_REQUESTS) as pool:
        found = (map if is_local else pool.map)(_digest_window, wanted)
        for file, own in zip(missing, windows, strict=True):
            parts = b"".join(islice(found, len(own)))
            file.digest = sha256(str(file.size).encode() + parts).hexdigest()[:_DIGITS]


def _digest_window(window: tuple[File, int, int]) -> bytes:
    file, start, length = window
    return sha256(file.backend.get(file.key, start, length) or b"").digest()


def _digest_rows(part: Source) -> str:
    columns = sorted(part.schema.columns, key=lambda column: column.name)
    digest = sha256(ascii([part.count, [(c.name, c.categories) for c in columns]]).encode())
    for start, length in _windows(part.count, _WHOLE_ROWS, _WINDOW_ROWS, _ROW_WINDOWS):
        batch = part.read(start, start + length)
        arrays = [batch.positions, *(batch.attributes[name] for name in sorted(batch.attributes))]
        for values in arrays:
            digest.update(np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()[:_DIGITS]


def _windows(size: int, whole: int, length: int, count: int) -> list[tuple[int, int]]:
    """Return (start, length) of everything up to `whole`, else of `count` windows end to end."""
    if size <= whole:
        return [(0, size)]
    return [((size - length) * number // (count - 1), length) for number in range(count)]

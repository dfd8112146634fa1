"""Per-field checksums that ignore the order of points, with no code of zvnumba's.

Each value is hashed together with its point's position and the hashes are summed, so a value
that lands on the wrong point shows too. Scans are read by laspy, stores as plain files.
"""

import json
import os
import struct
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from math import prod
from pathlib import Path

import laspy
import numba
import numpy as np
from numcodecs import blosc

from benchmarks.programs import CORES, scans

_ROWS = 100_000
_CELL_PREFIX = 8
_SHARD_ENTRY = struct.Struct("<QQ")
_SHARD_CHECKSUM = 4


@numba.njit(nogil=True)
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return word ^ (word >> np.uint64(29))


@numba.njit(nogil=True)
def _hash_rows(words: np.ndarray, salts: np.ndarray, hashes: np.ndarray) -> np.uint64:
    total = np.uint64(0)
    for row in range(len(words)):
        value = salts[row]
        for channel in range(words.shape[1]):
            value = _mix(value + np.uint64(words[row, channel]))
        hashes[row] = value
        total += value
    return total


def _checksums(positions: np.ndarray, fields: Iterable[tuple[str, np.ndarray]]) -> Counter[str]:
    count = len(positions)
    salts, unused = np.zeros(count, np.uint64), np.empty(count, np.uint64)

    def words(values: np.ndarray) -> np.ndarray:
        return np.require(values, requirements="CW").view(f"u{values.itemsize}").reshape(count, -1)

    sums = Counter(count=count, positions=int(_hash_rows(words(positions), salts, salts)))
    for name, values in fields:
        sums[name] = int(_hash_rows(words(values), salts, unused))
    return sums


def _total(parts: Iterable[Counter[str]]) -> dict[str, int]:
    total: Counter[str] = Counter()
    for part in parts:
        total.update(part)
    return {name: value % 2**64 for name, value in total.items()}


def of_scan(path: Path) -> Counter[str]:
    with laspy.open(path, laz_backend=laspy.LazBackend.Lazrs) as reader:
        blocks = reader.chunk_iterator(_ROWS)
        return Counter(
            _total(_checksums(scans.positions(b), scans.fields(b).items()) for b in blocks)
        )


def of_scans(target: Path, *paths: Path) -> None:
    with ProcessPoolExecutor(CORES) as pool:
        target.write_text(json.dumps(_total(pool.map(of_scan, paths))))


class _Cells:
    """An array of Blosc cells in format 0.9, with or without shards."""

    def __init__(self, folder: Path) -> None:
        node = json.loads((folder / "zarr.json").read_text())
        self.folder, self.attributes = folder, node["attributes"]
        self._origin = self.attributes.get("chunk_grid_origin", (0, 0, 0))
        self._is_sharded = node["codecs"][0]["name"] == "sharding_indexed"
        self._slots = node["chunk_grid"]["configuration"]["chunk_shape"]

    def read(self, key: str) -> np.ndarray:
        index = np.array(key.split("."), np.int64) - self._origin
        shard, slot = np.divmod(index, self._slots)
        with self.folder.joinpath("c", *map(str, shard)).open("rb") as file:
            length = -1
            if self._is_sharded:
                entries_after = prod(self._slots) - int(np.ravel_multi_index(slot, self._slots))
                file.seek(-entries_after * _SHARD_ENTRY.size - _SHARD_CHECKSUM, os.SEEK_END)
                offset, length = _SHARD_ENTRY.unpack(file.read(_SHARD_ENTRY.size))
                file.seek(offset)
            cell = blosc.decompress(file.read(length))
        return np.frombuffer(cell, self.attributes["dtype"], offset=_CELL_PREFIX)


def of_store(store: Path) -> dict[str, int]:
    """Return the checksums of level 0."""
    vertices = _Cells(store / "0/vertices")
    arrays = [_Cells(path) for path in (store / "0/vertex_attributes").iterdir() if path.is_dir()]

    def of_chunk(key: str) -> Counter[str]:
        fields = ((array.folder.name, array.read(key)) for array in arrays)
        return _checksums(vertices.read(key).reshape(-1, 3), fields)

    with ThreadPoolExecutor(CORES) as pool:
        return _total(pool.map(of_chunk, vertices.attributes["nonempty_chunks"]))

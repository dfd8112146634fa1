"""Per-field checksums that ignore the order of points, with no code of zvnumba's.

Each value is hashed together with its point's position and the hashes are summed, so a value
that lands on the wrong point shows too. Scans are read by laspy, stores as plain files.
"""

import json
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import laspy
import numba
import numpy as np
from numcodecs import blosc

from benchmarks.grid import attributes
from benchmarks.programs import CORES, scans

_ROWS = 100_000
_CELL_PREFIX = 8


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


def of_scans(target: Path, folder: Path) -> None:
    with ProcessPoolExecutor(CORES) as pool:
        target.write_text(json.dumps(_total(pool.map(of_scan, sorted(folder.glob("*.laz"))))))


def of_store(store: Path) -> dict[str, int]:
    """Return the checksums of level 0 of an unsharded Blosc store of format 0.9."""
    vertices = store / "0/vertices"
    arrays = [path for path in (store / "0/vertex_attributes").iterdir() if path.is_dir()]
    metadata = {array: attributes(array) for array in (vertices, *arrays)}

    def read(array: Path, key: str) -> np.ndarray:
        origin = metadata[array].get("chunk_grid_origin", (0, 0, 0))
        index = (str(int(a) - b) for a, b in zip(key.split("."), origin, strict=True))
        cell = blosc.decompress(array.joinpath("c", *index).read_bytes())
        return np.frombuffer(cell, metadata[array]["dtype"], offset=_CELL_PREFIX)

    def of_chunk(key: str) -> Counter[str]:
        fields = ((array.name, read(array, key)) for array in arrays)
        return _checksums(read(vertices, key).reshape(-1, 3), fields)

    with ThreadPoolExecutor(CORES) as pool:
        return _total(pool.map(of_chunk, metadata[vertices]["nonempty_chunks"]))

"""The least a lossless build must do: read, split into columns, compress and write.

Nothing is sorted or coarsened. The codec settings are zvnumba's defaults, buffers are reused and
the threads share nothing.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import laspy
import numpy as np
from laspy.point.dims import COMPOSED_FIELDS
from numcodecs import blosc

from benchmarks.programs import CORES
from benchmarks.programs.scans import COLOURS

_SLAB_ROWS = 1 << 19
_CACHED_ROWS = 1 << 15
_BLOCK_BYTES = 1 << 19


def run(source: Path, target: Path, lanes: int = CORES) -> None:
    with source.open("rb") as file:
        header = laspy.LasHeader.read_from(file)
    target.mkdir()
    blosc.use_threads = False
    with ThreadPoolExecutor(lanes) as pool:
        list(pool.map(lambda lane: _convert(source, header, lane, lanes, target), range(lanes)))


def _convert(source: Path, header: laspy.LasHeader, lane: int, lanes: int, target: Path) -> None:
    records = np.empty(_SLAB_ROWS, header.point_format.dtype())
    packed = COMPOSED_FIELDS[header.point_format.id]
    plain = [name for name in records.dtype.names if name not in (*"XYZ", *COLOURS, *packed)]
    columns = {name: np.empty(_SLAB_ROWS, records.dtype[name]) for name in plain}
    columns |= {bit.name: np.empty(_SLAB_ROWS, "u1") for bits in packed.values() for bit in bits}
    columns["vertices"] = np.empty((_SLAB_ROWS, 3))
    if "red" in records.dtype.names:
        columns["color"] = np.empty((_SLAB_ROWS, 3), "<u2")

    def split(rows: slice) -> None:
        block = records[rows]
        for axis, name in enumerate("XYZ"):
            scaled = block[name] * header.scales[axis]
            np.add(scaled, header.offsets[axis], out=columns["vertices"][rows, axis])
        for channel, name in enumerate(COLOURS if "color" in columns else ()):
            columns["color"][rows, channel] = block[name]
        for name in plain:
            columns[name][rows] = block[name]
        for name, bits in packed.items():
            byte = block[name].copy()
            for bit in bits:
                shift = (bit.mask & -bit.mask).bit_length() - 1
                np.right_shift(byte & bit.mask, shift, out=columns[bit.name][rows])

    with source.open("rb") as file:
        for first in range(lane * _SLAB_ROWS, header.point_count, lanes * _SLAB_ROWS):
            count = min(_SLAB_ROWS, header.point_count - first)
            file.seek(header.offset_to_point_data + first * records.itemsize)
            file.readinto(records[:count].view(np.uint8))
            for start in range(0, count, _CACHED_ROWS):
                split(slice(start, min(start + _CACHED_ROWS, count)))
            for name, values in columns.items():
                unit = 24 if name == "vertices" else values.itemsize
                cell = blosc.compress(values[:count], b"zstd", 1, blosc.SHUFFLE, _BLOCK_BYTES, unit)
                (target / f"{name}.{first}").write_bytes(cell)

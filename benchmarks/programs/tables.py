"""A scan's points as CSV, Parquet and PLY, and the standard reader of each."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

_PLY_TYPES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int"}
_PLY_TYPES |= {"u4": "uint", "f4": "float", "f8": "double"}


def convert(target: Path, scan: Path) -> None:
    import laspy

    from benchmarks.programs.scans import READ_POINTS

    with laspy.open(scan) as reader:
        names = list(reader.header.point_format.dimension_names)[3:]
        # Rounded to the scan's own resolution, as a program that exports text would.
        digits = max(0, int(np.ceil(-np.log10(reader.header.scales.min()))))
        blocks = (
            {axis: np.round(np.asarray(points[axis]), digits) for axis in "xyz"}
            | {name: np.ascontiguousarray(points[name]) for name in names}
            for points in reader.chunk_iterator(READ_POINTS)
        )
        if target.suffix == ".ply":
            _write_ply(target, blocks, reader.header.point_count)
        else:
            _write_with_arrow(target, blocks)


def _write_with_arrow(target: Path, blocks: Iterator[dict[str, np.ndarray]]) -> None:
    from pyarrow import csv, parquet, table

    first = table(next(blocks))
    kind = csv.CSVWriter if target.suffix == ".csv" else parquet.ParquetWriter
    with kind(str(target), first.schema) as writer:
        writer.write_table(first)
        for block in blocks:
            writer.write_table(table(block))


def _write_ply(target: Path, blocks: Iterator[dict[str, np.ndarray]], count: int) -> None:
    with target.open("wb") as file:
        for block in blocks:
            if file.tell() == 0:
                lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
                lines += [f"property {_PLY_TYPES[v.dtype.str[1:]]} {k}" for k, v in block.items()]
                file.write("\n".join([*lines, "end_header\n"]).encode())
            file.write(np.rec.fromarrays(list(block.values())).tobytes())


def parse(path: Path) -> dict[str, int]:
    """Load a file with pyarrow or plyfile."""
    if path.suffix == ".csv":
        from pyarrow.csv import read_csv

        return {"points": len(read_csv(path))}
    if path.suffix == ".parquet":
        from pyarrow.parquet import read_table

        return {"points": len(read_table(path))}
    from plyfile import PlyData

    # plyfile only maps a binary file; the copy is what reads it.
    return {"points": len(np.array(PlyData.read(path)["vertex"].data))}

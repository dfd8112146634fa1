"""A scan's points as CSV, Parquet and PLY, made-up transcripts, and the standard readers."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

_PLY_TYPES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int"}
_PLY_TYPES |= {"u4": "uint", "f4": "float", "f8": "double"}
_GENES = 5000
_FIELD_ROWS = 1_000_000
_FIELD_CELLS = 90
"""Along each side of a field of view."""
_CELL_MICRONS = 12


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


def make_transcripts(target: Path, count: int) -> None:
    """Write a table as a Xenium analyser does: field of view by field of view, text as strings.

    Genes follow a long-tailed distribution. A cell has about 100 transcripts, and a fifth of them
    belong to none.
    """
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1.5, _GENES)
    genes = pa.array([f"Gene{number}" for number in range(_GENES)])
    fields = -(-count // _FIELD_ROWS)
    across, side = int(np.ceil(np.sqrt(fields))), _FIELD_CELLS * _CELL_MICRONS
    writer = None
    for field in range(fields):
        rows = min(_FIELD_ROWS, count - field * _FIELD_ROWS)
        x, y = rng.uniform(0, side, (2, rows))
        letters = rng.integers(ord("a"), ord("q"), (_FIELD_CELLS**2, 8), np.uint8).view("S8")
        cells = pa.array(["UNASSIGNED", *(f"{name.decode()}-1" for name in letters.ravel())])
        owners = 1 + (x // _CELL_MICRONS * _FIELD_CELLS + y // _CELL_MICRONS).astype(int)
        table = pa.table(
            {
                "transcript_id": (field + 1 << 32) + rng.permutation(rows).astype(np.uint64),
                "cell_id": cells.take(np.where(rng.random(rows) < 0.2, 0, owners)),
                "overlaps_nucleus": (rng.random(rows) < 0.4).astype(np.uint8),
                "feature_name": genes.take(rng.choice(_GENES, rows, p=shares / shares.sum())),
                "x_location": (x + field % across * side).astype(np.float32),
                "y_location": (y + field // across * side).astype(np.float32),
                "z_location": rng.uniform(10, 25, rows).astype(np.float32),
                "qv": np.minimum(rng.normal(35, 8, rows), 40).astype(np.float32),
            }
        )
        writer = writer or ParquetWriter(str(target), table.schema)
        writer.write_table(table)
    if writer:
        writer.close()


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

"""Choose the exporter that a file's suffix names."""

from collections.abc import Callable
from pathlib import PurePosixPath

from zvnumba.errors import OptionError
from zvnumba.export.request import ExportRequest
from zvnumba.format.schema import GEOMETRIES, PATH_GEOMETRIES

Exporter = Callable[[ExportRequest], int]

_GEOMETRIES_OF = {
    ".las": GEOMETRIES,
    ".laz": GEOMETRIES,
    ".ply": GEOMETRIES,
    ".parquet": GEOMETRIES,
    ".csv": GEOMETRIES,
    ".trk": PATH_GEOMETRIES,
    ".tck": PATH_GEOMETRIES,
    ".trx": PATH_GEOMETRIES,
    ".swc": ("skeleton",),
    ".obj": GEOMETRIES,
}


def find_exporter(name: str, geometry: str) -> Exporter:
    """Return the function that writes `geometry` to a file called `name`."""
    if name.lower().endswith(".copc.laz"):
        raise OptionError(
            f"{name}: COPC cannot be written. Export to a plain .laz file, and convert that with "
            "pdal translate or untwine."
        )
    suffix = PurePosixPath(name).suffix.lower()
    fitting = [known for known, holds in _GEOMETRIES_OF.items() if geometry in holds]
    if suffix not in fitting:
        cause = f"cannot hold a {geometry}" if suffix in _GEOMETRIES_OF else "is of no known type"
        raise OptionError(f"{name} {cause}: end the name in one of {', '.join(fitting)}.")
    return _import_exporter(suffix)


def _import_exporter(suffix: str) -> Exporter:
    """Import one exporter only, since most need an optional library."""
    if suffix in (".las", ".laz"):
        from zvnumba.export.las import write
    elif suffix == ".ply":
        from zvnumba.export.ply import write
    elif suffix == ".parquet":
        from zvnumba.export.parquet import write
    elif suffix == ".csv":
        from zvnumba.export.csv import write
    elif suffix == ".swc":
        from zvnumba.export.swc import write
    elif suffix == ".obj":
        from zvnumba.export.obj import write
    else:
        from zvnumba.export.tracts import write
    return write

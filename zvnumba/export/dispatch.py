"""Choose the exporter that a file's suffix names."""

from collections.abc import Callable
from importlib import import_module
from pathlib import PurePosixPath

from zvnumba.errors import OptionError
from zvnumba.export.request import ExportRequest
from zvnumba.format.schema import GEOMETRIES, PATH_GEOMETRIES

_EXPORTERS = {
    ".las": ("las", GEOMETRIES),
    ".laz": ("las", GEOMETRIES),
    ".ply": ("ply", GEOMETRIES),
    ".parquet": ("parquet", GEOMETRIES),
    ".csv": ("csv", GEOMETRIES),
    ".trk": ("tracts", PATH_GEOMETRIES),
    ".tck": ("tracts", PATH_GEOMETRIES),
    ".trx": ("tracts", PATH_GEOMETRIES),
    ".swc": ("swc", ("skeleton",)),
    ".obj": ("obj", GEOMETRIES),
}


def find_exporter(name: str, geometry: str) -> Callable[[ExportRequest], int]:
    """Return the function that writes `geometry` to a file called `name`."""
    suffix = PurePosixPath(name).suffix.lower()
    fitting = [known for known, (_, holds) in _EXPORTERS.items() if geometry in holds]
    if suffix not in fitting:
        cause = f"cannot hold a {geometry}" if suffix in _EXPORTERS else "is of no known type"
        raise OptionError(f"{name} {cause}: end the name in one of {', '.join(fitting)}.")
    # Imported late, since most exporters need an optional library.
    return import_module(f"zvnumba.export.{_EXPORTERS[suffix][0]}").write

"""Write, coarsen, read and validate Zarr Vectors stores with Numba and Dask.

The names in `__all__` are the whole public interface; every submodule is private.
"""

import sys
from importlib import import_module
from types import ModuleType

from zvnumba._version import __version__

_NAMES_BY_MODULE = {
    "errors": "ZVError InputError OptionError StoreError UnsupportedError ResourceError",
    "api.build": "build write_points BuildResult LevelSummary Plan",
    "api.append": "append",
    "api.coarsen": "build_pyramid coarsen_level",
    "api.bulk": "build_pyramids BulkResult",
    "api.write_geometry": "write_lines write_polylines write_graph write_skeleton write_mesh",
    "api.read": "read_points read_lines read_polylines read_graph read_skeleton read_mesh",
    "api.results": "Points Lines Polylines Graph Skeleton Mesh",
    "api.handle": "open_store Store",
    "api.levels": "list_resolution_levels list_available_ratios add_resolution_level "
    "remove_resolution_level",
    "api.migrate": "migrate",
    "api.validate": "validate Report Check",
    "api.export": "export ExportResult",
    "api.preview": "preview PreviewResult",
    "api.view": "view Viewer",
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}
__all__ = ["__version__", *_MODULE_OF]


class _Package(ModuleType):
    def __getattr__(self, name: str) -> object:
        """Import on first use, so that `--help` loads no Numba, Dask or Zarr."""
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'zvnumba' has no attribute {name!r}")
        return getattr(import_module(f"zvnumba.{_MODULE_OF[name]}"), name)

    def __setattr__(self, name: str, value: object) -> None:
        """Keep a subpackage, such as `validate`, from hiding the function of its name."""
        if name not in _MODULE_OF or not isinstance(value, ModuleType):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return __all__

    def __reduce__(self) -> tuple[object, ...]:
        return import_module, (__name__,)


sys.modules[__name__].__class__ = _Package

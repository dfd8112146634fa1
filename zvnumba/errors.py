"""The one error family. Messages say what went wrong, where, and what to do next."""

import importlib
import sys
from types import ModuleType


class ZVError(Exception):
    """Base of every expected failure."""


class InputError(ZVError, ValueError):
    """An input file or array is missing, damaged, or not what it claims to be."""


class OptionError(ZVError, ValueError):
    """An option or argument has a value that cannot be honoured."""


class StoreError(ZVError):
    """A store is missing, damaged, unfinished, in use, or cannot be written."""


class UnsupportedError(ZVError):
    """A format version, a feature or an optional dependency is not available."""


class ResourceError(ZVError):
    """Memory, disk or workers do not suffice for the job."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say in one line which extra brings it."""
    try:
        # The package comes first: two threads that enter it by different modules block each other,
        # and Python then hands one of them a module that is half imported.
        importlib.import_module(module.partition(".")[0])
        return importlib.import_module(module)
    except ImportError as error:
        raise UnsupportedError(
            f"{purpose} needs {module.partition('.')[0]}: install zvnumba with the [{extra}] extra."
        ) from error


def imported(module: str) -> ModuleType | None:
    """Return a module only if something else imports it, and only once that thread is through."""
    return importlib.import_module(module) if sys.modules.get(module) else None

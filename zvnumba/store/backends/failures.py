"""Our errors for the operating system's, with a remedy where one is known."""

import errno

from zvnumba.errors import ResourceError, StoreError, ZVError

_REMEDIES = {
    errno.ENOSPC: "Free some space, then run the same command again.",
    errno.EDQUOT: "Free some of your quota, then run the same command again.",
    errno.EFBIG: "Raise the limit on file size (ulimit -f) or use another file system.",
    errno.EMFILE: "Raise the limit on open files (ulimit -n) or lower --workers.",
}


def failure(action: str, path: str, error: OSError) -> ZVError:
    """Return our error for an operating system's."""
    message = f"Cannot {action} {path}: {error.strerror or error}."
    if error.errno in _REMEDIES:
        return ResourceError(f"{message} {_REMEDIES[error.errno]}")
    return StoreError(message)

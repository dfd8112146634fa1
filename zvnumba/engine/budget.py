"""How much memory a job may use."""

import re
from contextlib import suppress
from pathlib import Path

import psutil

from zvnumba.errors import OptionError, ResourceError
from zvnumba.sizes import MIB, describe_bytes

_RESERVE = 256 * MIB
"""For the interpreter, the libraries and the compiled code."""
_UNITS = "kmgtp"


def parse_memory(memory: int | float | str | None) -> int:
    """Return `--memory` in bytes; by default half of what the machine and its cgroup allow."""
    if memory is None:
        return min([psutil.virtual_memory().total, *_cgroup_limits()]) // 2
    found = re.fullmatch(rf"(\d+\.?\d*(?:e\+?\d+)?) *([{_UNITS}]?)(i?)(b?)", str(memory).lower())
    if not found or not float(found[1]):
        raise OptionError(f"--memory takes a size such as 4GiB or 500MB, not {memory!r}.")
    base = 1000 if found[4] and not found[3] else 1024
    return int(float(found[1]) * base ** (_UNITS.index(found[2]) + 1 if found[2] else 0))


def usable(memory: int) -> int:
    """Return the part of `memory` that is left for data."""
    return memory - min(_RESERVE, memory // 2)


def with_reserve(data: int) -> int:
    """Return the `--memory` that leaves `data` bytes for data."""
    return data + min(_RESERVE, data)


def too_little(what: str, need: int, have: int, other_way: str = "") -> ResourceError:
    """Return the refusal for work that needs `need` bytes for data where `have` are left."""
    enough = -(-with_reserve(need) // (64 * MIB)) * 64
    return ResourceError(
        f"{what} needs about {describe_bytes(need)}, but the memory budget leaves "
        f"{describe_bytes(have)} for it. Raise --memory (on a cluster, each worker thread's "
        f"memory) to {enough}MiB{other_way and f', or {other_way}'}."
    )


def _cgroup_limits() -> list[int]:
    """Return the limits of this process's cgroup and of those above it, v1 and v2."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(path), *Path(path).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path(f"/sys/fs/cgroup/{controllers}{folder}/{name}").read_text())
                    )
    return limits

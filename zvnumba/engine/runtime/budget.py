"""How much memory a job may use."""

import re
from contextlib import suppress
from dataclasses import dataclass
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


def available_memory() -> int:
    """Return how much the system could keep of files in its cache."""
    return int(min([psutil.virtual_memory().available, *_cgroup_limits()]))


@dataclass(frozen=True)
class Budget:
    """`total` bytes of memory: for all tasks together on threads, for each task on a cluster."""

    total: int

    @property
    def data(self) -> int:
        """The part that is left for data."""
        return self.data_beside(1)

    def data_beside(self, processes: int) -> int:
        """Return the part that is left for data if so many processes share the budget."""
        return self.total - min(processes * _RESERVE, self.total // 2)

    def require(self, what: str, need: int, remedy: str = "") -> None:
        """Refuse work that needs more than the budget, naming another `remedy` if there is one."""
        if need <= self.data:
            return
        enough = -(-with_reserve(need) // (64 * MIB)) * 64
        raise ResourceError(
            f"{what} needs about {describe_bytes(need)}, but the memory budget leaves "
            f"{describe_bytes(self.data)} for it. Raise --memory (on a cluster, each worker "
            f"thread's memory) to {enough}MiB" + (f", or {remedy}." if remedy else ".")
        )


def with_reserve(data: int) -> int:
    """Return the `--memory` that leaves `data` bytes for data."""
    return data + min(_RESERVE, data)


def processes_within(memory: int) -> int:
    """Return how many processes leave at least half of `memory` for data."""
    return memory // (2 * _RESERVE)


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

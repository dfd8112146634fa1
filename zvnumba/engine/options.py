"""A job's options, checked and in one normal form."""

import codecs
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from zvnumba.engine.aggregate.rules import MODES
from zvnumba.engine.runtime.budget import parse_memory
from zvnumba.errors import OptionError
from zvnumba.format.metadata import GENERATIONS, SPARSITY_STRATEGIES

DEFAULT_SHARD = 4

_INDEX_FORMS = ("standard", "packed", "identity")
_NOT_IN_THE_BYTES = ("workers", "memory", "scheduler", "scratch", "storage_options", "overwrite")


@dataclass(frozen=True)
class Options:
    """Made by `parse`. A tuple of one number stands for that number on every axis."""

    chunk_shape: tuple[float, ...] | None = None
    bin_shape: tuple[float, ...] | None = None
    levels: int | None = None
    ratios: tuple[tuple[int, ...], ...] | None = None
    chunk_growth: int | None = None
    method: str = "merge"
    agg: dict[str, str] = field(default_factory=dict)
    attributes: tuple[str, ...] | None = None
    position_columns: tuple[str, ...] | None = None
    object_id: str | None = None
    encoding: str | None = None
    skip_rows: int = 0
    skip_invalid: bool = False
    sparsity: tuple[float, ...] | None = None
    """The share of level 0's objects at each coarse level; a single share applies per level."""
    sparsity_strategy: str = "random"
    """One of `SPARSITY_STRATEGIES`; also `attribute:NAME` (highest first) and `attribute:-NAME`."""
    seed: int = 0
    cross_level: str = "none"
    cross_level_depth: int = 1
    draco: int | None = None
    """Bits per coordinate."""
    dtype: np.dtype[Any] | None = None
    compact: bool = False
    compressor: str | None = None
    shard: tuple[int, ...] | None = None
    """Chunks per shard along each axis; empty for no shards, and None to leave that to the job."""
    format_version: str = "0.9"
    object_index: str = "standard"
    workers: int | None = None
    memory: int = 0
    scheduler: str | None = None
    scratch: Any = None
    storage_options: Mapping[str, Any] = field(default_factory=dict)
    overwrite: bool = False

    def identity(self) -> str:
        """Return text that differs between options that give different stores."""
        names = [f.name for f in fields(self) if f.name not in _NOT_IN_THE_BYTES]
        return repr([getattr(self, name) for name in names])


def parse(**given: Any) -> Options:
    """Check the options that need no look at the data. None leaves an option at its default."""
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name in _PARSERS:
            values[name] = _PARSERS[name](value, "--" + name.replace("_", "-"))
    options = Options(**{**values, "memory": parse_memory(values.get("memory"))})
    if options.ratios is not None and options.levels not in (None, len(options.ratios)):
        raise OptionError(f"--levels {options.levels} contradicts {len(options.ratios)} --ratios.")
    if options.compact and options.dtype not in (None, np.dtype("<f8")):
        raise OptionError(f"--compact keeps float64 positions, so not --dtype {options.dtype}.")
    if options.shard and options.format_version == "0.7":
        raise OptionError("--shard needs --format-version 0.9 or 0.10.")
    if options.object_index == "packed" and options.format_version != "0.7":
        raise OptionError("--object-index packed needs --format-version 0.7.")
    return options


def per_axis(values: tuple[Any, ...], ndim: int, option: str) -> tuple[Any, ...]:
    """Return one value for each of `ndim` axes."""
    if len(values) not in (1, ndim):
        raise OptionError(f"{option} has {len(values)} numbers, but the data has {ndim} axes.")
    return values * ndim if len(values) == 1 else values


def _listed(value: Any, separator: str = ",") -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(separator)]
    return list(value) if np.iterable(value) else [value]


def _positive(value: Any, option: str) -> tuple[float, ...]:
    try:
        numbers = tuple(float(part) for part in _listed(value))
    except (TypeError, ValueError):
        numbers = ()
    if not numbers or not all(0 < number < np.inf for number in numbers):
        raise OptionError(f"{option} takes positive, finite numbers, not {value!r}.")
    return numbers


def _integer(value: Any, option: str, least: int = 1, most: int = 2**31) -> int:
    whole = isinstance(value, float | np.floating) and value.is_integer()
    try:
        number = int(value) if whole or isinstance(value, str) else operator.index(value)
    except (TypeError, ValueError):
        number = least - 1
    if not least <= number <= most:
        raise OptionError(f"{option} takes whole numbers from {least} to {most}, not {value!r}.")
    return number


def _ratios(value: Any, option: str) -> tuple[tuple[int, ...], ...]:
    ratios = tuple(tuple(_integer(n, option) for n in _listed(r, "x")) for r in _listed(value))
    if () in ratios:
        raise OptionError(f"{option} has an empty ratio.")
    return ratios


def _choice(value: Any, option: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise OptionError(f"{option} takes {', '.join(choices)}; not {value!r}.")
    return str(value)


def _agg(value: Any, option: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        pairs = [part.rpartition("=") for item in _listed(value) for part in _listed(item)]
        if not all(name for name, _, _ in pairs):
            raise OptionError(f"{option} takes NAME=MODE, not {value!r}.")
        value = {name: mode for name, _, mode in pairs}
    return {name: _choice(value[name], f"{option} {name}", MODES) for name in sorted(value)}


def _dtype(value: Any, option: str) -> np.dtype[Any]:
    try:
        dtype = np.dtype(value)
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "fiu" or dtype.itemsize > 8:
        raise OptionError(f"{option} takes a float or integer type such as float32, not {value!r}.")
    return dtype.newbyteorder("<")


def _sparsity(value: Any, option: str) -> tuple[float, ...]:
    shares = _positive(value, option)
    if max(shares) > 1 or sorted(shares, reverse=True) != list(shares):
        raise OptionError(f"{option} takes shares in (0, 1] that never rise, not {value!r}.")
    return shares


def _strategy(value: Any, option: str) -> str:
    return (
        value
        if str(value).startswith("attribute:")
        else _choice(value, option, SPARSITY_STRATEGIES)
    )


def _shard(value: Any, option: str) -> tuple[int, ...]:
    if isinstance(value, bool):
        return (DEFAULT_SHARD,) if value else ()
    return tuple(_integer(number, option, most=1024) for number in _listed(value))


def _draco(value: Any, option: str) -> int | None:
    if isinstance(value, bool):
        return 14 if value else None
    return _integer(value, option, most=30)


def _version(value: Any, option: str) -> str:
    short = {"0.7.0": "0.7", "0.9.2": "0.9", "0.10.0": "0.10", 0.10: "0.10"}.get(value, str(value))
    return _choice(short, option, GENERATIONS)


def _names(value: Any, _: str) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


def _encoding(value: Any, option: str) -> str:
    try:
        "".encode(value)  # Unlike `lookup`, this refuses codecs such as zip.
    except (LookupError, TypeError):
        raise OptionError(f"{option} takes a name such as cp1251, not {value!r}.") from None
    return codecs.lookup(value).name


_PARSERS: dict[str, Any] = {
    "chunk_shape": _positive,
    "bin_shape": _positive,
    "levels": lambda value, option: _integer(value, option, 0, 64),
    "ratios": _ratios,
    "chunk_growth": lambda value, option: _integer(value, option, most=1024),
    "method": lambda value, option: _choice(value, option, ("merge", "thin")),
    "agg": _agg,
    "attributes": _names,
    "position_columns": lambda value, option: tuple(map(str, _names(value, option))),
    "encoding": _encoding,
    "skip_rows": lambda value, option: _integer(value, option, 0),
    "sparsity": _sparsity,
    "sparsity_strategy": _strategy,
    "seed": lambda value, option: _integer(value, option, 0, 2**63 - 1),
    "cross_level": lambda value, option: _choice(value, option, ("none", "implicit", "explicit")),
    "cross_level_depth": lambda value, option: _integer(value, option, -1, 64),
    "draco": _draco,
    "dtype": _dtype,
    "compressor": lambda value, option: _choice(value, option, ("zstd", "lz4", "none")),
    "shard": _shard,
    "format_version": _version,
    "object_index": lambda value, option: _choice(value, option, _INDEX_FORMS),
    "workers": lambda value, option: _integer(value, option, most=4096),
}

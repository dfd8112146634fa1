"""The keyword options of the functions that write, by name and type. See docs/python.md."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import DTypeLike

from zvnumba.engine.options import Options, parse
from zvnumba.progress import open_progress
from zvnumba.tasks import Progress


class RunningOptions(TypedDict, total=False):
    workers: int | None
    memory: int | str | None
    scheduler: str | None
    scratch: Any
    storage_options: Mapping[str, Any] | None
    progress: bool


class JobOptions(RunningOptions, total=False):
    method: str | None
    agg: Mapping[str, str] | None
    chunk_growth: int | None
    sparsity_strategy: str | None
    seed: int | None
    compressor: str | None
    shard: bool | int | Sequence[int] | None


class PyramidOptions(JobOptions, total=False):
    levels: int | None
    ratios: Sequence[int | Sequence[int]] | None
    sparsity: float | Sequence[float] | None
    cross_level: str | None
    cross_level_depth: int | None
    dry_run: bool


class WriteOptions(PyramidOptions, total=False):
    chunk_shape: float | Sequence[float] | None
    bin_shape: float | Sequence[float] | None
    dtype: DTypeLike | None
    compact: bool
    draco: bool | int | None
    format_version: str | None
    skip_invalid: bool
    overwrite: bool


class InputOptions(TypedDict, total=False):
    attributes: Sequence[str] | None
    position_columns: Sequence[str | int] | None
    encoding: str | None
    skip_rows: int | None
    crs: Any


class BuildOptions(WriteOptions, InputOptions, total=False):
    object_id: str | None
    edges: Any


class AppendOptions(RunningOptions, InputOptions, total=False):
    skip_invalid: bool
    dtype: DTypeLike | None
    dry_run: bool


def checked(kind: type, given: Mapping[str, Any], **more: Any) -> tuple[Options, Progress]:
    """Return the engine's form of the options `given`, which must be those that `kind` names."""
    if unknown := sorted(set(given) - set(kind.__annotations__)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    own = {k: v for k, v in given.items() if k not in ("progress", "dry_run", "edges", "crs")}
    return parse(**own, **more), open_progress(bool(given.get("progress")))

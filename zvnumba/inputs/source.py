"""The one shape in which every input reaches the engine: rows that can be read by range."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Protocol, TypeVar

import numpy as np

from zvnumba.format.schema import Column, Schema
from zvnumba.format.sources import ListedSource
from zvnumba.model import Batch, Links, Objects
from zvnumba.store.backends.backend import Backend

T = TypeVar("T")
R = TypeVar("R")

SKIP_INVALID = "Leave out such points with --skip-invalid"
"""The remedy for a position that is empty, NaN or infinite."""


@dataclass(frozen=True)
class Field:
    """Where an attribute lies in a record: its bytes from `offset`, or `bits` bits of that byte."""

    offset: int
    shift: int = 0
    bits: int = 0


@dataclass(frozen=True)
class RecordLayout:
    """Fixed-size records that the engine can move without decoding them.

    A record starts with one int32 per axis; a position is `integer * scale + offset` in float64.
    With an empty `scale` it starts with the position itself, as the schema's float type.
    `fields` has an entry for every column of the schema.
    """

    size: int
    scale: tuple[float, ...]
    offset: tuple[float, ...]
    fields: dict[str, Field]
    columns: tuple[Column, ...] = ()
    """Given where fields may hold codes, so that layouts are equal only if the codes agree."""


@dataclass(frozen=True)
class ValueRange:
    """In rows `[start, stop)`, which the user knows as `name`, values run from `low` to `high`."""

    name: str
    start: int
    stop: int
    low: float
    high: float


@dataclass
class File:
    """Where an input lies. `partition` is the folders that give columns, as `year=2024`."""

    backend: Backend
    key: str
    size: int
    partition: str = ""
    digest: str = ""
    """Filled in when it is first needed."""


class Source(ABC):
    """One input, opened and checked: its row count and schema are exact.

    A source is small when pickled, holds no open file, and may be read from many threads and
    machines at once. For lines, polylines and streamlines, an object's vertices are consecutive
    rows in path order and ids ascend.
    """

    name: str
    """The input as the user named it, for messages."""
    count: int
    schema: Schema
    layout: RecordLayout | None = None
    """Set if `read_records` works."""
    rereadable: bool = False
    """Reading any range again costs no more than copying it, so it needs no scratch."""
    reads_runs: bool = False
    """`read_runs` works, so that even short runs of records are cheap to read again."""
    lazy: bool = False
    """Reading computes a Dask graph, which a worker can do only inside a task."""
    resolution: tuple[float, ...] | None = None
    """The step between positions on each axis, if they were stored as scaled integers."""
    value_ranges: Mapping[str, Sequence[ValueRange]] = MappingProxyType({})
    """The ranges that the input declares for its colour and intensity, for all of its rows."""
    crs_doubt: str = ""
    """The part of its coordinate system that was not understood, in words."""
    is_file: bool = False
    """`name` is the path or URL of the one file that the rows come from."""
    file: File | None = None
    """That file, or the file of a table, if the rows are plain points."""
    is_store: bool = False
    """The rows are level 0 of a store of plain points."""
    sources: Sequence[ListedSource] = ()
    """The inputs that it was made of, if it is a store."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave behind what only the driver asks for."""
        return {key: value for key, value in vars(self).items() if key not in ("file", "sources")}

    @abstractmethod
    def read(self, start: int, stop: int) -> Batch:
        """Return rows `[start, stop)`, or raise `InputError` naming the file and the cause."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Return text that changes when the content does, so that a resumed job notices."""

    def read_records(self, start: int, stop: int, out: np.ndarray) -> None:
        """Fill `out`, a flat uint8 array of `(stop - start) * layout.size` bytes."""
        raise TypeError(f"{self.name} has no record layout")

    def read_runs(self, runs: np.ndarray, out: np.ndarray) -> bool:
        """Fill `out` with the records of ascending (row, count) `runs`, or say that it did not."""
        return False

    def narrow(self, names: Collection[str]) -> None:  # noqa: B027
        """Learn that only the attributes `names` will be used: reads may skip the others."""

    def whole_attribute(self, name: str) -> np.ndarray | None:
        """Return a new array of all rows of an attribute; None unless it is cheap to read alone."""
        return None

    def breaks(self) -> np.ndarray | None:
        """Return the ascending rows at which a read starts cheaply; None if any row does."""
        return None

    def listed_inputs(self) -> list[ListedSource]:
        """Return what a store of these rows lists as its sources."""
        return []

    def links(self) -> Links | None:
        """Return the links of a graph, skeleton or mesh. Called once, by the driver."""
        return None

    def objects(self) -> Objects | None:
        """Return the object table; None if the ids on the rows are all there is."""
        return None

    def locate(self, row: int) -> str:
        """Say where `row` stands in the input, in the user's terms."""
        return f"point {row}"


class Context(Protocol):
    """What the engine lends a reader that needs a pass over its input before it can be read."""

    @property
    def scratch(self) -> Backend:
        """Space that workers share and the job removes. Start keys with the input's fingerprint."""

    @property
    def storage_options(self) -> Mapping[str, Any]:
        """Settings for `open_backend` on a remote input."""

    @property
    def position_columns(self) -> Sequence[str] | None: ...

    @property
    def object_id(self) -> str | None:
        """The column that holds object ids, if the user named one."""

    @property
    def attributes(self) -> Sequence[str] | None:
        """The attributes to keep, if the user chose; a reader may skip the others."""

    @property
    def encoding(self) -> str | None:
        """The encoding of text tables, if the user named one."""

    @property
    def skip_rows(self) -> int:
        """The lines to pass over at the top of each text table."""

    @property
    def skip_invalid(self) -> bool:
        """Give NaN for an empty position, and refuse none that is not finite: it is left out."""

    @property
    def memory(self) -> int:
        """The job's budget in bytes."""

    def map(self, label: str, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Run a picklable function over `items` on the workers; each call needs about 64 MiB."""

    def note(self, message: str) -> None:
        """Tell the user of a choice made or of something left out."""

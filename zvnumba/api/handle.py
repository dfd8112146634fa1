"""An open store: what it holds, and the ways to read more of it than fits in memory."""

import os
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from zvnumba.api.keywords import READING, documented
from zvnumba.api.results import Points, common_fields
from zvnumba.errors import OptionError
from zvnumba.query.boxes import Corners
from zvnumba.query.counting import rows_fit
from zvnumba.query.geojson import PolygonLike
from zvnumba.query.objects import Groups, ObjectTable
from zvnumba.query.own_ids import ObjectIds
from zvnumba.query.pieces import make_query
from zvnumba.query.points import iter_by_chunk, select
from zvnumba.query.regions import Near
from zvnumba.query.selection import make_selection
from zvnumba.query.summary import as_html, as_text, summarize
from zvnumba.query.text import decoded_dtype
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.locate import open_backend
from zvnumba.store.read.reader import StoreReader

if TYPE_CHECKING:
    from zarr.abc.store import Store as ZarrStore

StoreLike: TypeAlias = "str | os.PathLike[str] | Store | Backend | ZarrStore"
"""A path, a URL, an open `Store` or a zarr store."""

_CHUNK_ROWS = 1 << 21
"""`iter_chunks` yields a chunk of up to this many vertices whole."""


class Store:
    """A store that `open_store` has opened, which the read functions take in place of a path.

    It keeps the metadata between reads, and reads it again once the store has changed.
    """

    def __init__(self, backend: Backend, mode: str) -> None:
        self._backend, self._mode = backend, mode
        self._opened: tuple[str | None, StoreReader] | None = None
        self._reader()

    def _reader(self) -> StoreReader:
        stamp, opened = self._backend.stamp("zarr.json"), self._opened
        if opened is None or stamp is None or stamp != opened[0]:
            opened = self._opened = stamp, StoreReader(self._backend)
        return opened[1]

    @property
    def url(self) -> str:
        """The absolute path or the URL."""
        return self._backend.url

    @property
    def mode(self) -> str:
        return self._mode

    @property
    def geometry(self) -> str:
        """`point_cloud`, `line`, `polyline`, `streamline`, `graph`, `skeleton` or `mesh`."""
        return self._reader().root.geometry

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(axis.name for axis in self._reader().root.axes)

    @property
    def attributes(self) -> dict[str, np.dtype[Any]]:
        """The type of each vertex attribute of level 0, as a read returns it.

        Text is `object`, and an attribute with channels has them as its `shape`.
        """
        columns = self._reader().level(0).schema.columns
        return {column.name: np.dtype((decoded_dtype(column), column.shape)) for column in columns}

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest corner as (2, D). Unlike a box, they include both ends."""
        return np.array(self._reader().root.bounds)

    @property
    def crs(self) -> dict[str, Any] | None:
        """The coordinate system as PROJJSON, which `pyproj.CRS.from_json_dict` takes."""
        return deepcopy(self._reader().root.crs)

    @property
    def levels(self) -> tuple[int, ...]:
        """The numbers of the levels, finest first."""
        return tuple(self._reader().level_indices)

    def info(self) -> dict[str, Any]:
        """Return what `zvnumba info --json` prints."""
        return summarize(self._reader())

    @documented(READING)
    def choose_level(
        self,
        max_vertices: int,
        *,
        bbox: Corners | None = None,
        polygon: PolygonLike | None = None,
        near: Near | None = None,
        where: str | None = None,
    ) -> int:
        """Return the finest level of which a read returns at most `max_vertices` rows.

        If there is none, return the coarsest. A level without vertices is passed over.
        """
        if not max_vertices >= 1:
            raise OptionError(f"max_vertices must be 1 or more, not {max_vertices!r}.")
        reader = self._reader()
        levels = [reader.level(index) for index in reader.level_indices or [0]]
        filled = [level for level in levels if level.chunks] or levels[:1]
        for level in filled:
            if rows_fit(make_selection(level, bbox, polygon, near, where), max_vertices):
                return level.meta.index
        return filled[-1].meta.index

    @documented(READING)
    def iter_chunks(
        self,
        *,
        level: int = 0,
        bbox: Corners | None = None,
        polygon: PolygonLike | None = None,
        near: Near | None = None,
        where: str | None = None,
        attributes: Sequence[str] | None = None,
        object_ids: ObjectIds | None = None,
        groups: Groups | None = None,
    ) -> Iterator[Points]:
        """Yield what `read_points` returns, a chunk at a time, reading a few chunks ahead.

        A chunk of more than about two million vertices comes in several parts.
        """
        opened = self._reader().level(level)
        selection = select(opened, bbox, polygon, near, where, object_ids, groups)
        query = make_query(selection, attributes, fragment_attributes=True, piece_rows=_CHUNK_ROWS)
        table = ObjectTable(opened)
        return (Points(**common_fields(opened, found, table)) for found in iter_by_chunk(query))

    @documented(READING)
    def to_dask(
        self,
        *,
        level: int = 0,
        bbox: Corners | None = None,
        polygon: PolygonLike | None = None,
        near: Near | None = None,
        where: str | None = None,
        attributes: Sequence[str] | None = None,
        object_ids: ObjectIds | None = None,
        groups: Groups | None = None,
    ) -> Any:
        """Return the vertices as a lazy Dask data frame, with the columns of a Parquet export.

        They are the axes, a column for each channel of each attribute, and `object_id`.
        """
        from zvnumba.export.frame import lazy_frame

        opened = self._reader().level(level)
        selection = select(opened, bbox, polygon, near, where, object_ids, groups)
        return lazy_frame(make_query(selection, attributes))

    def __repr__(self) -> str:
        return f"zvnumba.Store {as_text(summarize(self._reader(), sizes=False))}"

    def _repr_html_(self) -> str:
        return as_html(summarize(self._reader(), sizes=False))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_opened": None}


@documented(READING, mode='"r" to read; "r+" to allow changes to the levels too.')
def open_store(
    store: StoreLike,
    mode: Literal["r", "r+"] = "r",
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Store:
    """Open a store of any format generation. With `mode="r+"` its levels may be changed."""
    if mode not in ("r", "r+"):
        raise OptionError(f"mode is 'r' or 'r+', not {mode!r}; `build` makes a new store.")
    return Store(backend_of(store, storage_options), mode)


def backend_of(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return where a store lies, without opening it."""
    return store._backend if isinstance(store, Store) else open_backend(store, storage_options)


def open_reader(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> StoreReader:
    if isinstance(store, Store):
        return store._reader()
    return StoreReader(open_backend(store, storage_options))


def writable_backend(store: StoreLike, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return where a store lies that is about to be changed."""
    if isinstance(store, Store):
        if store.mode == "r":
            raise OptionError(f"{store.url} is open for reading; open it with mode='r+'.")
        store._opened = None
    return backend_of(store, storage_options)

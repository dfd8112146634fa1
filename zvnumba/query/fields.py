"""The scalar columns of vertices, under the names that tables, data frames and `where` use."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from zvnumba.format.schema import COLOR, RGB, Axis, Column
from zvnumba.inputs.names import distinct
from zvnumba.model import Batch

OBJECT_ID = "object_id"


@dataclass(frozen=True)
class AxisField:
    axis: int

    def of(self, batch: Batch) -> np.ndarray:
        return batch.positions[:, self.axis]


@dataclass(frozen=True)
class AttributeField:
    column: Column
    channel: int

    def of(self, batch: Batch) -> np.ndarray:
        return channels(batch.attributes[self.column.name])[self.channel]


@dataclass(frozen=True)
class IdField:
    def of(self, batch: Batch) -> np.ndarray:
        assert batch.object_ids is not None
        return batch.object_ids


@dataclass(frozen=True, eq=False)
class OwnIdField:
    """The object attribute `name`, in which the ascending objects `ids` have the input's `own`."""

    name: str
    ids: np.ndarray
    own: np.ndarray

    def of(self, batch: Batch) -> np.ndarray:
        assert batch.object_ids is not None
        return self.own[np.searchsorted(self.ids, batch.object_ids)]

    def within(self, ids: np.ndarray) -> "OwnIdField":
        """Return the field for some of its objects."""
        return OwnIdField(self.name, ids, self.own[np.searchsorted(self.ids, ids)])


Field = AxisField | AttributeField | IdField | OwnIdField


def table_fields(
    axes: Sequence[Axis],
    columns: Sequence[Column],
    *,
    ids: bool = False,
    own_ids: OwnIdField | None = None,
) -> dict[str, Field]:
    """Return the axes, each channel of each attribute and, if asked, the object's ids."""
    taken = [column.name for column in columns]
    named: list[tuple[str, Field]] = [
        (flat.name, AttributeField(column, channel))
        for column in columns
        for channel, flat in enumerate(channel_columns(column, column.name, taken))
    ]
    if ids:
        named.append((OBJECT_ID, IdField()))
    if own_ids is not None and own_ids.name not in taken:
        named.append((own_ids.name, own_ids))
    axis_names = axis_columns(axes, (name for name, _ in named))
    named = [*((name, AxisField(axis)) for axis, name in enumerate(axis_names)), *named]
    titles = distinct([name for name, _ in named], fold=str)
    return {title: field for title, (_, field) in zip(titles, named, strict=True)}


def columns_of(fields: Iterable[Field]) -> tuple[Column, ...]:
    """Return the attributes that `fields` are taken from, each once."""
    used = (field.column for field in fields if isinstance(field, AttributeField))
    return tuple({column.name: column for column in used}.values())


def channel_columns(column: Column, name: str, taken: Sequence[str] = ()) -> list[Column]:
    """Return a scalar column for each channel: red, green and blue, or `name[0]`, `name[1]`, ..."""
    if not column.shape:
        return [replace(column, name=name)]
    channels = [str(index) for index in range(column.width)]
    given = column.channel_names or ()
    generic = list(given) == [f"ch{index}" for index in channels]
    if not generic and len(set(given)) == column.width > 1 and all(map(str.isidentifier, given)):
        channels = list(given)
    names = [f"{name}[{channel}]" for channel in channels]
    if name == COLOR and column.width == 3 and not set(RGB) & set(taken):
        names = list(RGB) if channels in (list(RGB), ["0", "1", "2"]) else names
    return [replace(column, name=title, shape=(), channel_names=None) for title in names]


def channels(values: np.ndarray) -> list[np.ndarray]:
    return list(values.reshape(len(values), prod(values.shape[1:])).T)


def axis_columns(axes: Sequence[Axis], taken: Iterable[str]) -> list[str]:
    """Return a column name for each axis; all get a prefix if one of them is `taken`."""
    names = [axis.name for axis in axes]
    clash = {name.casefold() for name in names} & {name.casefold() for name in taken}
    return [f"position_{name}" for name in names] if clash else names

"""Typed access to JSON that someone else wrote. A wrong value is a `StoreError` naming its key."""

import math
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from zvnumba.errors import StoreError, UnsupportedError

D = TypeVar("D")
"""The type of a getter's default."""
Test = Callable[[Any], bool]

_REQUIRED: Any = object()
_LARGEST = 2**62
_NUMERIC = (
    *("bool", "float16", "float32", "float64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
_DTYPES = {name: np.dtype(name) for name in _NUMERIC}
_DTYPES |= {
    spelling: dtype for dtype in _DTYPES.values() for spelling in (dtype.str, dtype.str[1:])
}


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of a decoder, which knows only its bytes."""
    try:
        yield
    except (StoreError, UnsupportedError) as error:
        if str(error).startswith(place.partition(": ")[0]):
            raise
        raise type(error)(f"{place}: {error}") from error


def is_integer(value: Any) -> bool:
    return type(value) is int and abs(value) <= _LARGEST


def is_number(value: Any) -> bool:
    return (
        math.isfinite(value) if type(value) is float else type(value) is int and abs(value) < 1e300
    )


def parse_dtype(name: Any) -> np.dtype[Any]:
    """Return the little-endian numeric, boolean or fixed-length text type called `name`."""
    if isinstance(name, str):
        if name in _DTYPES:
            return _DTYPES[name]
        length = name[2:]
        if name[:2] in ("<U", "|S") and length.isdecimal() and len(length) < 7 and int(length):
            return np.dtype(f"{name[:2]}{int(length)}")
    raise UnsupportedError(f"the data type {reprlib.repr(name)} is not supported")


class Fields:
    """A JSON object. `null` counts as absent, and a getter without a default requires its key."""

    def __init__(self, value: Any, name: str) -> None:
        if not isinstance(value, dict):
            raise StoreError(f"{name} must be a JSON object, not {reprlib.repr(value)}")
        self.raw: dict[str, Any] = value
        self.name = name

    def __contains__(self, key: str) -> bool:
        return self.raw.get(key) is not None

    def without(self, *keys: str) -> dict[str, Any]:
        return {key: value for key, value in self.raw.items() if key not in keys}

    def _get(self, key: str, default: Any, test: Test, expected: str) -> Any:
        value = self.raw.get(key)
        if value is None:
            if default is _REQUIRED:
                raise StoreError(f"{self.name} has no {key!r}")
            return default
        if not test(value):
            raise StoreError(f"{key!r} in {self.name} must be {expected}: {reprlib.repr(value)}")
        return value

    def child(self, key: str, default: dict[str, Any] = _REQUIRED) -> "Fields":
        return Fields(self._get(key, default, lambda v: isinstance(v, dict), "an object"), key)

    def text(self, key: str, default: D = _REQUIRED) -> str | D:
        found: str | D = self._get(key, default, lambda v: isinstance(v, str), "text")
        return found

    def flag(self, key: str, default: bool = False) -> bool:
        return bool(self._get(key, default, lambda v: isinstance(v, bool), "true or false"))

    def number(self, key: str, default: float = _REQUIRED) -> float:
        found: float = self._get(key, default, is_number, "a finite number")
        return found

    def integer(self, key: str, default: D = _REQUIRED, least: int = 0) -> int | D:
        expected = f"an integer of at least {least}" if least > -_LARGEST else "an integer"
        found: int | D = self._get(key, default, lambda v: is_integer(v) and v >= least, expected)
        return found

    def signed(self, key: str, default: D = _REQUIRED) -> int | D:
        return self.integer(key, default, -_LARGEST)

    def items(
        self,
        key: str,
        default: D = _REQUIRED,
        test: Test = lambda _: True,
        expected: str = "values",
        length: int | None = None,
    ) -> tuple[Any, ...] | D:
        """Return a list as a tuple, each of whose items passes `test`."""

        def fits(value: Any) -> bool:
            return (
                isinstance(value, list) and length in (None, len(value)) and all(map(test, value))
            )

        count = "" if length is None else f"{length} "
        found: list[Any] | D = self._get(key, default, fits, f"a list of {count}{expected}")
        return tuple(found) if isinstance(found, list) else found

    def texts(self, key: str, default: D = _REQUIRED) -> tuple[str, ...] | D:
        return self.items(key, default, lambda v: isinstance(v, str), "names")

    def integers(
        self, key: str, default: D = _REQUIRED, length: int | None = None, least: int = 0
    ) -> tuple[int, ...] | D:
        expected = f"integers of at least {least}" if least > -_LARGEST else "integers"
        return self.items(key, default, lambda v: is_integer(v) and v >= least, expected, length)

    def coordinates(self, key: str, default: D, length: int) -> tuple[int, ...] | D:
        return self.integers(key, default, length, -_LARGEST)

    def sizes(self, key: str, length: int, default: D = _REQUIRED) -> tuple[float, ...] | D:
        """Return `length` positive floats."""
        found = self.items(key, default, lambda v: is_number(v) and v > 0, "sizes above 0", length)
        return tuple(map(float, found)) if isinstance(found, tuple) else found

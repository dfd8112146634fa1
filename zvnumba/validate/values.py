"""Look at JSON values that may be anything."""

import json
from typing import Any, TypeGuard

Vector = tuple[float, ...]

_SHOWN = 80
_RELATIVE = 1e-6


def mapping(value: Any) -> dict[str, Any]:
    """Return a JSON object; anything else counts as an empty one."""
    return value if isinstance(value, dict) else {}


def sequence(value: Any) -> list[Any]:
    """Return a JSON list; anything else counts as an empty one."""
    return value if isinstance(value, list) else []


def is_number(value: Any) -> TypeGuard[float]:
    """True for a finite number that a float64 can hold."""
    return type(value) in (int, float) and abs(value) < 1e308


def is_count(value: Any, least: int = 0) -> TypeGuard[int]:
    return type(value) is int and least <= value < 2**63


def vector(value: Any, length: int | None = None) -> Vector | None:
    """Return a list of numbers, of `length` if given, as floats; None for anything else."""
    if not isinstance(value, list) or length not in (None, len(value)):
        return None
    return tuple(map(float, value)) if all(map(is_number, value)) else None


def sizes(value: Any, length: int | None = None) -> Vector | None:
    """Like `vector`, for lists that are not empty and wholly positive."""
    numbers = vector(value, length)
    return numbers if numbers and min(numbers) > 0 else None


def close(first: Vector, second: Vector) -> bool:
    return len(first) == len(second) and all(
        abs(a - b) <= _RELATIVE * max(abs(a), abs(b)) for a, b in zip(first, second, strict=True)
    )


def divides(part: float, whole: float) -> bool:
    """True if `whole` is a whole number of `part`, to one millionth of `whole`."""
    rest = whole % part
    return min(rest, part - rest) <= _RELATIVE * whole and whole > part / 2


def at_most(first: Vector, second: Vector) -> bool:
    return all(a <= b * (1 + _RELATIVE) for a, b in zip(first, second, strict=True))


def show(value: Any) -> str:
    """Return a value as short JSON, for a message."""
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."


def stated(name: str, value: Any) -> str:
    """Return `name = value`, or say that it is missing."""
    return f"{name} missing" if value is None else f"{name} = {show(value)}"

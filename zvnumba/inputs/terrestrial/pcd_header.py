"""The header of a PCD file: the fields of its points, their number, and how they are encoded."""

import codecs
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.tables.table import MAX_COLUMNS
from zvnumba.inputs.text.decode import as_utf8, open_text
from zvnumba.store.backends.backend import Backend

_HEAD_BYTES = 1 << 20
_LAST_LINE = re.compile(rb"(?i)(?<=[\r\n])[ \t]*DATA[ \t]+(\w+)[ \t]*(\r\n|\n|\r|\Z)")
_ENCODINGS = ("ascii", "binary", "binary_compressed")
_SIZES = {"I": (1, 2, 4, 8), "U": (1, 2, 4, 8), "F": (4, 8)}


@dataclass(frozen=True)
class PcdField:
    """A field of several values has their number as the shape of its `dtype`."""

    name: str
    dtype: np.dtype[Any]

    @property
    def count(self) -> int:
        return self.dtype.shape[0] if self.dtype.shape else 1


@dataclass(frozen=True)
class PcdHeader:
    """The header takes `size` bytes and has `lines` lines, comments aside."""

    fields: list[PcdField]
    count: int
    encoding: str
    size: int
    lines: int
    facts: dict[str, Any]
    """What else it says: the grid of an organised cloud, and where the sensor stood."""
    first_point: bytes
    """In ASCII, the first line that follows."""


def read_header(backend: Backend, key: str, name: str) -> PcdHeader:
    head = backend.get(key, 0, _HEAD_BYTES) or b""
    if b"\0" in head[:4]:  # Text that an editor has saved as UTF-16 or UTF-32.
        head = open_text(backend, key, name).head(_HEAD_BYTES)
    last = _LAST_LINE.search(head)
    if last is None:
        raise InputError(f"{name} is not a PCD file, or is truncated: it has no DATA line.")
    text = as_utf8(head[: last.end()].removeprefix(codecs.BOM_UTF8)).decode()
    lines = [words for line in re.split(r"[\r\n]", text) if (words := _words(line))]
    entries = {words[0].upper(): words[1:] for words in lines}
    encoding = last[1].decode().lower()
    if encoding not in _ENCODINGS:
        raise InputError(f"{name}: DATA is {encoding!r}, not one of {', '.join(_ENCODINGS)}.")
    try:
        count, facts = _count_and_facts(entries)
        fields = _fields(entries)
    except ValueError as error:
        raise InputError(f"{name} has a damaged header: {error}.") from None
    first_point = re.split(rb"[\r\n]", head[last.end() :].lstrip(), maxsplit=1)[0]
    return PcdHeader(fields, count, encoding, last.end(), len(lines), facts, first_point)


def _words(line: str) -> list[str]:
    return re.sub(r"(^|\s)#.*", "", line).split()


def _numbers(entries: dict[str, list[str]], keyword: str, length: int, usual: int = 1) -> list[int]:
    """Return the whole numbers of a line, or the `usual` ones if there is no such line."""
    words = entries.get(keyword, [str(usual)] * length)
    if len(words) != length or not all(word.isdecimal() and len(word) < 19 for word in words):
        wanted = "one whole number" if length == 1 else f"{length} whole numbers"
        raise ValueError(f"{keyword} is {' '.join(words)[:60]!r}, not {wanted}")
    return [int(word) for word in words]


def _count_and_facts(entries: dict[str, list[str]]) -> tuple[int, dict[str, Any]]:
    if not entries.keys() & {"WIDTH", "POINTS"}:
        raise ValueError("neither POINTS nor WIDTH gives the number of points")
    (width,), (height,) = _numbers(entries, "WIDTH", 1), _numbers(entries, "HEIGHT", 1)
    (count,) = _numbers(entries, "POINTS", 1, width * height)
    facts: dict[str, Any] = {"width": width, "height": height} if "WIDTH" in entries else {}
    viewpoint = [float(word.replace(",", ".")) for word in entries.get("VIEWPOINT", ())]
    if viewpoint and np.isfinite(viewpoint).all():
        facts["viewpoint"] = viewpoint
    return count, facts


def _fields(entries: dict[str, list[str]]) -> list[PcdField]:
    names = entries.get("FIELDS") or entries.get("COLUMNS")
    if not names:
        raise ValueError("it names no FIELDS")
    kinds = [kind.upper() for kind in entries.get("TYPE", ["F"] * len(names))]
    if len(kinds) != len(names):
        raise ValueError(f"TYPE has {len(kinds)} entries for {len(names)} fields")
    sizes, counts = _numbers(entries, "SIZE", len(names), 4), _numbers(entries, "COUNT", len(names))
    fields = []
    for title, kind, size, count in zip(names, kinds, sizes, counts, strict=True):
        if size not in _SIZES.get(kind, ()) or count > MAX_COLUMNS:
            raise ValueError(f"{title!r} cannot have TYPE {kind}, SIZE {size} and COUNT {count}")
        if count:
            shape = (count,) if count > 1 else ()
            fields.append(PcdField(title, np.dtype((f"<{kind.lower()}{size}", shape))))
    return fields

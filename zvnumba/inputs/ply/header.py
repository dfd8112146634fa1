"""The header of a PLY file: its encoding, and the elements that follow with their properties."""

import codecs
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zvnumba.errors import InputError
from zvnumba.inputs.text.decode import TextFile, as_utf8, open_text
from zvnumba.store.backends.backend import Backend

_HEADER_SIZES = (1 << 14, 1 << 20, 1 << 27)
"""How much is searched for the end of the header, which may list many categories."""

TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
"""The types of the PLY specification."""

_SIZED = re.compile(r"u?int(8|16|32|64)|float(32|64)")
_BYTE_ORDERS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
_RESAVED = re.compile(rb"\xff\xfe|\xfe\xff|ply\r(?!\n)format ascii")
"""An ASCII file that an editor has saved as UTF-16, or with old Mac line ends."""
_END = re.compile(rb"^[ \t]*end_header[ \t]*(\r?\n|\Z)", re.MULTILINE)


@dataclass(frozen=True)
class Property:
    """A value of `dtype`, in the file's byte order; with a `count_dtype`, a list of them."""

    name: str
    dtype: np.dtype[Any]
    count_dtype: np.dtype[Any] | None = None


@dataclass(frozen=True)
class Element:
    name: str
    count: int
    properties: list[Property] = field(default_factory=list)


@dataclass(frozen=True)
class PlyHeader:
    """`byte_order` is None for ASCII. The header takes `size` bytes and `lines` lines of `file`."""

    byte_order: str | None
    elements: list[Element]
    size: int
    lines: int
    comments: list[str]
    file: TextFile


def read_header(backend: Backend, key: str, name: str) -> PlyHeader:
    file = TextFile(backend, key, name)
    for size in _HEADER_SIZES:
        head = backend.get(key, 0, size) or b""
        whole = len(head) < size
        if _RESAVED.match(head):
            file = open_text(backend, key, name)
            head = file.head(size)
        if head[:6].removeprefix(codecs.BOM_UTF8)[:3].lower() != b"ply":
            raise InputError(f"{name} is not a PLY file: it does not start with 'ply'.")
        end = _END.search(head)
        if (end and end[1]) or whole or b"\0" in head:
            break
    if end is None:
        raise InputError(f"{name} is truncated or damaged: its header has no 'end_header'.")
    lines = as_utf8(head[: end.start()]).decode().split("\n")
    encoding, comments = None, []
    elements: list[Element] = []
    for number, line in enumerate(lines[1:], 2):
        order = _BYTE_ORDERS.get(encoding or "") or "<"
        match line.split():
            case [] | ["obj_info", *_]:
                pass
            case ["comment", *_]:
                comments.append(line.strip().removeprefix("comment").lstrip())
            case ["format", word, _] if word in _BYTE_ORDERS:
                encoding = word
            case ["element", title, count] if count.isdecimal() and len(count) < 19 and encoding:
                elements.append(Element(title, int(count)))
            case ["property", "list", counter, kind, title] if elements and _known(counter, kind):
                types = _dtype(kind, order), _dtype(counter, order)
                elements[-1].properties.append(Property(title, *types))
            case ["property", kind, *title] if elements and title and _known(kind):
                elements[-1].properties.append(Property(" ".join(title), _dtype(kind, order)))
            case _:
                raise InputError(f"{name}, line {number}: {line.strip()[:80]!r} is not valid PLY.")
    if encoding is None:
        raise InputError(f"{name} is damaged: its header has no 'format' line.")
    if encoding != "ascii" and not file.addressable:
        raise InputError(f"{name} is damaged: it is binary, but was saved again as text.")
    return PlyHeader(_BYTE_ORDERS[encoding], elements, end.end(), len(lines), comments, file)


def _known(*kinds: str) -> bool:
    return all(kind in TYPES or _SIZED.fullmatch(kind) for kind in kinds)


def _dtype(kind: str, order: str) -> np.dtype[Any]:
    return np.dtype(TYPES.get(kind, kind)).newbyteorder(order)  # type: ignore[arg-type]

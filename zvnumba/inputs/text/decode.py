"""Read a text file as UTF-8, however it was saved: gzipped, with a byte-order mark, as UTF-16 or
UTF-32, in a legacy code page, or with old Mac line ends.
"""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from zvnumba.errors import InputError
from zvnumba.store.backends.backend import Backend

_PROBE = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
FOREIGN = (
    "the text is in neither UTF-8 nor a Western code page. Save the file as UTF-8, or name its "
    "encoding, such as --encoding cp1251"
)

_UNMARKED = {"utf-16": "utf-16-le", "utf-32": "utf-32-le", "utf-8": "utf-8-sig"}
"""Codecs for a stated encoding. Plain `utf-8` would let other bytes pass as Windows-1252."""
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4,}|(?:[\x81-\x83\x88-\x8f][^\n]){2}")
_WINDOWS = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return _WINDOWS[error.object[error.start]], error.start + 1


codecs.register_error("zvnumba-windows", _as_windows)


def as_utf8(data: bytes) -> bytes:
    """Return `data` itself if it is UTF-8; else read the bytes that are not as Windows-1252."""
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="zvnumba-windows").encode()
    return data


def foreign_line(data: bytes) -> int | None:
    """Return the first line, from 0, that is neither UTF-8 nor like any Western European text."""
    for run in _NOT_WESTERN.finditer(data):
        start, end = data.rfind(b"\n", 0, run.start()) + 1, data.find(b"\n", run.end() - 1)
        line = data[start : end if end >= 0 else len(data)]
        if as_utf8(line) is not line:
            return data.count(b"\n", 0, start)
    return None


def legacy_note(name: str) -> str:
    return (
        f"{name} is not UTF-8 and was read as Windows-1252. If its accents come out wrong, save "
        "it as UTF-8 or give --encoding."
    )


@dataclass
class TextFile:
    """A text file and how it is encoded. `mark` is the length of its byte-order mark."""

    backend: Backend
    key: str
    name: str
    gzipped: bool = False
    encoding: str = "utf-8"
    mark: int = 0
    mac_lines: bool = False
    note: str | None = None
    """What to tell the user once `chunks` has been read through."""

    @property
    def addressable(self) -> bool:
        """Byte `n` of the `stream` is byte `mark + n` of the file."""
        return not self.gzipped and self.encoding == "utf-8" and not self.mac_lines

    @property
    def suffix(self) -> str:
        return self.key.lower().removesuffix(".gz").rpartition(".")[2]

    def chunks(self, size: int = 1 << 22) -> Iterator[bytes]:
        """Yield the text as valid UTF-8, cut between any two characters."""
        rest = b""
        for data in self.stream(size):
            data = rest + data
            cut = len(data)
            while cut and len(data) - cut < 4 and data[cut - 1] >= 0x80:
                cut -= 1
                if data[cut] >= 0xC0:
                    break
            else:
                cut = len(data)
            data, rest = data[:cut], data[cut:]
            yield self._checked(data)
        if rest:
            yield self._checked(rest)

    def stream(self, size: int) -> Iterator[bytes]:
        """Yield the text with ASCII as ASCII; other bytes are still to go through `as_utf8`."""
        decoder = codecs.getincrementaldecoder(self.encoding)()
        try:
            for data in self._bytes(size):
                if self.encoding != "utf-8":
                    data = decoder.decode(data).encode()
                yield data.replace(b"\r", b"\n") if self.mac_lines else data
            decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not in the encoding {self.encoding.removesuffix('-sig')}, or is "
                f"damaged or cut short: {error}."
            ) from error

    def head(self, size: int = _PROBE) -> bytes:
        """Return the start of the `stream`, from `size` bytes of the file."""
        with closing(self.stream(size)) as stream:  # type: ignore[type-var]
            return next(stream, b"")

    def _checked(self, data: bytes) -> bytes:
        text = as_utf8(data)
        if text is not data:
            self.note = legacy_note(self.name)
        return text

    def _bytes(self, size: int) -> Iterator[bytes]:
        with self.backend.open(self.key) as file:
            source = gzip.GzipFile(fileobj=file) if self.gzipped else file
            try:
                source.read(self.mark)
                while data := source.read(size):
                    yield data
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"{self.name} is damaged or cut short: {error}.") from error


def open_text(backend: Backend, key: str, name: str, encoding: str | None = None) -> TextFile:
    """Find out how a file is encoded; refuse one that is not text.

    A byte-order mark decides, then `encoding` as `codecs.lookup` spells it, then the first bytes.
    """
    file = TextFile(backend, key, name, gzipped=backend.get(key, 0, 2) == b"\x1f\x8b")
    head = file.head()
    marked = [(len(mark), codec) for mark, codec in _MARKS if head.startswith(mark)]
    if marked:
        file.mark, file.encoding = marked[0]
    elif encoding is not None:
        file.encoding = _UNMARKED.get(encoding, encoding)
    elif len(head) > 1 and 4 * head.count(0) > len(head):
        # ASCII in UTF-16 has a zero in every other byte, and hardly any in between.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if 20 * min(even, odd) < max(even, odd):
            file.encoding = "utf-16-le" if odd > even else "utf-16-be"
    head = file.head()
    if b"\0" in head:
        raise InputError(f"{name} is not a text file: it holds zero bytes.")
    bare_returns = b"\r" in head[:-1] and b"\r\n" not in head
    file.mac_lines = bare_returns and head.count(b"\r") > head.count(b"\n")
    return file

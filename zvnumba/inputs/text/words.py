"""Blocks of a text file as lines of words, for formats whose lines differ in kind and length."""

from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from zvkernels.words import gather_words, parse_floats, parse_integers, split_words
from zvnumba.buffers import reuse
from zvnumba.errors import InputError
from zvnumba.inputs.text.decode import open_text
from zvnumba.store.backends.backend import Backend

MAX_LINE_BYTES = 1 << 24
_BLOCK_BYTES = 1 << 21
_MAX_NUMBER_BYTES = 64
_MISSING = ("na", "n/a", "<na>", "nan", "null", "none")


@dataclass(frozen=True)
class Words:
    """Line i has the `sizes[i]` words from `firsts[i]` on, and is line `numbers[i]` of the file.

    Blank lines and `#` comments are left out.
    """

    name: str
    text: np.ndarray
    spans: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    numbers: np.ndarray

    def keywords(self, words: np.ndarray) -> np.ndarray:
        """Return the first eight bytes of `words`, in lower case, to compare with `keyword`."""
        return gather_words(self.text, self.spans[words], 8).view("<u8")[:, 0]

    def word(self, word: int) -> str:
        start, end = self.spans[word]
        return self.text[start:end].tobytes().decode(errors="replace")

    def rest(self, line: int) -> str:
        """Return a line without its first word."""
        first = self.firsts[line]
        return " ".join(map(self.word, range(first + 1, first + self.sizes[line])))

    def where(self, line: int) -> str:
        return f"{self.name}, line {self.numbers[line]}"

    def wrong(self, word: int, cause: str) -> InputError:
        """Return the error for a word, of which `cause` is said."""
        line = int(np.searchsorted(self.firsts, word, "right")) - 1
        return InputError(f"{self.where(line)}: {self.word(word)[:40]!r} {cause}.")

    def missing(self, words: np.ndarray) -> np.ndarray:
        """Tell which of `words` stand for no value, as R's `NA` does."""
        return np.isin(self.keywords(words), [keyword(word) for word in _MISSING])

    def floats(self, words: np.ndarray, gaps: bool = False) -> np.ndarray:
        """Return `words`, of any shape, as correctly rounded float64; with `gaps`, `NA` is NaN."""
        flat = words.ravel()
        values, done = parse_floats(self.text, self.spans.take(flat, 0))
        if gaps and not done.all():
            absent = self.missing(flat)
            values[absent], done[absent] = np.nan, True
        if not done.all():
            values[~done] = self._convert(flat[~done], np.float64, "a number")
        return values.reshape(words.shape)

    def integers(self, words: np.ndarray) -> np.ndarray:
        """Return `words`, of any shape, as int64; `3.0` and `3e0` are integers too."""
        flat = words.ravel()
        values, done = parse_integers(self.text, self.spans.take(flat, 0))
        if not done.all():
            others = flat[~done]
            numbers = self.floats(others)
            if (fractional := numbers != np.floor(numbers)).any():
                raise self.wrong(others[fractional.argmax()], "is not an integer")
            large = np.abs(numbers) >= 2.0**53
            whole = np.where(large, 0, numbers).astype(np.int64)
            whole[large] = self._convert(others[large], np.int64, "an integer that fits in int64")
            values[~done] = whole
        return values.reshape(words.shape)

    def typed(self, words: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
        """Return `words` in the type that the file declares for them."""
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return self.floats(words).astype(dtype)
        if dtype == np.uint64 and words.size:
            meaning = "an integer that fits in uint64"
            return self._convert(words.ravel(), np.uint64, meaning).reshape(words.shape)
        values = self.integers(words)
        items = values.astype(dtype)
        if (changed := items != values).any():
            raise self.wrong(words.flat[changed.argmax()], f"does not fit in {dtype}")
        return items

    def _convert(self, words: np.ndarray, dtype: type, meaning: str) -> np.ndarray:
        """Leave to NumPy the spellings that the kernels do not read; find any word it refuses."""
        spans = self.spans[words]
        lengths = spans[:, 1] - spans[:, 0]
        if (long := lengths > _MAX_NUMBER_BYTES).any():
            raise self.wrong(words[long.argmax()], f"is not {meaning}")
        width = int(lengths.max(initial=1))
        letters = gather_words(self.text, spans, width)
        letters[letters == ord("_")] = ord("?")  # Python alone reads 1_0 as ten.
        texts = letters.view(f"S{width}")[:, 0]
        try:
            return texts.astype(dtype)
        except (ValueError, OverflowError):
            if len(words) == 1:
                hint = "; decimals need a point" if b"," in texts[0] else ""
                raise self.wrong(words[0], f"is not {meaning}{hint}") from None
        return np.concatenate([self._convert(h, dtype, meaning) for h in np.array_split(words, 2)])


def keyword(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(text.encode()[:8], "little"))


def text_size(backend: Backend, key: str) -> int:
    """Return about how many bytes of text a file holds. Gzip ends with that number, mod 2^32."""
    size = backend.size(key) or 0
    if size < 4 or not key.lower().endswith(".gz"):
        return size
    return max(size, int.from_bytes(backend.get(key, size - 4, 4) or b"", "little"))


def decoded(backend: Backend, key: str, name: str, notes: list[str]) -> Iterator[bytes]:
    """Yield a file's text as UTF-8 chunks, adding to `notes` any guess about its encoding."""
    text = open_text(backend, key, name)
    for chunk in text.chunks():
        if b"\0" in chunk:
            raise InputError(f"{name} is damaged: its text holds zero bytes.")
        # Files that were joined end to end each bring their byte-order mark.
        yield chunk if chunk.isascii() else chunk.replace(BOM_UTF8, b"")
    if text.note:
        notes.append(text.note)


def split(chunks: Iterable[bytes], name: str, first_line: int = 1) -> Iterator[Words]:
    """Yield the words of `chunks`, in blocks of whole lines."""
    left = b""
    for chunk in chunks:
        for start in range(0, len(chunk), _BLOCK_BYTES):
            left += chunk[start : start + _BLOCK_BYTES]
            if len(left) < _BLOCK_BYTES:
                continue
            cut = _last_break(left)
            if len(left) - cut > MAX_LINE_BYTES:
                raise InputError(
                    f"{name}, line {first_line}: longer than the limit of {MAX_LINE_BYTES:,} bytes."
                )
            words, ends = split_block(left[:cut], name, first_line)
            yield words
            left, first_line = left[cut:], first_line + ends
    yield split_block(left, name, first_line)[0]


def _last_break(text: bytes) -> int:
    """Return where the last complete line ends, splitting neither a CRLF nor a continued line."""
    end = len(text) - 1
    while (at := text.rfind(b"\n", 0, end)) >= 0 or (at := text.rfind(b"\r", 0, end)) >= 0:
        if text[at : at + 2] != b"\r\n" and not text[max(at - 80, 0) : at].rstrip().endswith(b"\\"):
            break
        end = at
    return at + 1


def split_block(raw: bytes, name: str, first_line: int) -> tuple[Words, int]:
    """Return the words of whole lines, and the number of line ends among them."""
    text = np.frombuffer(raw, np.uint8)
    spans, lines = (reuse(key, (len(raw) // 2 + 1, 2), np.int32) for key in ("spans", "lines"))
    count, kept, ends = split_words(text, spans, lines)
    firsts, numbers = lines[:kept].T.astype(np.int64, order="C")
    sizes = np.diff(firsts, append=count)
    return Words(name, text, spans[:count].copy(), firsts, sizes, numbers + first_line), ends

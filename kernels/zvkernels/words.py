"""Split text whose lines differ in kind and length into words, and read the numbers among them.

`text` is uint8. A word is a row of `spans`, (words, 2) int32: its first byte and the one after it.
"""

import numpy as np

from zvkernels.jit import kernel

_LF, _CR, _SPACE, _HASH, _PLUS, _MINUS, _DOT, _SLASH, _ZERO, _BACKSLASH, _E = b"\n\r #+-./0\\e"
_POWERS = np.array([float(10**power) for power in range(23)])


@kernel
def split_words(text: np.ndarray, spans: np.ndarray, lines: np.ndarray) -> tuple[int, int, int]:
    """Fill `spans`, and `lines` with the first word and the number of each line that has words.

    Both need `len(text) // 2 + 1` rows. Lines end at LF, CR or CRLF, unless their last word is a
    lone backslash; a word that starts with `#` starts a comment. Returns how many words, such
    lines, and line ends there are.
    """
    # Unsigned places spare each access the test for a negative index.
    one, size = np.uint64(1), np.uint64(len(text))
    words = at = np.uint64(0)
    kept = ends = 0
    fresh, joined = True, False
    while at < size:
        start, byte = at, text[at]
        at += one
        if byte <= _SPACE:
            if byte == _LF or (byte == _CR and (at == size or text[at] != _LF)):
                ends += 1
                fresh, joined = fresh or not joined, False
        elif byte == _HASH:
            while at < size and text[at] != _LF and text[at] != _CR:
                at += one
        else:
            while at < size and text[at] > _SPACE:
                at += one
            joined = byte == _BACKSLASH and at == start + one
            if not joined:
                if fresh:
                    lines[kept, 0], lines[kept, 1] = words, ends
                    kept += 1
                    fresh = False
                spans[words, 0], spans[words, 1] = start, at
                words += one
    return np.int64(words), kept, ends


@kernel
def gather_words(text: np.ndarray, spans: np.ndarray, width: int) -> np.ndarray:
    """Return the first `width` bytes of each word, ASCII in lower case, padded with zeros."""
    out = np.zeros((len(spans), width), np.uint8)
    for word in range(len(spans)):
        for place in range(min(width, spans[word, 1] - spans[word, 0])):
            byte = text[spans[word, 0] + place]
            out[word, place] = byte + 32 if 65 <= byte <= 90 else byte
    return out


@kernel
def _signed(text: np.ndarray, at: int, end: int) -> tuple[int, int, int]:
    """Read a sign and digits; return the value, the place after it and how many digits it has."""
    negative = at < end and text[at] == _MINUS
    if negative or (at < end and text[at] == _PLUS):
        at += 1
    value = digits = 0
    while at < end and _ZERO <= text[at] <= _ZERO + 9:
        if digits < 18:
            value = 10 * value + np.int64(text[at]) - _ZERO
        digits += 1
        at += 1
    return -value if negative else value, at, digits


@kernel
def parse_integers(text: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return int64 values, and which words are integers of at most 18 digits and so were read."""
    values = np.empty(len(spans), np.int64)
    done = np.empty(len(spans), np.bool_)
    for word in range(len(spans)):
        end = np.int64(spans[word, 1])
        values[word], at, digits = _signed(text, np.int64(spans[word, 0]), end)
        done[word] = at == end and 0 < digits <= 18
    return values, done


@kernel
def parse_floats(text: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return float64 values, and which words were read.

    Those are the decimals whose digits and power of ten are both exact in float64, so that one
    multiplication or division rounds correctly.
    """
    values = np.zeros(len(spans), np.float64)
    done = np.zeros(len(spans), np.bool_)
    for word in range(len(spans)):
        start, end = np.int64(spans[word, 0]), np.int64(spans[word, 1])
        mantissa, at, digits = _signed(text, start, end)
        mantissa, power = abs(mantissa), 0
        if at < end and text[at] == _DOT:
            at += 1
            while at < end and _ZERO <= text[at] <= _ZERO + 9 and digits < 18:
                mantissa = 10 * mantissa + np.int64(text[at]) - _ZERO
                at, digits, power = at + 1, digits + 1, power - 1
        if at < end and text[at] | 32 == _E:
            exponent, at, length = _signed(text, at + 1, end)
            power = power + exponent if 0 < length <= 4 else len(_POWERS)
        if at == end and 0 < digits <= 18 and mantissa <= 1 << 53 and abs(power) < len(_POWERS):
            value = mantissa * _POWERS[power] if power >= 0 else mantissa / _POWERS[-power]
            values[word] = -value if text[start] == _MINUS else value
            done[word] = True
    return values, done


@kernel
def parse_corners(text: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, int]:
    """Read OBJ corners, `v`, `v/vt`, `v//vn` or `v/vt/vn`, as (3, words) int64 with 0 for absent.

    Also returns the first word that is no such corner or names the vertex 0, or -1.
    """
    corners = np.zeros((3, len(spans)), np.int64)
    for word in range(len(spans)):
        at, end = np.int64(spans[word, 0]), np.int64(spans[word, 1])
        for part in range(3):
            value, after, digits = _signed(text, at, end)
            if digits > 18 or (value == 0 and part == 0) or (after > at and not digits):
                return corners, word
            corners[part, word] = value
            if after == end:
                break
            if part == 2 or text[after] != _SLASH:
                return corners, word
            at = after + 1
    return corners, -1

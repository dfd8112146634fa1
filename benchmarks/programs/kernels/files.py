"""The kernels that take geometry files and text apart."""

from collections.abc import Iterator

import numpy as np

from benchmarks.programs.kernels.case import Case, last_argument
from zvkernels import delimited, lzf, shapes, vocabulary, words

_TRACK = 100


def cases(rows: int, random: np.random.Generator) -> Iterator[Case]:
    yield from _tracks(rows // _TRACK, random)
    yield from _text(rows // 4, random)
    # Four literal bytes, then a copy of twelve from four bytes back.
    packed = np.tile(np.array([3, 1, 2, 3, 4, 7 << 5, 3, 3], np.uint8), rows)
    yield Case(lzf.expand_lzf, (packed, np.empty(16 * rows, np.uint8)))
    keys = random.integers(0, round(rows ** (1 / 3) / 2), (rows, 3), np.uint32)

    def weld() -> tuple[np.ndarray, np.ndarray]:
        _, firsts, inverse = np.unique(keys.view("V12").ravel(), True, True)
        return np.argsort(np.argsort(firsts))[inverse], np.sort(firsts)

    yield Case(shapes.weld, (keys,), weld)


def _tracks(count: int, random: np.random.Generator) -> Iterator[Case]:
    lengths, vertices = np.full(count, _TRACK), random.random((count * _TRACK, 3), np.float32)
    trk = np.insert(vertices.view(np.int32).reshape(count, -1), 0, _TRACK, axis=1).reshape(-1)
    yield Case(shapes.walk_tracks, (trk, 3, 0, lengths), moved=12 * count)
    yield Case(
        shapes.gather_track_rows,
        (trk, lengths, 0, 0, np.empty(vertices.shape, np.int32)),
        lambda: np.delete(trk, np.cumsum(3 * lengths + 1) - 3 * lengths - 1).reshape(-1, 3),
        last_argument,
    )
    tck = vertices.copy()
    tck[_TRACK - 1 :: _TRACK] = np.nan

    def gaps() -> np.ndarray:
        return np.isnan(tck[:, 0]) & np.isnan(tck[:, 1]) & np.isnan(tck[:, 2])

    def drop_delimiters() -> tuple[np.ndarray, np.ndarray]:
        found = gaps()
        return tck.compress(~found, axis=0), found.cumsum()[~found]

    yield Case(
        shapes.count_delimiters,
        (tck, 4096),
        lambda: np.add.reduceat(gaps(), np.arange(0, len(tck), 4096), dtype=np.int64),
    )
    yield Case(
        shapes.drop_delimiters,
        (tck, 0, np.empty(len(tck), np.int64)),
        drop_delimiters,
        lambda kept, rows, _, ids: (rows[:kept], ids[:kept]),
    )


def _text(count: int, random: np.random.Generator) -> Iterator[Case]:
    integers = random.integers(10**6, 10**7, count).astype("S7")
    decimals = integers.copy()
    decimals.view(np.uint8)[3::7] = ord(".")
    spans = (8 * np.arange(count)[:, None] + [0, 7]).astype(np.int32)
    text, fractions = (np.char.add(column, b" ").view(np.uint8) for column in (integers, decimals))
    room = np.empty((len(text) // 2 + 1, 2), np.int32)

    def values(found: tuple[np.ndarray, ...], *_: object) -> np.ndarray:
        return found[0]

    yield Case(
        words.split_words,
        (text, room, room),
        lambda: np.flatnonzero(np.diff(text > 32, prepend=False, append=False)).reshape(-1, 2),
        lambda found, _, spans, lines: spans[: found[0]],
        text.nbytes + spans.nbytes,
    )
    yield Case(words.gather_words, (text, spans, 7), lambda: text[spans[:, :1] + np.arange(7)])
    yield Case(words.parse_integers, (text, spans), lambda: integers.astype(np.int64), values)
    yield Case(words.parse_floats, (fractions, spans), lambda: decimals.astype(np.float64), values)

    def firsts() -> np.ndarray:
        _, first, inverse = np.unique(integers, True, True)
        return first[inverse]

    listed, slots = (text, 8 * np.arange(count + 1)), np.full(4 << count.bit_length(), -1, np.int32)
    yield Case(vocabulary.match_words, (*listed, slots, *listed, True), firsts)
    yield Case(words.parse_corners, (text, spans))

    table = fractions[: count // 4 * 32].copy()
    table[31::32] = ord("\n")
    outputs = np.empty_like(table), np.empty(count // 4, np.int32)
    yield Case(delimited.tidy_rows, (table, ord(" "), 4, True, False, count, *outputs))

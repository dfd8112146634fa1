"""Make Blosc frames without handing Blosc all of their data at once.

A frame is a header, a table of block offsets, and blocks that are compressed apart. So a cell can
be compressed in parts, by different tasks, and joined to the very bytes that one call would give.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass, replace
from functools import cache

import numpy as np

from zvkernels import repeats
from zvnumba import buffers
from zvnumba.format.ragged import as_bytes, offsets_of, plain
from zvnumba.scratch import storable
from zvnumba.store.backends.backend import Bytes
from zvnumba.store.zarr_v3 import blosc
from zvnumba.store.zarr_v3.codecs import Encoding

_UNCOMPRESSED = 0x02
"""The flag of a frame whose data follows the header as it is."""
_SEVERAL_BLOCKS = 1 << 22
_NOTHING = np.empty(0, np.uint8)


@storable
@dataclass(frozen=True)
class Edges:
    """A part's bytes before and after its whole blocks, and the stored `sizes` of those blocks.

    The `head` and `tail` are Blosc frames of their own, since they wait in scratch.
    """

    head: np.ndarray
    sizes: np.ndarray
    tail: np.ndarray


@cache
def _model(compressor: str, typesize: int) -> blosc.Header:
    """Return the header of a long frame, which tells the flags and block size that Blosc picks."""
    frame = as_bytes(Encoding(compressor).compress(np.zeros(_SEVERAL_BLOCKS, np.uint8), typesize))
    return blosc.read_header(frame, len(frame))


def _pack(header: blosc.Header) -> bytes:
    return blosc.HEADER.pack(*astuple(header))


def uncompressed_header(encoding: Encoding, typesize: int) -> Callable[[int], bytes]:
    """Return what gives the bytes that must precede data of some size that is stored as it is."""
    if encoding.compressor == "none":
        return lambda size: b""
    model, pack = _model(encoding.compressor, typesize), blosc.HEADER.pack
    fixed = (model.version, model.codec_version, model.flags | _UNCOMPRESSED, model.typesize)
    return lambda size: pack(*fixed, size, min(size, model.block), size + blosc.HEADER.size)


def compress_runs(words: np.ndarray, ends: np.ndarray, rest: np.ndarray) -> bytes | None:
    """Return a zstd frame of runs of words, as `zvkernels.repeats` has them; None if it cannot."""
    model, total = _model("zstd", repeats.WORD_BYTES), int(ends[-1])
    size, block_words = total * repeats.WORD_BYTES + len(rest), model.block // repeats.WORD_BYTES
    if size < model.block:
        return None
    room = blosc.HEADER.size + 64 * len(ends) + 160 * (total // block_words + 1)
    out = buffers.reuse("runs", room, np.uint8)
    stored = repeats.compress_runs(words, plain(ends), plain(rest, np.uint8), block_words, out)
    if stored < 0:
        return None
    return _pack(replace(model, size=size, stored=stored)) + out[blosc.HEADER.size : stored].data


def compress_part(
    encoding: Encoding, data: np.ndarray, offset: int, typesize: int
) -> tuple[Edges, np.ndarray]:
    """Return the edges and the whole blocks of `data`, which begins at `offset` in its frame."""
    if encoding.compressor == "none":
        return Edges(_NOTHING, np.array([len(data)]), _NOTHING), data.copy()
    block = _model(encoding.compressor, typesize).block
    first = min(-offset % block, len(data))
    stop = first + (len(data) - first) // block * block
    sizes, body = _blocks(encoding, data[first:stop], typesize)
    return Edges(_squeezed(data[:first], typesize), sizes, _squeezed(data[stop:], typesize)), body


def _squeezed(edge: np.ndarray, typesize: int) -> np.ndarray:
    return as_bytes(blosc.compress(edge, "lz4", 1, 0, typesize)) if len(edge) else _NOTHING


def _unsqueezed(frame: np.ndarray) -> np.ndarray:
    if not len(frame):
        return _NOTHING
    out = np.empty(blosc.read_header(frame, len(frame)).size, np.uint8)
    blosc.decompress(frame, out)
    return out


def _blocks(encoding: Encoding, data: np.ndarray, typesize: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes and the bytes of the blocks that `data` would be inside a longer frame."""
    block = _model(encoding.compressor, typesize).block
    count, padding = -(-len(data) // block), 0
    if not count:
        return np.empty(0, np.int64), _NOTHING
    frame = as_bytes(encoding.compress(data, typesize)) if len(data) >= block else data
    if len(frame) + 1024 > len(data):
        # Blosc shrinks the blocks of short data, and gives up on data that it cannot shorten.
        # A first block of zeros prevents both.
        padded, padding = np.concatenate([np.zeros(block, np.uint8), data]), 1
        frame = as_bytes(encoding.compress(padded, typesize))
    starts = frame[blosc.HEADER.size :][: 4 * (padding + count)].view("<i4")[padding:]
    return np.diff(starts.astype(np.int64), append=len(frame)), frame[starts[0] :]


@dataclass(frozen=True)
class _Blocks:
    """Consecutive blocks of a frame, of which `load` returns the stored bytes."""

    sizes: np.ndarray
    load: Callable[[], np.ndarray]


def join_parts(
    encoding: Encoding, parts: Iterable[tuple[Edges, Callable[[], np.ndarray]]], typesize: int
) -> Iterator[Bytes]:
    """Yield the bytes of the frame of all `parts`: edges, each with what loads its blocks."""
    if encoding.compressor == "none":
        yield from (load() for _, load in parts)
        return
    model = _model(encoding.compressor, typesize)

    def compressed(data: np.ndarray) -> _Blocks:
        sizes, body = _blocks(encoding, data, typesize)
        return _Blocks(sizes, lambda: body)

    whole, unfinished = [], _NOTHING
    for edges, load in parts:
        unfinished = np.concatenate([unfinished, _unsqueezed(edges.head)])
        if len(unfinished) == model.block:
            whole.append(compressed(unfinished))
            unfinished = _NOTHING
        if len(edges.sizes):
            whole.append(_Blocks(edges.sizes, load))
        unfinished = np.concatenate([unfinished, _unsqueezed(edges.tail)])
    if not whole:
        yield encoding.compress(unfinished, typesize)
        return
    size = sum(len(blocks.sizes) for blocks in whole) * model.block + len(unfinished)
    everything = [*whole, compressed(unfinished)]
    sizes = np.concatenate([blocks.sizes for blocks in everything])
    if 4 * len(sizes) + sizes.sum() <= size:
        yield _front(model, size, sizes)
        yield from (blocks.load() for blocks in everything)
    else:
        yield uncompressed_header(encoding, typesize)(size)
        yield from (_expand(model, blocks) for blocks in whole)
        yield unfinished


def _front(model: blosc.Header, size: int, sizes: np.ndarray) -> bytes:
    """Return the header and the table of a frame of `size` bytes in blocks of stored `sizes`."""
    starts = blosc.HEADER.size + 4 * len(sizes) + offsets_of(sizes)
    header = replace(model, size=size, stored=int(starts[-1]))
    return _pack(header) + starts[:-1].astype("<i4").tobytes()


def _expand(model: blosc.Header, blocks: _Blocks) -> np.ndarray:
    out = np.empty(len(blocks.sizes) * model.block, np.uint8)
    front = as_bytes(_front(model, len(out), blocks.sizes))
    blosc.decompress(np.concatenate([front, blocks.load()]), out)
    return out

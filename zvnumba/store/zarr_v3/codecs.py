"""Compress and decompress chunks. Common codecs go straight to numcodecs, the rest through Zarr.

A length found in compressed data is believed only if data of that size could expand to it.
"""

import json
import struct
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import zstd

from zvnumba import buffers
from zvnumba.errors import OptionError, StoreError, UnsupportedError
from zvnumba.format.ragged import as_bytes
from zvnumba.store.backends.backend import Bytes
from zvnumba.store.zarr_v3 import blosc

COMPRESSORS = ("zstd", "lz4", "none")
LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
VLEN_BYTES = {"name": "vlen-bytes", "configuration": {}}

_BLOCK_BYTES = 1 << 19
"""Larger blocks compress a little better and faster, but a small box must read whole ones."""
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True)
class Encoding:
    """How the cells of a level are stored. `shard` is the shape of a shard in chunks."""

    compressor: str = "zstd"
    shard: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.compressor not in COMPRESSORS:
            raise OptionError(f"--compressor takes zstd, lz4 or none, not {self.compressor!r}.")
        if self.shard is not None and (not self.shard or min(self.shard) < 1):
            raise OptionError(f"--shard takes positive numbers of chunks, not {self.shard}.")

    @property
    def limit(self) -> int:
        """The most bytes that one Zarr chunk can hold."""
        return 2**32 - 1 if self.compressor == "none" else blosc.largest_input()

    def codecs(self, typesize: int) -> list[dict[str, Any]]:
        """Return the Zarr description of `compress`."""
        if self.compressor == "none":
            return []
        settings = {"cname": self.compressor, "clevel": 1, "shuffle": "shuffle"}
        settings |= {"typesize": blosc.shuffle_width(typesize), "blocksize": _BLOCK_BYTES}
        return [{"name": "blosc", "configuration": settings}]

    def compress(self, data: np.ndarray, typesize: int) -> Bytes:
        """Compress flat uint8 `data` without holding the GIL; `none` returns `data` itself."""
        if self.compressor == "none":
            return data
        return blosc.compress(data, self.compressor, 1, _BLOCK_BYTES, typesize)


def checksum(data: Bytes) -> bytes:
    """Return the four bytes that Zarr's `crc32c` codec appends."""
    return struct.pack("<I", google_crc32c.value(bytes(data)))


def allocate(size: int, into: str | None) -> np.ndarray:
    """Return `size` bytes: fresh ones, or this thread's reused buffer called `into`."""
    return np.empty(size, np.uint8) if into is None else buffers.reuse(into, size, np.uint8)


def _unblosc(data: np.ndarray, into: str | None) -> np.ndarray:
    out = allocate(blosc.read_header(data, len(data)).size, into)
    blosc.decompress(data, out)
    return out


def _zstd_size(head: bytes) -> int | None:
    """Return the content size in a Zstandard frame header (RFC 8878), if it has one."""
    if len(head) < 6 or head[:4] != _ZSTD_MAGIC:
        raise StoreError("the data is not Zstandard, as its codecs say")
    descriptor = head[4]
    single_segment = descriptor & 0x20
    size_bytes = (1 if single_segment else 0, 2, 4, 8)[descriptor >> 6]
    if not size_bytes:
        return None
    window_bytes = 0 if single_segment else 1
    dictionary_bytes = (0, 1, 2, 4)[descriptor & 3]
    at = 5 + window_bytes + dictionary_bytes
    size = int.from_bytes(head[at : at + size_bytes], "little")
    return size + 256 if size_bytes == 2 else size


def _unzstd(data: np.ndarray, into: str | None) -> np.ndarray:
    size = _zstd_size(data[:18].tobytes())
    if size is None:
        return as_bytes(zstd.decompress(data))
    if size > len(data) * blosc.MAX_EXPANSION:
        raise StoreError(f"{len(data)} compressed bytes claim to hold {size}")
    out = allocate(size, into)
    if size:
        zstd.decompress(data, out)
    return out


def _ungzip(data: np.ndarray, into: str | None) -> np.ndarray:
    return as_bytes(zlib.decompress(data.data, wbits=31))


def _uncheck(data: np.ndarray, into: str | None) -> np.ndarray:
    if checksum(data[:-4]) != data[-4:].tobytes():
        raise StoreError("the CRC-32C checksum does not match")
    return data[:-4]


_DECODERS = {"blosc": _unblosc, "zstd": _unzstd, "gzip": _ungzip, "crc32c": _uncheck}


def is_direct(codecs: Sequence[dict[str, Any]]) -> bool:
    """Say whether `decompress` leaves little-endian values or vlen-bytes items."""
    first = codecs[0]
    little = (first.get("configuration") or {}).get("endian", "little") == "little"
    serial = first["name"] in ("bytes", "vlen-bytes") and little
    return serial and all(codec["name"] in _DECODERS for codec in codecs[1:])


def decompress(
    codecs: Sequence[dict[str, Any]], data: np.ndarray, into: str | None = None
) -> np.ndarray:
    """Undo all codecs but the first. The result never shares memory with `data`."""
    out = data
    for place in range(len(codecs) - 1, 0, -1):
        name = codecs[place]["name"]
        try:
            out = _DECODERS[name](out, into if place == 1 else None)
        except (RuntimeError, ValueError, zlib.error) as error:
            raise StoreError(f"the {name} data is damaged: {error}") from error
    if not out.flags.writeable or np.may_share_memory(out, data):
        copy = allocate(len(out), into)
        copy[:] = out
        return copy
    return out


def decode_with_zarr(
    node: dict[str, Any], shape: Sequence[int], codecs: Sequence[dict[str, Any]], data: np.ndarray
) -> np.ndarray:
    """Return one chunk of `shape` of the array `node`, whatever codecs Zarr knows."""
    import zarr
    from zarr.core.buffer import cpu
    from zarr.registry import get_codec_class

    for codec in codecs:
        try:
            get_codec_class(codec["name"])
        except (KeyError, ValueError):
            raise UnsupportedError(f"the codec {codec['name'][:80]!r} is not supported") from None
    alone = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": node["data_type"],
        "fill_value": node.get("fill_value"),
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(shape)}},
        "chunk_key_encoding": {"name": "default"},
        "codecs": list(codecs),
    }
    files = {"zarr.json": json.dumps(alone).encode(), "c" + "/0" * len(shape): data.tobytes()}
    store = zarr.storage.MemoryStore({k: cpu.Buffer.from_bytes(v) for k, v in files.items()})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.asarray(zarr.open_array(store, mode="r")[...])
    except Exception as error:  # Each codec has failures of its own; all are passed on.
        raise StoreError(f"Zarr cannot decode the chunk: {error}") from error

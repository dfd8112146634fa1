"""Read one Zarr v3 array, chunk by chunk, through a backend and without importing Zarr."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zvnumba import buffers
from zvnumba.errors import StoreError, UnsupportedError
from zvnumba.format import vlen
from zvnumba.format.fields import Fields, parse_dtype
from zvnumba.format.ragged import as_bytes, offsets_of
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.spans import Span
from zvnumba.store.zarr_v3 import blosc, codecs, shards

VLEN_TYPE = "variable_length_bytes"

# Chunks that hold only the fill value have no file, so nothing vouches for their size.
_MAX_UNSTORED_BYTES = 1 << 26
_MAX_UNSTORED_CHUNKS = 1 << 12


class ZarrArray:
    """The array `node` at `path`. `chunk_shape` and `codecs` are those inside any shards."""

    def __init__(self, backend: Backend, path: str, node: dict[str, Any]) -> None:
        fields = Fields(node, "the array's zarr.json")
        if node.get("node_type") != "array":
            raise StoreError("the node is not a Zarr array")
        if fields.items("storage_transformers", ()):
            raise UnsupportedError("storage transformers are not supported")
        self._backend, self._path, self._node = backend, path, node
        self.shape: tuple[int, ...] = fields.integers("shape")
        rank = len(self.shape)
        if not 1 <= rank <= 33:
            raise StoreError(f"the array has {rank} dimensions")
        grid, naming = fields.child("chunk_grid"), fields.child("chunk_key_encoding")
        if grid.text("name") != "regular":
            raise UnsupportedError(f"the chunk grid {grid.text('name')!r} is not supported")
        if naming.text("name") not in ("default", "v2"):
            raise UnsupportedError(f"the key encoding {naming.text('name')!r} is not supported")
        self._prefix = ["c"] if naming.text("name") == "default" else []
        usual = "/" if self._prefix else "."
        self._separator = naming.child("configuration", {}).text("separator", usual)
        if self._separator not in ("/", "."):
            raise StoreError(f"the chunk key separator is {self._separator[:20]!r}")
        self.chunk_shape = grid.child("configuration").integers("chunk_shape", length=rank, least=1)
        self.codecs = shards.parse_codecs(fields, "codecs")
        self.shards: shards.ShardReader | None = None
        if [codec["name"] for codec in self.codecs] == [shards.NAME]:
            settings = Fields(self.codecs[0]["configuration"], shards.NAME)
            inner = settings.integers("chunk_shape", length=rank, least=1)
            pairs = list(zip(self.chunk_shape, inner, strict=True))
            if any(outer % size for outer, size in pairs):
                raise StoreError(f"chunks of {inner} do not divide shards of {self.chunk_shape}")
            slots = tuple(outer // size for outer, size in pairs)
            self.shards = shards.ShardReader(backend, slots, settings)
            self.chunk_shape, self.codecs = inner, shards.parse_codecs(settings, "codecs")
        self.is_vlen = node.get("data_type") in (VLEN_TYPE, "bytes", "string")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of an array that is not of variable length."""
        name = self._node.get("data_type")
        if isinstance(name, dict):
            kind = Fields(name, "data_type")
            size = kind.child("configuration", {}).integer("length_bytes", 0)
            texts = {"fixed_length_utf32": f"<U{size // 4}", "null_terminated_bytes": f"|S{size}"}
            name = texts.get(kind.text("name"), kind.text("name"))
        return parse_dtype(name)

    @property
    def fill(self) -> np.ndarray:
        value, dtype = self._node.get("fill_value"), self.dtype
        try:
            if dtype.kind == "f" and isinstance(value, str) and value.startswith("0x"):
                return np.array(int(value, 16), f"u{dtype.itemsize}").view(dtype)
            with np.errstate(over="ignore"):
                return np.array(value, dtype).reshape(())
        except (TypeError, ValueError, OverflowError):
            raise StoreError(f"the fill value is not a {dtype}") from None

    def key(self, index: Sequence[int]) -> str:
        return f"{self._path}/{self._separator.join([*self._prefix, *map(str, index)])}"

    def stored(self) -> Iterator[tuple[int, ...]]:
        """Yield the index of every chunk that has a file or a slot in one, by listing."""
        files = {}
        for key, _ in self._backend.walk(self._path):
            parts = key[len(self._path) + 1 :].split(self._separator)[len(self._prefix) :]
            if len(parts) == len(self.shape) and all(part.isdecimal() for part in parts):
                files[key] = tuple(map(int, parts))
        if self.shards is None:
            yield from files.values()
            return
        slots, table_bytes = self.shards.slots, 16 * prod(self.shards.slots)
        filled = overlap.in_order(self._backend, self.shards.occupied, files, lambda _: table_bytes)
        for index, places in zip(files.values(), filled, strict=True):
            yield from map(tuple, (places + np.multiply(index, slots)).tolist())

    @property
    def by_range(self) -> bool:
        """Whether a part of a chunk can be decoded from a part of its stored bytes."""
        compression = [codec["name"] for codec in self.codecs[1:]]
        return codecs.is_direct(self.codecs) and compression in ([], ["blosc"])

    def spans(self, indices: ArrayLike) -> list[Span | None]:
        """Return where each chunk is stored; None if its shard does not have it."""
        table = np.asarray(indices, np.int64).reshape(-1, len(self.shape))
        if self.shards is None:
            return [Span(self.key(index), 0, None) for index in table.tolist()]
        homes, places = np.divmod(table, self.shards.slots)
        slots = np.ravel_multi_index(tuple(places.T), self.shards.slots).tolist()
        keys = map(cache(self.key), map(tuple, homes.tolist()))
        return self.shards.spans(list(zip(keys, slots, strict=True)))

    def _fetch(self, index: Sequence[int], into: str | None) -> tuple[np.ndarray | None, bool]:
        """Return a chunk's stored bytes, and whether they are the caller's to keep."""
        if self.shards is not None:
            shard, slot = shards.locate(index, self.shards.slots)
            data = self.shards.fetch(self.key(shard), slot)
        elif self._backend.is_local:
            key = self.key(index)
            size = self._backend.size(key)
            if size is None:
                return None, False
            final = len(self.codecs) == 1
            out = codecs.allocate(size, into) if final else buffers.reuse("stored", size, np.uint8)
            return out[: self._backend.read_into(key, 0, out)], final
        else:
            data = self._backend.get(self.key(index))
        return None if data is None else as_bytes(data), False

    def chunk(self, index: Sequence[int], into: str | None = None) -> np.ndarray | None:
        """Return a chunk as little-endian values or in vlen framing; None if it is not stored.

        The bytes are writable. With `into` they may lie in this thread's buffer of that name.
        """
        data, final = self._fetch(index, into)
        if data is None:
            return None
        if codecs.is_direct(self.codecs):
            return data if final else codecs.decompress(self.codecs, data, into)
        if prod(self.chunk_shape) > max(len(data) * blosc.MAX_EXPANSION, 1 << 20):
            raise StoreError(f"{len(data)} bytes cannot hold a chunk of {self.chunk_shape}")
        node = self._node | ({"data_type": VLEN_TYPE} if self._node["data_type"] == "bytes" else {})
        values = codecs.decode_with_zarr(node, self.chunk_shape, self.codecs, data)
        if not self.is_vlen:
            return as_bytes(values.astype(self.dtype))
        texts = [v.encode() if isinstance(v, str) else v for v in values.reshape(-1).tolist()]
        items = vlen.Items.packed(as_bytes(b"".join(texts)), offsets_of([len(t) for t in texts]))
        return vlen.frame(items, len(items))

    def items(self, index: Sequence[int]) -> vlen.Items | None:
        """Return the items of a chunk of a variable-length array, padding included."""
        if not self.is_vlen:
            raise StoreError("the array does not hold bytes of variable length")
        data = self.chunk(index)
        return None if data is None else vlen.split(data, prod(self.chunk_shape))

    def _values(self, index: Sequence[int]) -> np.ndarray | None:
        if self.is_vlen:
            items = self.items(index)
            if items is None:
                return None
            texts = [items[at].tobytes().decode(errors="replace") for at in range(len(items))]
            return np.array(texts).reshape(self.chunk_shape)
        data, size = self.chunk(index), prod(self.chunk_shape) * self.dtype.itemsize
        if data is not None and len(data) != size:
            raise StoreError(f"a chunk has {len(data)} bytes, but its shape needs {size}")
        return None if data is None else data.view(self.dtype).reshape(self.chunk_shape)

    def read(self, start: int = 0, stop: int | None = None, *, vouched: int = 0) -> np.ndarray:
        """Return rows `[start, stop)`; variable-length items as text.

        Few chunks may be missing, unless the caller knows that `vouched` rows exist.
        """
        stop = self.shape[0] if stop is None else min(stop, self.shape[0])
        low, high = (start, *(0 for _ in self.shape[1:])), (max(start, stop), *self.shape[1:])
        shape = [b - a for a, b in zip(low, high, strict=True)]
        fill = np.array("") if self.is_vlen else self.fill
        trusted = shape[0] <= vouched and prod(shape[1:]) * fill.itemsize <= 1 << 12
        axes = [
            range(a // size, -(-b // size) if b > a else 0)
            for a, b, size in zip(low, high, self.chunk_shape, strict=True)
        ]
        # Listing the indices of a false shape would itself exhaust memory.
        believable = prod(max(len(axis), 1) for axis in axes) <= 1 << 20
        found, missing = {}, 0
        for index in product(*axes) if believable else ():
            if (values := self._values(index)) is not None:
                found[index] = values
            elif (missing := missing + 1) > _MAX_UNSTORED_CHUNKS and not trusted:
                believable = False
                break
        unstored = prod(max(size, 1) for size in shape) - len(found) * prod(self.chunk_shape)
        if not believable or (unstored * fill.itemsize > _MAX_UNSTORED_BYTES and not trusted):
            raise StoreError(f"too little is stored for the declared shape {self.shape}")
        if len(found) == 1 and list(self.chunk_shape) == shape and start == 0:
            return found.popitem()[1]
        out = np.full(shape, fill, np.result_type(fill, *{v.dtype for v in found.values()}))
        for index, values in found.items():
            corner = [at * size for at, size in zip(index, self.chunk_shape, strict=True)]
            source = tuple(
                slice(max(a - c, 0), b - c) for a, b, c in zip(low, high, corner, strict=True)
            )
            part = values[source]
            firsts = (max(c - a, 0) for a, c in zip(low, corner, strict=True))
            out[tuple(slice(a, a + n) for a, n in zip(firsts, part.shape, strict=True))] = part
        return out

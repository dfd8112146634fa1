"""Paths as an uncompressed TRX zip file, which holds every attribute and group.

Text is written as codes, with the names in a JSON file beside them.
"""

import json
import re
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from zvnumba.export.request import ExportRequest
from zvnumba.export.shapes import in_three_axes, note_left_out
from zvnumba.format.ragged import spans
from zvnumba.inputs.arrays.objects import GROUP_NAME
from zvnumba.inputs.names import distinct, original_name
from zvnumba.model import Objects

_COPY_BYTES = 1 << 22


class _Archive:
    def __init__(self, zipped: zipfile.ZipFile) -> None:
        self._zipped = zipped

    def put(self, path: str, parts: Iterable[bytes], size: int) -> None:
        entry = zipfile.ZipInfo(path)  # Its fixed date keeps the bytes reproducible.
        entry.file_size, entry.external_attr = size, 0o644 << 16
        with self._zipped.open(entry, "w") as member:
            member.writelines(parts)

    def put_json(self, path: str, value: Any) -> None:
        if path not in self._zipped.namelist():
            text = json.dumps(value).encode()
            self.put(path, [text], len(text))

    def put_array(self, stem: str, values: np.ndarray) -> None:
        if values.dtype.kind in "UOT":
            names, values = np.unique(values.astype(str), return_inverse=True)
            self.put_json(f"{stem}.json", dict(enumerate(names.tolist())))
        self.put(_path(stem, values.dtype, values.shape[1:]), [values.tobytes()], values.nbytes)

    def put_spool(
        self, stem: str, spool: IO[bytes], held: np.dtype, dtype: np.dtype, shape: Sequence[int]
    ) -> None:
        size = spool.tell() // held.itemsize * dtype.itemsize
        spool.seek(0)
        blocks = iter(partial(spool.read, _COPY_BYTES), b"")
        parts = (np.frombuffer(block, held).astype(dtype).tobytes() for block in blocks)
        self.put(_path(stem, dtype, shape), parts, size)


def write(request: ExportRequest, objects: Objects, volume: dict[str, Any]) -> int:
    """Write the paths; `volume` gives the image's `affine` and `dimensions`."""
    schema = request.schema
    facts = schema.provenance.get("trx", {})
    dtype = np.promote_types(schema.dtype, np.float32)
    halves = facts.get("dtype") == "float16"
    lengths, owners = [np.zeros(1, np.int64)], [np.empty(0, np.int64)]
    with ExitStack() as stack:
        # A zip file takes one member at a time, but a block of paths adds to all of them.
        positions, *spools = (
            stack.enter_context(TemporaryFile(dir=request.path.parent))
            for _ in range(1 + len(schema.columns))
        )
        for paths in request.paths():
            block = in_three_axes(paths.positions).astype(dtype, copy=False)
            with np.errstate(over="ignore"):
                halves = halves and np.array_equal(block.astype(np.float16), block)
            positions.write(block.tobytes())
            for column, spool in zip(schema.columns, spools, strict=True):
                spool.write(paths.attributes[column.name].tobytes())
            lengths.append(np.diff(paths.offsets))
            owners.append(paths.object_ids)
        offsets, ids = np.cumsum(np.concatenate(lengths)), np.concatenate(owners)
        archive = _Archive(stack.enter_context(zipfile.ZipFile(request.path, "w")))
        header = {
            "DIMENSIONS": volume["dimensions"],
            "VOXEL_TO_RASMM": volume["affine"],
            "NB_VERTICES": int(offsets[-1]),
            "NB_STREAMLINES": len(ids),
        }
        archive.put_json("header.json", facts.get("header", {}) | header)
        archive.put_spool("positions", positions, dtype, np.dtype("<f2") if halves else dtype, [3])
        archive.put_array("offsets", offsets.astype("<u8"))
        names = _plain([original_name(schema, column.name) for column in schema.columns], request)
        for column, name, spool in zip(schema.columns, names, spools, strict=True):
            archive.put_spool(f"dpv/{name}", spool, column.dtype, column.dtype, column.shape)
            if column.categories is not None:
                archive.put_json(f"dpv/{name}.json", dict(enumerate(column.categories)))
        rows = np.searchsorted(objects.ids, ids)
        for key, name in zip(objects.attributes, _plain(objects.attributes, request), strict=True):
            archive.put_array(f"dps/{name}", objects.attributes[key][rows])
        _put_groups(archive, objects, ids, facts.get("group_data", {}), request)
        for path, value in facts.get("json", {}).items():
            archive.put_json(path, value)
    return int(offsets[-1])


def _put_groups(
    archive: _Archive,
    objects: Objects,
    ids: np.ndarray,
    given: dict[str, list[str]],
    request: ExportRequest,
) -> None:
    """Write the groups that have streamlines here; `given` lists the data each had in a TRX."""
    data = dict(objects.group_attributes)
    labels = [f"group_{number}" for number in range(len(objects.groups))]
    if GROUP_NAME in data and data[GROUP_NAME].dtype.kind in "UOT":
        labels = [
            str(name) or label for name, label in zip(data.pop(GROUP_NAME), labels, strict=True)
        ]
    numeric = [key for key, values in data.items() if values.dtype.kind in "biuf"]
    note_left_out(request, [key for key in data if key not in numeric])
    names = dict(zip(numeric, _plain(numeric, request), strict=True))
    for row, (group, label) in enumerate(zip(objects.groups, _plain(labels, request), strict=True)):
        firsts = np.searchsorted(ids, group)
        members = spans(firsts, np.searchsorted(ids, group, "right") - firsts)
        if len(members):
            archive.put_array(f"groups/{label}", members.astype("<u4"))
            for key in numeric:
                if key in given.get(label, numeric):
                    archive.put_array(f"dpg/{label}/{names[key]}", data[key][row : row + 1])


def _plain(names: Iterable[str], request: ExportRequest) -> list[str]:
    """Return distinct names without the dots and slashes that have a meaning in TRX."""
    given = list(names)
    plain = distinct([re.sub(r"[./\\]", "_", name) for name in given], fold=str)
    for name, written in zip(given, plain, strict=True):
        if name != written:
            request.note(f"{name!r} is written as {written!r}.")
    return plain


def _path(stem: str, dtype: np.dtype, shape: Sequence[int]) -> str:
    return ".".join([stem, *map(str, shape), "bit" if dtype.kind == "b" else dtype.name])

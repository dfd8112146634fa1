"""Paths as TRK, TCK or TRX, streamed in ascending object id. Positions count as RAS millimetres."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from zvnumba.errors import require
from zvnumba.export import trx
from zvnumba.export.request import ExportRequest
from zvnumba.export.shapes import check_axes, in_three_axes, note_left_out
from zvnumba.inputs.names import original_name
from zvnumba.inputs.tracts.tck import MAGIC
from zvnumba.model import Objects

_TRK_NAMES, _TRK_NAME_BYTES = 10, 20
_TRK_MAX_VOXELS = 32767


def write(request: ExportRequest) -> int:
    """Write the file type that the suffix names, with the header of the store's source."""
    check_axes(request)
    suffix, objects = request.path.suffix.lower(), request.objects()
    if suffix == ".trx":
        return trx.write(request, objects, _volume(request))
    return (_write_trk if suffix == ".trk" else _write_tck)(request, objects)


def _volume(request: ExportRequest) -> dict[str, Any]:
    """Return the image that the tracts lie in: the source's, or 1 mm voxels around the store."""
    for kind in ("trk", "trx"):
        facts = request.schema.provenance.get(kind, {})
        if facts.get("affine") and facts.get("dimensions"):
            return facts
    low, high = in_three_axes(np.array(request.store.root.bounds))
    affine = np.eye(4)
    affine[:3, 3] = np.floor(low)
    dimensions = np.minimum(np.ceil(high) - np.floor(low) + 1, _TRK_MAX_VOXELS)
    return {"affine": affine.tolist(), "dimensions": dimensions.astype(int).tolist()}


class _Singles:
    """Converts to float32, and remembers what that has rounded."""

    def __init__(self) -> None:
        self.rounded: dict[str, None] = {}

    def __call__(self, name: str, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            single = values.astype("<f4", copy=False)
        if single is not values and not np.array_equal(single, values, equal_nan=True):
            self.rounded[name] = None
        return single

    def report(self, request: ExportRequest) -> None:
        if self.rounded:
            request.note(f"Rounded to float32: {', '.join(self.rounded)}.")


def _with_groups(left_out: list[str], objects: Objects) -> list[str]:
    return [*left_out, "groups"] if objects.groups else left_out


def _write_tck(request: ExportRequest, objects: Objects) -> int:
    names = [column.name for column in request.schema.columns]
    note_left_out(request, _with_groups([*names, *objects.attributes], objects))
    entries = request.schema.provenance.get("tck", {}).get("header", ())
    single, vertices, tracks = _Singles(), 0, 0
    with request.path.open("wb") as file:
        file.write(_tck_header(entries, 0))
        for paths in request.paths():
            positions = single("positions", in_three_axes(paths.positions))
            file.write(np.insert(positions, paths.offsets[1:], np.nan, axis=0).data)
            vertices, tracks = vertices + len(positions), tracks + len(paths.object_ids)
        file.write(np.full(3, np.inf, "<f4").data)
        file.seek(0)
        file.write(_tck_header(entries, tracks))
    single.report(request)
    return vertices


def _tck_header(entries: list[list[str]], count: int) -> bytes:
    """Return a header whose length does not depend on `count`, padded to align the data."""
    lines = [MAGIC, *(f"{key}: {value}" for key, value in entries)]
    text = "\n".join([*lines, "datatype: Float32LE", f"count: {count:012}", "file: . "]).encode()
    start = (len(text) + 32) // 16 * 16
    return (text + b"%d\nEND\n" % start).ljust(start, b"\0")


def _write_trk(request: ExportRequest, objects: Objects) -> int:
    trk = require("nibabel.streamlines.trk", "tracts", "Writing TRK files")
    schema = request.schema
    header = _trk_header(trk, _volume(request))
    to_voxels = np.linalg.inv(trk.get_affine_trackvis_to_rasmm(header).astype(np.float64))
    per_point = {
        c.name: (original_name(schema, c.name), c.width)
        for c in schema.columns
        if c.categories is None
    }
    per_track = {
        key: (key, int(np.prod(values.shape[1:])))
        for key, values in objects.attributes.items()
        if values.dtype.kind in "biuf"
    }
    scalars = _name_fields(header, "scalar_name", "nb_scalars_per_point", per_point)
    properties = _name_fields(header, "property_name", "nb_properties_per_streamline", per_track)
    left = [column.name for column in schema.columns if column.name not in scalars]
    left += [key for key in objects.attributes if key not in properties]
    note_left_out(request, _with_groups(left, objects))
    single, vertices = _Singles(), 0
    with request.path.open("wb") as file:
        file.write(header.tobytes())
        for paths in request.paths():
            voxels = in_three_axes(paths.positions) @ to_voxels[:3, :3].T + to_voxels[:3, 3]
            rows = [voxels.astype("<f4"), *(single(k, paths.attributes[k]) for k in scalars)]
            owners = np.searchsorted(objects.ids, paths.object_ids)
            tails = [single(key, objects.attributes[key][owners]) for key in properties]
            file.writelines(_trk_records(np.column_stack(rows), paths.offsets, tails))
            vertices += len(voxels)
            header["nb_streamlines"] += len(owners)
        if not vertices:  # nibabel cannot load a file that names values but holds none.
            header = _trk_header(trk, _volume(request))
        file.seek(0)
        file.write(header.tobytes())
    single.report(request)
    return vertices


def _trk_header(trk: ModuleType, volume: dict[str, Any]) -> np.ndarray:
    header = np.zeros((), trk.header_2_dtype.newbyteorder("<"))
    affine = np.array(volume["affine"], np.float64)
    header["magic_number"], header["version"], header["hdr_size"] = b"TRACK", 2, header.nbytes
    header["voxel_to_rasmm"] = affine
    header["dimensions"] = np.minimum(volume["dimensions"], _TRK_MAX_VOXELS)
    header["voxel_sizes"] = volume.get("voxel_sizes") or np.linalg.norm(affine[:3, :3], axis=0)
    order = volume.get("voxel_order") or "".join(trk.aff2axcodes(affine))
    header["voxel_order"] = order.encode("latin-1")
    for field in ("origin", "image_orientation_patient"):
        header[field] = volume.get(field, 0)
    return header


def _name_fields(
    header: np.ndarray, names: str, total: str, wanted: dict[str, tuple[str, int]]
) -> list[str]:
    """Enter in `header` those of `wanted` (name in the file, width) that it has room for."""
    held: list[str] = []
    for key, (name, width) in wanted.items():
        field = (name if width == 1 else f"{name}\0{width}").encode("latin-1", "replace")
        if len(held) < _TRK_NAMES and len(field) <= _TRK_NAME_BYTES:
            header[names][len(held)] = field
            header[total] += width
            held.append(key)
    return held


def _trk_records(rows: np.ndarray, offsets: np.ndarray, tails: list[np.ndarray]) -> Iterator[bytes]:
    """Yield each path's vertex count, `rows` and `tails`, as words."""
    heads = np.diff(offsets).astype("<i4")
    extras = np.column_stack([heads, *(tail.view("<i4") for tail in tails)])
    places = np.column_stack([offsets[:-1], *[offsets[1:]] * (extras.shape[1] - 1)])
    words = rows.view("<i4").ravel()
    yield np.insert(words, places.ravel() * rows.shape[1], extras.ravel()).tobytes()

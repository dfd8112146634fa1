"""LAS files made by laspy, and laspy's view of a file in the shape of a store's."""

from types import SimpleNamespace

import laspy
import numpy as np
from numpy.testing import assert_array_equal

from zvnumba.inputs.opening import open_inputs

SAMPLES = [
    "las/1_4_w_evlr.las",
    "las/epsg_4326.las",
    "las/extrabytes.las",
    "laz/autzen_trim.laz",
    "laz/ign_colour_extrabytes.laz",
    "laz/ign_semis_2023_0292_6833.laz",
    "laz/isprs_CSite2_utm.laz",
    "laz/tiles/ign_77050_627755.laz",
    "laz/tiles/ign_77050_627760.laz",
    "copc/lone-star.copc.laz",
]

STORED_AS = {
    "extrabytes.las": {"Intensity": "Intensity_2"},
    # laspy does not read the second extra-bytes record, which names this byte.
    "ign_colour_extrabytes.laz": {"ExtraBytes": "confidence"},
}


def make_scan(
    path,
    count=500,
    *,
    point_format=3,
    version=None,
    scales=(0.01, 0.01, 0.001),
    offsets=(1000.0, -2000.0, 0.5),
    extra=(),
    crs=None,
    vlrs=(),
    seed=0,
):
    """Write a file in which every bit of every field is random, and return its path."""
    header = laspy.LasHeader(point_format=point_format, version=version)
    header.scales, header.offsets = np.array(scales), np.array(offsets)
    header.add_extra_dims(list(extra))
    header.vlrs.extend(vlrs)
    if crs is not None:
        header.add_crs(crs)
    rng = np.random.default_rng(seed)
    dtype = header.point_format.dtype()
    records = rng.integers(0, 256, count * dtype.itemsize, np.uint8).view(dtype)
    for name in dtype.names:
        if name in "XYZ":
            records[name] = rng.integers(-20_000, 20_000, count)
        elif dtype[name].base.kind == "f":
            records[name] = rng.normal(0, 100, records[name].shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    laspy.LasData(header, laspy.PackedPointRecord(records, header.point_format)).write(path)
    return path


def patch(path, at, data):
    content = bytearray(path.read_bytes())
    content[at : at + len(data)] = data
    path.write_bytes(content)
    return path


def by_laspy(path):
    """Return `.positions` and `.attributes`; scaled extra bytes as their stored numbers."""
    scan = laspy.read(path)
    renamed = STORED_AS.get(path.name, {})
    values = {}
    for name in list(scan.point_format.dimension_names)[3:]:
        whole = name in scan.points.array.dtype.names
        array = scan.points.array[name] if whole else np.asarray(scan[name])
        values[renamed.get(name, name)] = array[:, 0] if array.shape[1:] == (1,) else array
    if "red" in values:
        values["color"] = np.column_stack([values.pop(name) for name in ("red", "green", "blue")])
    return SimpleNamespace(positions=np.column_stack([scan.x, scan.y, scan.z]), attributes=values)


def sorted_rows(*columns):
    """Return the rows of the columns side by side, as bytes, in an order of their own."""
    table = np.hstack([np.ascontiguousarray(c).view("u1").reshape(len(c), -1) for c in columns])
    return np.sort(table.view(f"S{table.shape[1]}").ravel())


def assert_same_points(actual, expected):
    """Require the same fields, types and points, bit for bit, in any order."""

    def types(points):
        return {name: (v.dtype, v.shape) for name, v in points.attributes.items()}

    def rows(points):
        return sorted_rows(points.positions, *map(points.attributes.get, sorted(types(points))))

    assert types(actual) == types(expected)
    assert actual.positions.dtype == expected.positions.dtype
    assert_array_equal(rows(actual), rows(expected))


def opened(inputs, *, object_id=None, storage_options=None, **options):
    """Return the joined source and the notes that opening it gave."""
    notes = []
    context = SimpleNamespace(
        storage_options=storage_options or {},
        position_columns=None,
        encoding=None,
        skip_rows=0,
        skip_invalid=False,
        object_id=object_id,
        attributes=options.get("attributes"),
        memory=1 << 30,
        map=lambda label, function, items: [function(item) for item in items],
        note=notes.append,
    )
    return open_inputs(inputs, context, **options), "\n".join(notes)


def assert_same_records(path, original):
    """Require the original's records in any order, its form, and a true header."""
    ours, theirs = laspy.read(path), laspy.read(original)
    assert ours.points.array.dtype == theirs.points.array.dtype
    assert_array_equal(sorted_rows(ours.points.array), sorted_rows(theirs.points.array))
    assert _form(ours) == _form(theirs)
    assert_array_equal(ours.header.mins, ours.xyz.min(axis=0))
    assert_array_equal(ours.header.maxs, ours.xyz.max(axis=0))
    returns = np.bincount(ours.return_number, minlength=6)
    assert_array_equal(ours.header.number_of_points_by_return[:5], returns[1:6])


def _form(scan):
    header = scan.header
    records = [
        (record.user_id, record.record_id, record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or ())]
        if record.user_id != "copc"
    ]
    return (
        *(header.version, header.point_format.id, header.global_encoding.value, header.uuid),
        *(header.scales.tolist(), header.offsets.tolist(), sorted(records)),
    )

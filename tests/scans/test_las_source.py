"""The LAS reader against laspy, and on files that are not what they claim to be."""

import io
import pickle
import struct
from concurrent.futures import ThreadPoolExecutor

import laspy
import lazrs
import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal

from tests.support.scans import SAMPLES, assert_same_points, by_laspy, make_scan, opened, patch
from zvnumba.errors import InputError, ResourceError
from zvnumba.inputs.las import laz_decoder

EXTRA = [
    laspy.ExtraBytesParams("height", "i2", scales=[0.05], offsets=[10.0]),
    laspy.ExtraBytesParams("normal", "3f4"),
    laspy.ExtraBytesParams("treeID", "u8"),
    laspy.ExtraBytesParams("blob", "5u1"),
]


def read_all(path):
    source, _ = opened(path)
    return source.read(0, source.count)


def records(source, start, stop):
    out = np.empty((stop - start) * source.layout.size, np.uint8)
    source.read_records(start, stop, out)
    return out.tobytes()


@pytest.fixture(scope="module")
def chunked(tmp_path_factory):
    """A LAZ file of several chunks, and its records."""
    path = make_scan(tmp_path_factory.mktemp("laz") / "a.laz", 260_000, point_format=0)
    return path, laspy.read(path).points.array


@pytest.mark.parametrize("suffix", ["las", "laz"])
@pytest.mark.parametrize("point_format", range(11))
def test_every_point_format_equals_laspy(tmp_path, point_format, suffix):
    path = make_scan(tmp_path / f"a.{suffix}", point_format=point_format, extra=EXTRA)
    assert_same_points(read_all(path), by_laspy(path))
    source, _ = opened(path)
    assert records(source, 7, 400) == laspy.read(path).points.array[7:400].tobytes()
    assert source.rereadable == (suffix == "las")
    assert source.resolution == (0.01, 0.01, 0.001)


@pytest.mark.parametrize("minor", range(5))
def test_every_version(tmp_path, minor):
    path = make_scan(tmp_path / "a.las", point_format=1, version=f"1.{max(minor, 1)}")
    expected = by_laspy(path)
    assert_same_points(read_all(patch(path, 25, bytes([minor]))), expected)


def test_labels_and_scaling_are_recorded(tmp_path):
    schema = opened(make_scan(tmp_path / "a.las", extra=EXTRA))[0].schema
    measured = {column.name for column in schema.columns if column.label is False}
    assert measured == {"intensity", "scan_angle_rank", "gps_time", "color"}
    undecided = {column.name for column in schema.columns if column.label is None}
    assert {"height", "normal"} <= undecided  # A build decides by their names and values.
    height = schema.provenance["las"]["extra_bytes"][0]
    assert (height["name"], height["scales"], height["offsets"]) == ("height", [0.05], [10.0])
    assert schema == opened(make_scan(tmp_path / "other" / "b.laz", extra=EXTRA))[0].schema


def test_undocumented_bytes_are_kept(tmp_path):
    path = make_scan(tmp_path / "a.las", extra=EXTRA[1:2])
    patch(path, path.read_bytes().index(b"LASF_Spec"), b"elsewhere")
    assert read_all(path).attributes["ExtraBytes"].shape == (500, 12)
    assert_same_points(read_all(path), by_laspy(path))


def test_any_range_of_a_laz_file_from_any_thread(chunked):
    path, expected = chunked
    source = pickle.loads(pickle.dumps(opened(path)[0]))
    assert_array_equal(source.breaks(), np.arange(0, 260_000, 50_000))
    ranges = [(0, 260_000), (50_000, 51_000), (49_999, 50_001), (259_999, 260_000), (9, 9)]
    before = set(psutil.Process().children())
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda span: records(source, *span), ranges))
    assert found == [expected[start:stop].tobytes() for start, stop in ranges]
    assert set(psutil.Process().children()) <= before


def test_copc_breaks_are_its_nodes(data):
    path = data / SAMPLES[-1]
    source, _ = opened(path)
    with laspy.CopcReader.open(path) as reader:
        nodes = sorted(reader.root_page.entries.values(), key=lambda node: node.offset)
    assert np.diff([*source.breaks(), source.count]).tolist() == [n.point_count for n in nodes]


def test_laz_decodes_where_no_helper_starts(chunked, monkeypatch):
    path, expected = chunked
    monkeypatch.setattr(laz_decoder.sys, "executable", str(path.parent / "no-python"))
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(records, opened(path)[0], 5, 900).result() == expected[5:900].tobytes()


def test_a_killed_helper_is_reported_and_replaced(chunked):
    path, expected = chunked
    source, _ = opened(path)
    before = set(psutil.Process().children())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(records, source, 0, 10).result()
        (helper,) = set(psutil.Process().children()) - before
        helper.kill()
        with pytest.raises(ResourceError, match="killed"):
            pool.submit(records, source, 0, 10).result()
        assert pool.submit(records, source, 0, 10).result() == expected[:10].tobytes()


def test_laz_written_to_a_stream(tmp_path):
    path = make_scan(tmp_path / "a.laz")
    expected, start = by_laspy(path), laspy.read(path).header.offset_to_point_data
    content = path.read_bytes()
    path.write_bytes(content + content[start : start + 8])
    assert_same_points(read_all(patch(path, start, b"\xff" * 8)), expected)


def test_laz_without_chunks(tmp_path):
    path = make_scan(tmp_path / "a.laz")
    expected, start = by_laspy(path), laspy.read(path).header.offset_to_point_data
    content = path.read_bytes()
    (table,) = struct.unpack_from("<q", content, start)
    path.write_bytes(content[:start] + content[start + 8 : table])
    patch(path, content.index(b"laszip encoded") + 52, b"\1")
    assert_same_points(read_all(path), expected)


def test_a_chunk_table_with_false_lengths(tmp_path):
    path = make_scan(tmp_path / "a.laz")
    content, table = path.read_bytes(), io.BytesIO()
    (at,) = struct.unpack_from("<q", content, laspy.read(path).header.offset_to_point_data)
    lazrs.write_chunk_table(table, [(500, 2**30)], lazrs.LazVlr.new_for_compression(3, 0))
    path.write_bytes(content[:at] + table.getvalue())
    with pytest.raises(InputError, match="overrun"):
        opened(path)


@pytest.mark.parametrize(
    ("name", "point_format", "at", "value", "cause"),
    [
        ("a.las", 3, 0, b"PK\3\4", "not a LAS"),
        ("a.las", 3, 24, b"\2\0", "LAS 2.0"),
        ("a.las", 3, 94, b"\5\0", "header cannot be 5 bytes"),
        ("a.las", 3, 100, b"\xff" * 4, "variable-length records"),
        ("a.las", 3, 104, b"\x0b", "point format 11"),
        ("a.las", 3, 104, b"\x83", "no LASzip record"),
        ("a.las", 3, 105, b"\0\0", "records have 0 bytes"),
        ("a.las", 3, 107, struct.pack("<I", 501), "truncated.*501 points.*holds 500"),
        ("a.las", 3, 107, struct.pack("<I", 0), "counts 0 points.*holds 500"),
        ("a.las", 3, 131, struct.pack("<d", np.nan), "finite"),
        ("a.las", 3, 155, struct.pack("<d", np.inf), "finite"),
        ("a.laz", 3, 107, struct.pack("<I", 0), "counts 0 points"),
        ("a.laz", 3, 107, struct.pack("<I", 4 * 10**9), "counts 4,000,000,000 points"),
        ("a.laz", 3, 107, struct.pack("<I", 600), "cannot be decoded"),
        ("a.laz", 3, 107, struct.pack("<I", 400), "counts 400 points"),
        ("a.laz", 6, 247, struct.pack("<Q", 499), "counts 499 points.*holds 500"),
    ],
)
def test_a_false_header_is_refused(tmp_path, name, point_format, at, value, cause):
    path = patch(make_scan(tmp_path / name, point_format=point_format), at, value)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_all(path)


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_cut_anywhere_is_refused_on_opening(tmp_path, name):
    path = make_scan(tmp_path / name, point_format=6, extra=EXTRA[:1])
    content = path.read_bytes()
    for size in [4, 100, 300, 380, 500, 700, 5000, len(content) - 10, len(content) - 4]:
        path.write_bytes(content[:size])
        with pytest.raises(InputError, match=f"{name} is truncated"):
            opened(path)


@pytest.mark.parametrize("point_format", [3, 8])
def test_damaged_bytes_give_our_error_or_points(tmp_path, capfd, point_format):
    path = make_scan(tmp_path / "a.laz", 40, point_format=point_format, extra=EXTRA[:1])
    content, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(300):
        path = tmp_path / f"{trial}.laz"
        path.write_bytes(content)
        at = rng.integers(900) if trial % 5 else len(content) - rng.integers(2, 14)
        try:
            assert len(read_all(patch(path, at, rng.bytes(2))).positions) == 40
        except InputError as error:
            assert path.name in str(error)
            refused += 1
    assert refused > 30
    assert "panicked" not in capfd.readouterr().err


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_a_file_that_shrinks_after_opening(tmp_path, name):
    path = make_scan(tmp_path / name)
    source, _ = opened(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=name):
        source.read(0, 500)

"""Text tables as people save them."""

import codecs
import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.support import tables
from tests.support.tables import assert_same, assert_values
from zvnumba.errors import InputError, OptionError

HEADER = "x,y,z,gene,count,score\n"
GENES = ["Actb", "Gène", "Sox2"]
ROWS = [(n + 0.5, -n / 4, n * 10.0, GENES[n % 3], n * 7, n / 8) for n in range(60)]
BODY = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of UTF-16": gzip.compress(CLEAN.encode("utf-16")),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "spaces": CLEAN.replace(",", " "),
    "runs of spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "spaces and tabs": CLEAN.replace(",", " \t "),
    "space after commas": CLEAN.replace(",", ", "),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "upper-case axes": CLEAN.replace("x,y,z", '"X","Y","Z"'),
    "units": CLEAN.replace("x,y,z", "X (m),Y (m),Z [m]"),
    "commented header": "# " + CLEAN,
    "CloudCompare header": "//" + CLEAN,
    "title": "Survey of 3 May, north field\n\n" + CLEAN,
    "padded title": "Survey,,,,,\n,,,,,\n" + CLEAN,
    "comments": "# one\n# two, 3, 4\n" + CLEAN + "# the end\n",
    "separator hint": "sep=;\n" + GERMAN,
    "count": "60\n" + CLEAN,
    "count below the header": HEADER + "60\n" + BODY,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n"),
    "rows of empty cells": CLEAN.replace("\n", "\n,,,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "empty first column": "," + CLEAN.replace("\n", "\n,")[:-1],
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(text, small_pieces, way):
    points = text(SAVED[way])
    x, y, z, gene, count, score = zip(*ROWS, strict=True)
    assert_array_equal(points.positions, np.column_stack([x, y, z]))
    assert_values(points.attributes, {"gene": gene, "count": count, "score": score})
    assert [c.dtype for c in points.schema.columns] == ["u1", "u2", "f8"]
    assert [axis.name for axis in points.schema.axes] == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("way", "note"),
    [
        ("clean", "positions are from x, y, z"),
        ("Windows-1252", "read as Windows-1252"),
        ("decimal commas", "decimal comma"),
        ("title", "skipped line 1 "),
        ("comments", "skipped 1 comment line"),
    ],
)
def test_choices_and_skipped_lines_are_reported(text, way, note):
    assert note in text(SAVED[way]).notes


@pytest.mark.parametrize("name", ["a.tsv", "a.txt", "a.XYZ", "a.csv.gz", "a.pts.gz"])
def test_every_suffix(text, name):
    assert_same(text(SAVED["gzip"] if name.endswith("gz") else CLEAN, name), text(CLEAN))


@pytest.mark.parametrize(
    ("name", "row", "attributes"),
    [
        ("a.xyz", "1.5 2.5 3.5", {}),
        ("a.csv", "1.5,2.5,3.5,0.25", {"column_4": 0.25}),
        ("a.xyz", "1.5 2.5 3.5 200 100 0", {"color": [200, 100, 0]}),
        ("a.xyz", "1.5 2.5 3.5 0 0.6 0.8", {"column_4": 0, "column_5": 0.6, "column_6": 0.8}),
        ("a.pts", "1.5 2.5 3.5 -9", {"intensity": -9}),
        ("a.txt", "1,5;2,5;3,5;oak", {"column_4": "oak"}),
    ],
)
@pytest.mark.parametrize("rows", [1, 4])
def test_no_header(text, name, row, attributes, rows):
    points = text(f"{row}\n" * rows, name)
    assert points.positions.tolist() == [[1.5, 2.5, 3.5]] * rows
    assert_values(points.attributes, {key: [value] * rows for key, value in attributes.items()})


def test_a_last_column_that_fills_late_needs_no_header(text):
    assert text("1,2,3,\n" * 150).attributes == {}
    points = text("1,2,3,\n" * 150 + "1,2,3,oak\n")
    assert_values(points.attributes, {"column_4": [None] * 150 + ["oak"]})


def test_numbered_points_without_a_header_need_their_columns(text):
    content = "".join(f"{n},{n}.5,7.25,8.5\n" for n in (1, 2, 7, 101))
    with pytest.raises(InputError, match="--position-columns 2,3,4"):
        text(content)
    assert text(content, columns="2,3,4").positions[0].tolist() == [1.5, 7.25, 8.5]


def test_scans_in_one_pts_file_each_have_a_count(text):
    content = "2\n1 2 3\n4 5 6\n1\n7 8 9\n"
    assert text(content, "a.pts").positions.ravel().tolist() == list(range(1, 10))
    with pytest.raises(InputError, match="truncated: it declares 5 points, but holds 3"):
        text(content.replace("\n1\n", "\n3\n"), "a.pts")


def test_row_names_from_r(text):
    points = text('"x" "y" "v"\n"a" 1 2 3\n"b" 4 5 6\n', "a.txt")
    assert points.positions.tolist() == [[1, 2], [4, 5]]
    assert_values(points.attributes, {"column_1": ["a", "b"], "v": [3, 6]})


def column(cells):
    return "x,y,v\n" + "".join(f"{n},0.5,{cell}\n" for n, cell in enumerate(cells))


LATE = [
    ("7", "300", "u2", 7, 300),
    ("7", "-1", "i1", 7, -1),
    ("7", "2.5", "f8", 7, 2.5),
    ("7", "", "f8", 7, None),
    ("7", "NA", "f8", 7, None),
    ("7.5", "", "f8", 7.5, None),
    ("7.5", "inf", "f8", 7.5, np.inf),
    ("", "4", "f8", None, 4),
    ("7", str(2**64 - 1), "u8", 7, 2**64 - 1),
    ("7", "oak", "u1", "7", "oak"),
    ("7.50", "oak", "u1", "7.50", "oak"),
    ("7", "007", "u1", "7", "007"),
    ("7", "0x1F", "u1", "7", "0x1F"),
    ("7.5", str(2**53 + 1), "u1", "7.5", str(2**53 + 1)),
    ("-7", str(2**64 - 1), "u1", "-7", str(2**64 - 1)),
    ("", "oak", "i1", None, "oak"),
    ("oak", "7", "u1", "oak", "7"),
    ("NA", "oak", "u1", "NA", "oak"),
    ("TRUE", "false", "?", True, False),
]


@pytest.mark.parametrize(("early", "late", "dtype", "first", "last"), LATE)
def test_a_type_that_shows_late(text, monkeypatch, early, late, dtype, first, last):
    content = column([early] * 150 + [late])
    whole = text(content)
    assert whole.columns["v"].dtype == dtype
    assert_values(whole.attributes, {"v": [first] * 150 + [last]})
    monkeypatch.setattr("zvnumba.inputs.text.reader._PIECE_BYTES", 400)
    cut = text(content)
    assert_same(cut, whole)
    assert cut.notes == whole.notes


def test_two_columns_that_change_at_different_places(text, small_pieces):
    cells = [("oak" if n < 60 else "5", "elm" if n == 599 else "6") for n in range(600)]
    points = text("x,y,a,b\n" + "".join(f"1,2,{a},{b}\n" for a, b in cells))
    assert_values(points.attributes, dict(zip("ab", zip(*cells, strict=True), strict=True)))
    assert "'b' holds numbers and text" in points.notes


def test_large_ids_with_gaps_stay_exact(text):
    points = text(column([2**60 + 1, "", 5]))
    assert points.attributes["v"].tolist() == [2**60 + 1, points.columns["v"].missing, 5]
    assert "empty cells of 'v' are stored as" in points.notes


def test_one_word_among_too_many_numbers_splits_the_column(text, small_pieces, monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.text.reader.MAX_CATEGORIES", 50)
    points = text(column([*range(200), "lost"]))
    expected = {"v": [*range(200), None], "v_text": [None] * 200 + ["lost"]}
    assert_values(points.attributes, expected)
    assert "its other cells are in 'v_text'" in points.notes


WORDS = st.text('ab1,; "\né#/', min_size=1, max_size=30).map(lambda word: f"<{word}>")


@given(st.lists(WORDS, min_size=1, max_size=60), st.sampled_from(",;\t"), st.booleans())
def test_what_the_csv_module_writes_is_read_back(text, small_pieces, words, delimiter, packed):
    file = io.StringIO()
    rows = [(word, n / 3, -n) for n, word in enumerate(words)]
    csv.writer(file, delimiter=delimiter).writerows([("v", "x", "y"), *rows])
    content = file.getvalue().encode()
    points = text(gzip.compress(content) if packed else content)
    assert points.positions.tolist() == [list(row[1:]) for row in rows]
    assert points.attributes["v"].tolist() == words


def test_a_quoted_cell_that_holds_rows_is_not_cut(text, small_pieces):
    inner = "\n".join(f"{n},2,w" for n in range(300))
    points = text(column(["a", f'"{inner}"', "b"]))
    assert points.attributes["v"].tolist() == ["a", inner, "b"]


FAULTS = {
    "1,2": "the row has 2 values, but the table has 3 columns",
    "1,2,3,4": "the row has 4 values, but the table has 3 columns",
    "1,north,3": "the position column 'y' holds 'north'",
    "#N/A,2,3": "the position column 'x' holds '#N/A'",
    "1,nan,3": "the position column 'y' holds 'nan', which is not a finite number",
    "1,1e999,3": "the position column 'y' holds '1e999'",
    f"{2**53 + 1},2,3": "float64 holds exactly",
    ",2,3": "column 'x' has no value",
    '1,2,"3': "a quoted value starts here and is not closed",
    "1,2,a\rb": "the line holds a stray carriage return",
}


@pytest.mark.parametrize("row", FAULTS)
@pytest.mark.parametrize(("line", "packed"), [(2, False), (222, False), (222, True)])
def test_a_bad_row_is_named_with_its_line(text, small_pieces, row, line, packed):
    lines = column(range(300)).replace("\n40,", "\n\n40,").split("\n")
    lines[line - 1] = row
    content = "\n".join(lines).encode()
    with pytest.raises(InputError, match=rf"points\.csv, line {line}: .*{FAULTS[row]}"):
        text(gzip.compress(content) if packed else content)


@pytest.mark.parametrize("row", ["1.5 2.5", "1.5 north 3.5", "1.5 2.5 3.5 4.5", "north 2.5 3.5"])
def test_a_bad_first_row_is_not_taken_for_a_title(text, row):
    with pytest.raises(InputError, match="line 1"):
        text(f"{row}\n" + "1.5 2.5 3.5\n" * 5, "a.xyz")


def test_rows_are_located_by_line(text, small_pieces):
    source = text("title\n" + column(range(200)).replace("\n150,", "\n\n# note\n150,")).source
    assert [source.locate(row).split()[-1] for row in (0, 149, 150)] == ["3", "152", "155"]


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("", "a.csv", "is empty"),
        ("\n \n", "a.csv", "is empty"),
        ("x,y,z\n", "a.csv", "is empty"),
        (CLEAN, "a.xlsx", "unknown file type"),
        (b"PK\3\4\0\0\0\1\2" * 9, "a.csv", "not a text file"),
        (SAVED["gzip"][:-30], "a.csv.gz", "damaged or cut short"),
        (SAVED["UTF-16"][:-1], "a.csv", "damaged or cut short"),
        (column(["дерево"]).encode("cp1251"), "a.csv", "line 2: .*Save the file as UTF-8"),
        ("x\ty\n1,234\t5,678\n", "a.tsv", "line 2: .*decimals or thousands"),
        ("a,b,c\n1,2,3\n", "a.csv", "no columns are named like positions.*a, b, c"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_files_that_are_refused(text, content, name, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        text(content, name)


def test_limits(text, monkeypatch):
    long = "a" * (3 << 20)
    for content, line in ((long, 1), (column([*range(3000), long, 1]), 3002)):
        with pytest.raises(InputError, match=f"line {line}: .*limit of 1 MiB"):
            text(content)
    names = [f"c{n}" for n in range(10_000)]
    with pytest.raises(InputError, match="10,002 columns; the limit is 10,000"):
        text(",".join(["x", "y", *names]) + "\n" + ",".join("1" * 10_002))
    monkeypatch.setattr("zvnumba.inputs.tables.values.MAX_CATEGORIES", 50)
    content = column(f"w{n}" for n in range(51))
    with pytest.raises(InputError, match=r"'v' has more than 50 different texts.*--attributes"):
        text(content)
    assert len(text(content, attributes=[]).positions) == 51


def test_wide_and_long_rows_within_the_limits(text):
    names = [f"c{n}" for n in range(500)]
    points = text(",".join(["x", "y", "v", *names]) + f"\n1,2,{'a' * 900_000}" + ",7" * 500)
    assert_values(points.attributes, {"v": ["a" * 900_000]} | {name: [7] for name in names})


@pytest.mark.parametrize(
    ("header", "chosen"),
    [
        ("id,z,y,x", "x, y, z"),
        ("x_location,y_location,z_location,qv", "x_location, y_location, z_location"),
        ("Northing,Easting,Elevation,code", "Easting, Northing, Elevation"),
        ("lat,lon,alt,speed", "lon, lat, alt"),
        ("posX,posY,posZ,t", "posX, posY, posZ"),
        ("x,y,normal_x,normal_y", "x, y"),
        ("Position X [µm],Position Y [µm],a,b", "Position X [µm], Position Y [µm]"),
    ],
)
def test_position_columns_are_recognised(text, header, chosen):
    points = text(f"{header}\n0,1,2,3\n")
    assert f"positions are from {chosen}." in points.notes
    assert points.positions.tolist() == [[header.split(",").index(c) for c in chosen.split(", ")]]


def test_two_columns_make_a_plane_and_four_a_time_series(text):
    content = "frame,x,y,z\n0,1,2,3\n"
    assert [axis.name for axis in text(content, columns="X,Y").schema.axes] == ["x", "y"]
    axes = text(content, columns="frame,x,y,z").schema.axes
    assert [(a.name, a.type) for a in axes] == [("t", "time"), *((a, "space") for a in "xyz")]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": "x,q"}, "no column 'q'. It has x, y, z"),
        ({"columns": "x,x"}, "twice"),
        ({"columns": "x"}, "two or more"),
        ({"object_id": "x"}, "not a position"),
        ({"attributes": ["scor"]}, "Did you mean 'score'"),
    ],
)
def test_wrong_options(text, options, cause):
    with pytest.raises(OptionError, match=cause):
        text(CLEAN, **options)


def test_a_row_of_totals_is_pointed_out(text):
    assert "a row starts with 'Total'" in text("id,x,y\nP1,1,2\nP2,3,4\nTotal,4,6\n").notes


def test_repeated_titles_keep_both_columns(text):
    points = text("x,y,v,v\n1,2,3,4\n")
    assert_values(points.attributes, {"v": [3], "v_2": [4]})
    assert "two columns are named 'v'" in points.notes


@pytest.mark.parametrize(
    ("cells", "ids", "kept"),
    [
        ([9, 2**62, 9], [9, 2**62, 9], None),
        (["9.0", "4.0"], [9, 4], None),
        ([5, -1, 5], [1, 0, 1], [-1, 5]),
        ([2**64 - 1, 3], [1, 0], [3, 2**64 - 1]),
        (["b", "", "a", "b"], [2, 0, 1, 2], ["", "a", "b"]),
        ([5, "", 4, ""], [1, 2, 0, 2], [4, 5, None]),
    ],
)
def test_object_ids(text, cells, ids, kept):
    points = text(column(cells), object_id="v")
    assert (points.object_ids.tolist(), points.attributes) == (ids, {})
    objects = points.source.objects()
    assert_values(objects.attributes if objects else {}, {"v": kept} if kept else {})


def test_a_second_run_takes_sound_scratch_and_replaces_the_rest(tmp_path, small_pieces):
    (tmp_path / "a.csv").write_text(CLEAN, "utf-8")
    first = tables.load(tmp_path / "a.csv", tmp_path / "scratch")
    zeroed, short, sound, *_ = (tmp_path / "scratch").glob("*/*")
    zeroed.write_bytes(bytes(24) + zeroed.read_bytes()[24:])
    short.write_bytes(short.read_bytes()[:-3])
    inode = sound.stat().st_ino
    assert_same(tables.load(tmp_path / "a.csv", tmp_path / "scratch"), first)
    assert sound.stat().st_ino == inode


def test_files_share_one_dictionary(tmp_path, load):
    for name, cells in (("a", ["oak", "elm"]), ("b", ["ash", "oak"])):
        (tmp_path / f"{name}.csv").write_text(column(cells))
    points = load(tmp_path / "*.csv")
    assert points.columns["v"].categories == ("ash", "elm", "oak")
    assert points.attributes["v"].tolist() == ["oak", "elm", "ash", "oak"]

"""Headers, numbers and encodings that take more than a glance at a text table."""

import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

import zvnumba as zn
from tests.support.tables import assert_values
from zvnumba.errors import InputError, OptionError

POINTS = [[10.5, 20.5, 3.5], [11.5, 21.5, 4.5], [12.5, 22.5, 5.5]]
BODY = "".join(f"{x} {y} {z}\n" for x, y, z in POINTS)
NUMBERED = "".join(f"{n} {row}\n" for n, row in zip((7, 3, 9), BODY.splitlines(), strict=True))
MEASURED = BODY.replace("\n", " 6\n")


@pytest.mark.parametrize(
    "numbers", [(1, 2, 100, 101, 50), (9, 8, 7, 6), (1, 2, 2, 3), (1, "CP1", 2, 3)]
)
@pytest.mark.parametrize("rest", ["248.4,CP", "0"])
def test_point_numbers_in_any_order_are_not_taken_for_x(text, numbers, rest):
    content = "".join(f"{n},5402649.9,513449.7,{rest}\n" for n in numbers)
    with pytest.raises(InputError, match="--position-columns 2,3,4"):
        text(content)
    assert text(content, columns="2,3,4").positions[0, 0] == 5402649.9


@pytest.mark.parametrize("xs", [(4, 4, 4, 5), (-2, -1, 0, 1)])
def test_a_whole_x_of_a_grid_is_a_position(text, xs):
    assert text("".join(f"{x} 0.5 1.5 0.25\n" for x in xs)).positions[:, 0].tolist() == list(xs)


@pytest.mark.parametrize("header", ["", "x;y;z\n"])
@pytest.mark.parametrize(
    ("thousands", "mark", "delimiter"),
    [
        (" ", ",", "\t"),
        (" ", ",", ";"),
        (" ", ".", ","),
        ("\u00a0", ",", " "),
        ("\u202f", ",", ";"),
        ("'", ".", ";"),
        (".", ",", ";"),
        (",", ".", "\t"),
        (",", ".", " "),
    ],
)
def test_thousands_where_the_file_leaves_no_doubt(text, header, thousands, mark, delimiter):
    content = header + "1_204^5;2_310^25;12^5\n-1_001_998^25;2_405;11^5\n"
    points = text(content.translate({ord("_"): thousands, ord("^"): mark, ord(";"): delimiter}))
    assert points.positions.tolist() == [[1204.5, 2310.25, 12.5], [-1001998.25, 2405, 11.5]]
    assert "between thousands" in points.notes


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=200), st.booleans())
def test_formatted_numbers_read_back(text, small_pieces, cents, german):
    lines = [f"{n / 100:,.2f}\t0.5\t{n:,}\n" for n in [123456, *cents]]
    content = "x\ty\tcount\n" + "".join(lines)
    points = text(content.translate(str.maketrans(",.", ".,")) if german else content)
    assert points.positions[1:, 0].tolist() == [n / 100 for n in cents]
    assert points.attributes["count"][1:].tolist() == cents


def test_thousands_that_show_late_or_only_in_text(text):
    points = text("x\ty\tzip\n" + "1.5\t2.5\t12 345\n" * 150 + "1,204.5\t3\t54 321\n")
    assert points.positions[-1].tolist() == [1204.5, 3]
    assert points.attributes["zip"][-1] == "54 321"
    with pytest.raises(InputError, match=r"line 152: .*'1,204'"):
        text("x\ty\n" + "1.5\t2.5\n" * 150 + "1,204\t3\n")


@pytest.mark.parametrize(
    "row", ["1 204,5 2 310,25 12,5", "1,204.5,2,310.25,12.5", "1 204,5\t2 310,25"]
)
def test_thousands_that_could_be_columns_are_refused(text, row):
    with pytest.raises(InputError, match=r"line 1: .*columns .* thousands"):
        text(f"{row}\n" * 3)


@pytest.mark.parametrize("content", ["1,5 204,5 310,5\n", "x y z\n1,5 204,5 310,5\n"])
def test_decimal_commas_between_spaces_are_not_thousands(text, content):
    assert text(content).positions.tolist() == [[1.5, 204.5, 310.5]]


def test_a_header_says_that_a_space_is_a_delimiter(text):
    assert text("x y z\n1 204.5\t3.5\n").positions.tolist() == [[1, 204.5, 3.5]]


@pytest.mark.parametrize("filler", [0, 150])
def test_ids_that_differ_only_in_spelling_are_different_objects(text, small_pieces, filler):
    cells = ["1.1"] * (1 + filler) + ["1.10", "1.2"]
    points = text("x,y,v\n" + "".join(f"0,0,{cell}\n" for cell in cells), object_id="v")
    assert points.object_ids[-3:].tolist() == [0, 1, 2]
    assert points.source.objects().attributes["v"].tolist() == ["1.1", "1.10", "1.2"]


@pytest.mark.parametrize("words", [("Mean", "SD"), ("Std. Dev.", "max"), ("median:", "SEM")])
def test_rows_of_statistics_are_pointed_out(text, words):
    content = "x,y,name\n1,2,a\n" + "".join(f"3,4,{word}\n" for word in words)
    assert all(repr(word) in text(content).notes for word in words)


def test_a_gene_among_the_rows_is_no_statistic(text):
    assert "MAX" not in text("gene,x,y\nMAX,1,2\n" + "Actb,1,2\n" * 20).notes


@pytest.mark.parametrize(
    ("header", "body", "attribute"),
    [
        ("Point ID X Y Z", NUMBERED, "Point ID"),
        ("# Point ID X Y Z", NUMBERED, "Point ID"),
        ("Point ID X Y Z", NUMBERED.replace(" ", "\t"), "Point ID"),
        ("my own tree  X  Y  Z", NUMBERED, "my own tree"),
        ("x y z Scalar field", MEASURED, "Scalar field"),
        ("//X Y Z Scalar field", MEASURED, "Scalar field"),
        ("# x y z of all points", MEASURED, "column_4"),
        ("X (m) Y (m) Z (m) i", MEASURED, "i"),
        ("Position X Position Y Position Z i", MEASURED, "i"),
        ("# points of x y z", MEASURED, "column_4"),
    ],
)
def test_titles_that_hold_a_space(text, header, body, attribute):
    points = text(f"{header}\n{body}", "a.txt")
    assert (points.positions.tolist(), list(points.attributes)) == (POINTS, [attribute])


@pytest.mark.parametrize("header", ["//X Y Z R G B Scalar field", "X Y Z Scalar field R G B"])
def test_a_title_with_a_space_beside_the_colours(text, header):
    points = text(f"{header}\n{BODY.replace(chr(10), ' 7 7 7 7' + chr(10))}", "a.txt")
    assert sorted(points.attributes) == ["Scalar field", "color"]


def test_titles_that_cannot_be_told_apart(text):
    body = NUMBERED.replace("\n", " 6\n")
    assert "'Point' and 'ID' are read as two" in text(f"Point ID X Y Z\n{body}").notes
    with pytest.raises(InputError, match=r"line 1: the header has 6 words.*--skip-rows 1"):
        text("x y z a b c\n" + BODY.replace("\n", " 6 7\n"))


@pytest.mark.parametrize(
    ("top", "options"),
    [
        ("x,y,z,v\nmm,mm,mm,1/s\n", {}),
        ("x,y,z,v\n[µm],[µm],[µm],\n", {}),
        ("x,y,z,v\n,,,m/s\n", {}),
        ("x,y,z,v\n(m),(m),(m),1\n", {}),
        ("title\nx,y,z,v\nEast,Nord,Höhe,Wert\n# remark\nm,m,m,K\n---,---,---,Smp\n", {}),
        ("a,b,c,v\nmm,mm,mm,K\n", {"columns": "1,2,3"}),
        ("a,b,c,v\nmm,mm,mm,K\n", {"columns": "a,b,c"}),
    ],
)
def test_units_and_further_headers_are_skipped(text, top, options):
    points = text(top + MEASURED.replace(" ", ","), **options)
    assert points.positions.tolist() == POINTS
    assert_values(points.attributes, {"v": [6, 6, 6]})
    last = top.count("\n")
    assert f"skipped line {last}" in points.notes
    assert points.source.locate(0).endswith(f"line {last + 1}")


@pytest.mark.parametrize("row", ["NA,NA,NA,oak", ",,,oak", "#N/A,#N/A,#N/A,oak", "1x,2x,3x,oak"])
def test_a_first_point_without_a_position_is_no_header(text, row):
    with pytest.raises(InputError, match="line 2"):
        text(f"x,y,z,v\n{row}\n1,2,3,elm\n")


@pytest.mark.parametrize("names", [(1, 2, 3), (12, 4, 30), ("a", "b", "c")])
@pytest.mark.parametrize("delimiter", " \t,")
def test_row_names_without_quotes(text, names, delimiter):
    rows = (f"{name} {row}\n" for name, row in zip(names, BODY.splitlines(), strict=True))
    points = text(("x y z\n" + "".join(rows)).replace(" ", delimiter))
    assert points.positions.tolist() == POINTS
    assert_values(points.attributes, {"column_1": names})
    assert "first column names the rows" in points.notes


@pytest.mark.parametrize("body", [MEASURED, "5 2 3 4\n9 6 7 8\n"])
def test_a_last_column_without_a_title_is_not_row_names(text, body):
    with pytest.raises(InputError, match="line 2: the row has 4 values"):
        text("x y z\n" + body)


@pytest.mark.parametrize("skip", [1, 3, 30_000])
@pytest.mark.parametrize("packed", [False, True])
def test_skip_rows(text, skip, packed):
    content = ("1 2 3\n" * skip + "x y z\n" + BODY).encode()
    points = text(gzip.compress(content) if packed else content, skip_rows=skip)
    assert points.positions.tolist() == POINTS
    assert points.source.locate(0).endswith(f"line {skip + 2}")
    with pytest.raises(InputError, match="is empty"):
        text(content, skip_rows=skip + 9)


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1251", "дерево"), ("shift_jis", "表示"), ("cp1250", "łąka"), ("utf-16-be", "木")],
)
def test_a_stated_encoding(cli, tmp_path, encoding, word):
    path, store = tmp_path / "a.csv", tmp_path / "store"
    path.write_text(f"first\nx,y,{word}\n1,2,{word}\n", encoding)
    assert cli("build", path, "-o", store, "--encoding", encoding, "--skip-rows", "1").code == 0
    assert zn.read_points(store).attributes[word].tolist() == [word]


def test_a_wrong_encoding(text, tmp_path):
    with pytest.raises(InputError, match="not in the encoding utf-8"):
        text("x,y,v\n1,2,é\n".encode("cp1252"), encoding="utf-8")
    for name in ("klingon", "zip"):
        with pytest.raises(OptionError, match="encoding takes a name"):
            zn.build(tmp_path / "points.csv", tmp_path / "store", encoding=name)
    with pytest.raises(OptionError, match="is for text tables"):
        zn.build(POINTS, tmp_path / "store", skip_rows=1)


def test_positions_by_number_from_python(tmp_path):
    (tmp_path / "a.csv").write_text("a,b,c\n1,2,3\n")
    zn.build(tmp_path / "a.csv", tmp_path / "store", position_columns=[3, 1])
    assert zn.read_points(tmp_path / "store").positions.tolist() == [[3, 1]]


def test_asc_and_xyzrgb(text):
    assert text("//X Y Z\n3\n" + BODY, "a.asc").positions.tolist() == POINTS
    colored = text(BODY.replace("\n", " 0.5 0.25 1\n"), "a.xyzrgb")
    assert_values(colored.attributes, {"color": [[0.5, 0.25, 1]] * 3})
    with pytest.raises(InputError, match="ESRI grid"):
        text("ncols 3\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 1\n" + BODY, "a.asc")


def test_asc_beside_other_data_is_not_read(tmp_path, load):
    for name in ("a.xyz", "a.xyz.asc"):
        (tmp_path / "in").mkdir(exist_ok=True)
        (tmp_path / "in" / name).write_text(BODY)
    assert load(tmp_path / "in").positions.tolist() == POINTS

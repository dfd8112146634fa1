"""SWC skeletons, and graphs from node and edge tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.support.shapes import Loaded
from zvnumba.errors import InputError

FOREST = "30 3 1.5 0 0 0.25 10\n10 1 0 0 0 2 -1\n7 2 5 5 5 1 -1\n99 3 2.5 0 0 1 30\n"
NODES = "id,x,y,z,size\n30,0,0,0,1.5\n10,1,0,0,2\n20,0,1,0,3\n"


@pytest.fixture
def swc(tmp_path):
    def written(content):
        (tmp_path / "a.swc").write_bytes(content.encode() if isinstance(content, str) else content)
        return Loaded(tmp_path / "a.swc", tmp_path)

    return written


@pytest.fixture
def graph(tmp_path):
    def written(nodes, edges, **settings):
        (tmp_path / "nodes.csv").write_text(nodes)
        if isinstance(edges, str):
            (tmp_path / "edges.csv").write_text(edges)
            edges = tmp_path / "edges.csv"
        return Loaded(tmp_path / "nodes.csv", tmp_path, edges, **settings)

    return written


def test_a_folder_gives_an_object_for_each_file(data, tmp_path):
    loaded = Loaded(data / "swc", tmp_path)
    names = loaded.objects.attributes["name"].tolist()
    assert names == ["Neuron", "hemibrain_1734350788"]
    table = np.concatenate([np.loadtxt(data / f"swc/{name}.swc") for name in names])
    node_id, kind, radius = (loaded.attributes[key] for key in ("node_id", "type", "radius"))
    parent = np.full(len(table), -1)
    child, above = loaded.links.rows.T
    parent[child] = node_id[above]
    assert_array_equal(np.column_stack([node_id, kind, loaded.positions, radius, parent]), table)
    assert np.bincount(loaded.ids).tolist() == [847, 4465]
    assert_array_equal(loaded.ids[child], loaded.ids[above])


@pytest.mark.parametrize(
    "content",
    [
        FOREST,
        FOREST.replace("-1", "0"),
        FOREST.replace(" 10\n", " 1.0e1  # a remark\n\n"),
        "# µm\n".encode("cp1252") + FOREST.encode(),
        FOREST.replace("\n", "\r\n").encode("utf-16"),
        FOREST.replace("\n", "\r").encode("utf-8-sig"),
        FOREST.replace(" ", "\t").rstrip(),
        FOREST.replace(" ", ", "),
        "n,type,X,Y,Z,radius,parent\n" + FOREST.replace(" ", ","),
        FOREST.replace(" ", ";").replace(".", ","),
        FOREST.replace(".", ","),
        FOREST.replace("\n", "\n\ufeff"),
    ],
)
def test_gaps_any_order_and_several_roots_however_they_are_spelled(swc, content):
    loaded = swc(content)
    assert loaded.positions[:, 0].tolist() == [1.5, 0, 5, 2.5]
    assert loaded.attributes["node_id"].tolist() == [30, 10, 7, 99]
    assert loaded.attributes["radius"].tolist() == [0.25, 2, 1, 1]
    assert loaded.links.rows.tolist() == [[0, 1], [3, 0]]
    assert loaded.objects.ids.tolist() == [0]


def test_swc_with_large_ids_further_columns_and_an_empty_file(tmp_path):
    big = 2**62 + 1
    (tmp_path / "a.swc").write_text(f"0 1 0 0 0 1 -1 8.5\n{big} 1 1 0 0 1 0 9\n")
    (tmp_path / "b.swc").write_text("# nothing\n")
    (tmp_path / "c.SWC").write_text("1 1 0 0 0 1 -1\n")
    loaded = Loaded(tmp_path, tmp_path)
    assert loaded.attributes["node_id"].tolist() == [0, big, 1]
    assert_array_equal(loaded.attributes["column8"], [8.5, 9, np.nan])
    assert (loaded.links.rows.tolist(), loaded.ids.tolist()) == ([[1, 0]], [0, 0, 2])
    assert loaded.objects.attributes["name"].tolist() == ["a", "b", "c"]
    assert "b.swc holds no nodes" in loaded.notes


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("7 0 0 0 0 1 -1", r"line 5: id 7 is repeated; it is first used at .*a\.swc, line 3"),
        ("8 0 0 0 0 1 55", "line 5: parent 55 is the id of no node"),
        ("8 0 0 0 0 1 8", "line 5: this node is its own parent"),
        ("1 0 0 0 0 1 2\n2 0 0 0 0 1 3\n3 0 0 0 0 1 2", "line 6: this node is its own ancestor"),
        ("8 0 0 0", "line 5: expected 7 columns .* not 4"),
        ("8 0 0 zero 0 1 7", "line 5: 'zero' is not a number"),
        ("8.5 0 0 0 0 1 7", "line 5: '8.5' is not an integer"),
        (f"{2**63} 0 0 0 0 1 7", "line 5: .* is not an integer that fits in int64"),
        ("8 0 0 NaN 0 1 7", "line 5: the position .* is not finite"),
    ],
)
def test_a_bad_node_is_named(swc, more, message):
    with pytest.raises(InputError, match=rf"a\.swc, {message}"):
        swc(FOREST + more)


def test_a_title_that_is_no_comment_is_named(swc):
    with pytest.raises(InputError, match="line 1: 'Traced' is not a number"):
        swc("Traced by hand in the spring of last year\n" + FOREST)


@pytest.mark.parametrize(
    "edges",
    [
        "source,target\n10,30\n20,10\n",
        "To;From\n30;10\n10;20\n",
        "w,node1,node2\n5,10,30\n6,20,10\n",
        "10 30\n20 10\n",
        "10,30,0.5\n20,10,1\n",
        np.array([[10, 30], [20, 10]]),
        {"src": [10.0, 20.0], "dst": np.uint64([30, 10])},
    ],
)
def test_edges_name_nodes_by_id(graph, edges):
    loaded = graph(NODES, edges)
    assert (loaded.schema.geometry, loaded.links.rows.tolist()) == ("graph", [[1, 0], [2, 1]])
    assert loaded.attributes["size"].tolist() == [1.5, 2, 3]
    assert loaded.ids.tolist() == [0, 0, 0]


def test_text_ids_objects_and_link_attributes(graph, tmp_path):
    nodes = "name,x,y,cell\nb,0,0,4\na,1,0,4\nc,0,1,9\n"
    edges = {"source": ["a", "c"], "target": ["b", "c"], "w": [0.5, 2], "kind": ["gap", "axon"]}
    pd.DataFrame(edges).to_parquet(tmp_path / "edges.parquet")
    loaded = graph(nodes, tmp_path / "edges.parquet", object_id="cell")
    assert (loaded.links.rows.tolist(), loaded.ids.tolist()) == ([[1, 0], [2, 2]], [4, 4, 9])
    assert loaded.links.attributes["w"].tolist() == [0.5, 2]
    assert loaded.link_text("kind") == ["gap", "axon"]


def test_accents_match_however_they_are_stored(graph):
    joined, apart = "Zo\u00eb", "Zoe\u0308"
    for node, end in [(joined, apart), (apart, joined)]:
        loaded = graph(f"id,x,y\na,0,0\n{node},1,1\n", f"source,target\n{end},a\n")
        assert loaded.links.rows.tolist() == [[1, 0]]
    both = graph(f"id,x,y\n{joined},0,0\n{apart},1,1\n", f"source,target\n{apart},{joined}\n")
    assert both.links.rows.tolist() == [[1, 0]]


def test_a_table_without_edges_is_reported(graph):
    loaded = graph(NODES, "source,target\n")
    assert loaded.links.rows.shape == (0, 2) and "edges.csv holds no edges" in loaded.notes


def test_without_ids_edges_name_rows(graph):
    loaded = graph("x,y\n0,0\n1,1\n", "source,target\n1,0\n")
    assert loaded.links.rows.tolist() == [[1, 0]]
    assert "naming nodes by row, counting from 0" in loaded.notes


def test_ids_are_used_even_if_they_are_not_kept(graph):
    loaded = graph("id,x,y,size\n1,0,0,5\n0,1,1,6\n", "source,target\n1,0\n", attributes=["size"])
    assert (loaded.links.rows.tolist(), list(loaded.attributes)) == ([[0, 1]], ["size"])


def test_ids_beyond_float_precision_stay_apart(graph):
    a, b = 2**60, 2**60 + 1
    loaded = graph(f"id,x,y\n{a},0,0\n{b},1,1\n-1,2,2\n", f"source,target\n{b},{a}\n")
    assert loaded.links.rows.tolist() == [[1, 0]]


@pytest.mark.parametrize(
    ("nodes", "edges", "message"),
    [
        (NODES, "source,target\n10,30\n10,11\n", r"edges\.csv, line 3: the end 11 is the id of no"),
        (NODES, "source,target\n10,30\n10,\n", r"edges\.csv, line 3: 'target' has no value"),
        ("id,x,y\np,0,0\n", "u,v\np,p\n,p\n", r"edges\.csv, line 3: 'u' has no value"),
        (NODES, "", r"edges\.csv is empty"),
        (NODES + "10,1,1,1,1\n", "u,v\n10,30\n", r"nodes\.csv, line 5: id 10 is repeated.*line 3"),
        (NODES + ",1,1,1,1\n", "u,v\n10,30\n", r"nodes\.csv, line 5: 'id' has no value"),
        ("x,y\n0,0\n", "u,v\n0,1\n", r"edges\.csv, line 2: node index 1 is out of range"),
        ("x,y\n0,0\n", "u,v\n0,0.5\n", r"edges\.csv, line 2: 0.5 is not the row of a node"),
        ("x,y\n0,0\n", "u,v\n0,q\n", r"edges\.csv, line 2: .*no column called 'id'"),
        (NODES, "p,q,r\n10,30,1\n", r"edges\.csv: name the two columns"),
        ("id,x,y\np,0,0\nq,1,1\n", "p,q\nq,q\n", r"edges\.csv seems to have no header"),
        ("a_id,b_id,x,y\n0,0,0,0\n", "u,v\n0,0\n", r"nodes\.csv: .* any of .*Call the right"),
    ],
)
def test_a_bad_table_is_named(graph, nodes, edges, message):
    with pytest.raises(InputError, match=message):
        graph(nodes, edges)


def test_na_in_swc(tmp_path):
    (tmp_path / "a.swc").write_text("1 NA 0 0 0 NA NA 5\n2 3 1 0 0 0.5 1 NA\n3 3 2 0 0 na 2 6\n")
    loaded = Loaded(tmp_path / "a.swc", tmp_path)
    assert_array_equal(loaded.attributes["radius"], [np.nan, 0.5, np.nan])
    assert_array_equal(loaded.attributes["column8"], [5, np.nan, 6])
    assert loaded.attributes["type"].tolist() == [0, 3, 3]
    assert np.sort(loaded.links.rows).tolist() == [[0, 1], [1, 2]]
    assert all(f"a missing {column}" in loaded.notes for column in ("type", "radius", "parent"))
    (tmp_path / "b.swc").write_text("1 1 0 NA 0 1 -1\n")
    with pytest.raises(InputError, match=r"line 1: .*not finite.*skip.invalid"):
        Loaded(tmp_path / "b.swc", tmp_path)

import gzip
import io

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import mmwrite

from tests.commands import invoke, refusal, result_of
from tests.topology.graph_files import edges
from torchdec.common import limits
from torchdec.topology.files import read_graph
from torchdec.topology.graph import components

PATH = {(1, 2), (2, 3), (3, 10), (10, 20), (20, 30)}


@pytest.mark.parametrize(
    ("name", "nodes", "links", "parts", "largest"),
    [
        ("Abilene.graphml", 11, 14, 1, 11),
        ("Abilene.gml", 11, 14, 1, 11),
        ("Geant2012.graphml", 40, 61, 1, 40),
        ("Airtel.graphml", 16, 26, 1, 16),
        ("Airtel.gml", 16, 26, 1, 16),
        ("Cogentco.gml", 197, 243, 1, 197),
        ("DeutscheTelekom.graphml", 39, 62, 4, 30),
        ("ca-GrQc.txt", 5242, 14484, 355, 4158),
        ("bcspwr01.mtx", 39, 46, 1, 39),
    ],
)
def test_real_graphs(real_data, name, nodes, links, parts, largest):
    graph = read_graph(real_data / "graphs" / name)
    found = components(graph.adjacency)
    assert (graph.nodes, graph.adjacency.sum(), len(found), len(found[0])) == (
        nodes,
        2 * links,
        parts,
        largest,
    )
    assert list(map(int, graph.ids)) == sorted(map(int, graph.ids))


def test_a_disconnected_file_is_refused_unless_the_largest_part_is_asked_for(real_data):
    path = real_data / "graphs" / "DeutscheTelekom.graphml"
    assert "4 components, of sizes 30, 7, 1, 1" in refusal("graph", path)
    assert result_of("graph", path, "--largest-component")["nodes"] == 30


def test_the_map_from_ids_to_nodes_is_shown_as_text(tmp_path):
    (path := tmp_path / "g.csv").write_text("[red]x,n10\nn10,n2\nn2,\x1b[2J\n")
    shown = invoke("graph", path).stdout
    assert "[red]x → 1, n2 → 2, n10 → 3" in shown and "\x1b" not in shown


@given(
    st.lists(
        st.tuples(*[st.sampled_from([0, 1, 2, 5, 9, 10, 11, 300, 10**12])] * 2), min_size=1, max_size=20
    ),
    st.booleans(),
)
def test_every_format_gives_the_simple_graph(read, pairs, directed):
    source = (nx.MultiDiGraph if directed else nx.MultiGraph)(pairs)
    expected = nx.to_numpy_array(source, sorted(source), weight=None).T > 0
    np.fill_diagonal(expected, False)
    ordered = type(source)()
    ordered.add_nodes_from(sorted(source))
    ordered.add_edges_from(pairs, weight=7.5)
    matrix = io.BytesIO()
    mmwrite(matrix, nx.to_scipy_sparse_array(ordered))
    for content in (
        "\n".join(nx.generate_edgelist(source)),
        "\n".join(nx.generate_edgelist(ordered, delimiter=",", data=["weight"])),
        "\n".join(nx.generate_graphml(source)),
        "\n".join(nx.generate_gml(ordered)).replace("multigraph 1", ""),
        gzip.compress(matrix.getvalue()),
    ):
        np.testing.assert_array_equal(read(content, directed=directed).adjacency.toarray(), expected)


@pytest.mark.parametrize(
    ("above", "line"),
    [
        ("% a comment\n# another\n", "  {} \t {}  # why\r\n\r\n"),
        ("https://example.org/graph\n", "{}\t{}\n"),
        ("Links of our network, 2024\n\na;b;km\n", "{};{};1,5\n"),
        ("Id, TARGET ,Source\n", "7,{1},{0}\n"),
        ("", "{:.18e} {:.18e}\n"),
        ("", '"{}.0","{}.0"\n'),
    ],
)
def test_edge_lists_as_people_write_them(read, above, line):
    text = above + "".join(line.format(*pair) for pair in sorted(PATH))
    assert edges(read(text.encode("utf-16"), directed=True)) == PATH


def test_named_nodes_in_any_case_or_code_page(read):
    graph = read("from,to\nKöln,New York\nnew  york,Oslo\n".encode("cp1252"))
    assert edges(graph) == {("Köln", "New York"), ("New York", "Oslo")}
    assert read("a A\nA b\n").nodes == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n\n3\n3 4\n", "line 3 is '3'"),
        ("1 2\n2 3\n3 4x\n4 5\n5 6\n", "line 3 has the id '4x'"),
        ("NaN 2\n2 3\n3 4\n4 5\n5 6\n", "line 1 has the id 'NaN'"),
        ("1 2\n2 3 4 5\n3 4\n", "line 2 has 4 cells"),
        ("# nothing\n", "no edges"),
        ('{"nodes": []}', "without a list of"),
        ("graph [ node [ id 0 ", "cannot be read as GML"),
        ("<graphml><graph>", "cannot be read as GraphML.*line 1"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 3 1\n1 2\n", "square"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 5\n", "Line 3"),
        (f"%%MatrixMarket matrix coordinate pattern general\n{10**12} {10**12} 1\n1 2\n", "above the limit"),
        (f"%%MatrixMarket matrix coordinate pattern general\n5 5 {10**12}\n1 2\n", "too short"),
    ],
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_limit_on_nodes(read, monkeypatch):
    monkeypatch.setattr(limits, "NODES", 2)
    with pytest.raises(ValueError, match="3 nodes, above the limit of 2"):
        read("1 2\n2 3\n")

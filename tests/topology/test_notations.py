"""One graph in the many layouts that people and programs write."""

import io
import json

import networkx as nx
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.commands import invoke, refusal
from tests.topology.graph_files import edges

NUMBERS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
NAMES = [tuple(["elm", "oak", "ash", "fir"][end] for end in pair) for pair in NUMBERS]


def lines(form, pairs, above=""):
    return above + "".join(form.format(u, v, row) + "\n" for row, (u, v) in enumerate(pairs))


@pytest.mark.parametrize("pairs", [NUMBERS, NAMES])
@pytest.mark.parametrize(
    ("above", "form"),
    [
        *(("", form) for form in ("{} -> {}", "{}->{};", "{1} <- {0}", "{} → {}", "{},->,{}", "{}-{}")),
        *(("", form) for form in ("{} -> {} 2.5", "{} --> {} [km=3]", "({!r}, {!r})", "[{}, {}],")),
        ("Our links\n", "{} -> {}"),
        ("site_a,site_b\n", "{},{}"),
        ("Our links\nleft;right;km\n", "{};{};1,5"),
        (",0,1\n", "{2},{0},{1}"),
        ("edge,u,v\n", "e{2},{0},{1}"),
        ("from to\n", "{2} {0} {1}"),
        ("4 5\n", "{} {}"),
        ("4\n", "{} {}"),
    ],
)
def test_edge_lists(read, above, form, pairs):
    if above == "4 5\n" and pairs is NAMES:
        above = "4 4 5\n"
    assert edges(read(lines(form, pairs, above), directed=True)) == set(pairs)


@pytest.mark.parametrize(
    ("content", "pairs"),
    [
        (str(NUMBERS), NUMBERS),
        (json.dumps(NAMES), NAMES),
        (json.dumps([{"from": u, "to": v} for u, v in NAMES]), NAMES),
        (json.dumps(nx.to_dict_of_lists(nx.DiGraph(NUMBERS))), NUMBERS),
        ('{"nodes": [{"name": "b"}, {"name": "a"}], "links": [{"source": 0, "target": 1}]}', [("b", "a")]),
        ("0,1,2,3,0\n1,2,3,0,2\n", NUMBERS),
        (lines("{2},{0},{1}", NAMES), NAMES),
        ("0: 1 2\n1: 2\n2: 3\n3: 0\n", NUMBERS),
        ("0 1 2\n1 0\n2 0\n", [(0, 1), (0, 2)]),
        ("a -> b -> c\n", [("a", "b"), ("b", "c")]),
        ("Old Town - New Port\n", [("New Port", "Old Town")]),
        ("site 1 -> site 2\nsite 2 -> site 3\n", [("site 1", "site 2"), ("site 2", "site 3")]),
        # What only looks like another layout:
        ("0 1 5\n1 2 3\n2 0 4\n", [(0, 1), (1, 2), (2, 0)]),
        ("0 1 1\n1 2 1\n2 0 1\n", [(0, 1), (1, 2), (2, 0)]),
        ("0 1 5\n1 2 3\n", [(0, 1), (1, 2)]),
        ("a - x,b - y\nb - y,c - z\n", [("a - x", "b - y"), ("b - y", "c - z")]),
        ("0;2;1;1\n1;2;1;1\n", [(0, 2), (1, 2)]),
        ("a b - -\nb c - -\n", [("a", "b"), ("b", "c")]),
        ("a-1 a-2\na-2 a-3\n", [("a-1", "a-2"), ("a-2", "a-3")]),
        ("fe::1 fe::2\nfe::2 fe::3\n", [("fe::1", "fe::2"), ("fe::2", "fe::3")]),
    ],
)
def test_other_layouts(read, content, pairs):
    assert edges(read(content, directed=True)) == set(pairs)


@settings(max_examples=15, deadline=None)
@given(st.integers(4, 7), st.integers(0, 999), st.booleans(), st.sampled_from([1, 0.25, 40]))
def test_matrices_and_node_link_json_give_what_networkx_wrote(read, size, seed, directed, weight):
    source = nx.gnp_random_graph(size, 0.4, seed, directed)
    nx.add_cycle(source, range(size))
    frame = nx.to_pandas_adjacency(source) * weight
    named = frame.rename(index="n{}".format, columns="n{}".format)
    np.save(array := io.BytesIO(), frame.to_numpy())
    for content in (
        frame.to_csv(),
        frame.to_csv(index=False),
        frame.to_csv(index=False, header=False, sep=" "),
        named.iloc[::-1].to_csv(index_label="site", sep=";", decimal=","),
        named.to_csv(header=False),
        named.to_string(),
        "Distances\n" + named.replace(0, np.nan).to_csv(),
        str(frame.to_numpy().tolist()),
        array.getvalue(),
    ):
        np.testing.assert_array_equal(read(content, directed=directed).adjacency.toarray(), frame.T != 0)
    stated = read(json.dumps(nx.node_link_data(source)), directed=not directed)
    np.testing.assert_array_equal(stated.adjacency.toarray(), frame.T != 0)


def test_a_sheet_of_edges(read):
    book = openpyxl.Workbook()
    for pair in [("one end", "other end"), *NAMES]:
        book.active.append([None, *pair])
    book.save(buffer := io.BytesIO())
    assert edges(read(buffer.getvalue(), directed=True)) == set(NAMES)


def test_the_command_says_how_it_read_the_file(tmp_path):
    (path := tmp_path / "g.txt").write_text(lines("{},{},7", NAMES, "here,there,km\n"))
    shown = invoke("graph", path).stdout
    assert "'here, there, km'" in shown and "columns 1 and 2 of 3" in shown


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Old Town New Town\nNew Town Far Town\n", "more than two ids"),
        ("a -> b, c\nb -> c\n", "one link a line"),
        ("4 3\n1 2\n2 3\n1 4\n", "numbers of nodes and edges"),
        (",a,b,c\na,0,1,1\nb,1,0,one\nc,1,1,0\n", "line 3 has 'one'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nd,1,1,0\n", "names .'c', 'd'."),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1\n", "3 × 4 matrix"),
        ('{"nodes": [{"id": 0}], "links": [{"source": 0, "target": 7}]}', "'7', which is not a node"),
        ('{"links": [{"source": 0}]}', "link 1"),
        ("digraph g {\na -> b\n}", "DOT"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("name", ["erdos-renyi:p=0.5", "geometric:radius=0.5", "regular:degree=5000"])
def test_a_random_graph_of_too_many_edges_is_refused_before_it_is_drawn(name):
    assert "edges, above the limit" in refusal("graph", name, "--nodes", 100_000)

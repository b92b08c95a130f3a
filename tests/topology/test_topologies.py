import math

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import torchdec as td
from tests.standard import changing
from torchdec.topology import eigen, named
from torchdec.topology.facts import facts


def matrix_of(net):
    """The next round's mixing matrix, read off the network itself."""
    return net.mix(torch.eye(net.nodes, dtype=torch.float64)).numpy()


@pytest.mark.parametrize(
    ("name", "nodes", "reference"),
    [
        ("ring", 9, nx.cycle_graph(9)),
        ("path", 5, nx.path_graph(5)),
        ("star", 6, nx.star_graph(5)),
        ("complete", 5, nx.complete_graph(5)),
        ("grid", 20, nx.grid_2d_graph(4, 5)),
        ("grid:rows=2", 20, nx.grid_2d_graph(2, 10)),
        ("torus", 12, nx.grid_2d_graph(3, 4, periodic=True)),
        ("hypercube", 8, nx.hypercube_graph(3)),
        ("exponential", 12, nx.circulant_graph(12, [1, 2, 4, 8])),
    ],
)
def test_named_graphs_are_those_of_networkx(name, nodes, reference):
    laplacian = nx.laplacian_matrix(reference, sorted(reference)).toarray()
    for net in (td.Network(name, nodes), td.Network(reference)):
        np.testing.assert_array_equal(net.laplacian(torch.eye(nodes, dtype=torch.float64)), laplacian)
        values = np.linalg.eigvalsh(laplacian)
        assert net.spectrum.chi == pytest.approx(values[-1] / values[1])
        assert net.spectrum.gap == pytest.approx(1 - np.sort(abs(np.linalg.eigvalsh(matrix_of(net))))[-2])
        assert facts(net.schedule)["diameter"] == nx.diameter(reference)


@pytest.mark.parametrize("name", named.NAMES)
@pytest.mark.parametrize("nodes", [1, 2, 3, 8, 13])
def test_every_topology_keeps_the_mean_and_reaches_it(name, nodes):
    if name == "hypercube" and nodes in (3, 13):
        with pytest.raises(ValueError, match="power of two"):
            td.Network(name, nodes)
        return
    net, x = td.Network(name, nodes), torch.arange(nodes, dtype=torch.float64)
    assert 0 < net.spectrum.gap <= 1
    for _ in range(math.ceil(20 / net.spectrum.gap)):
        x = net.mix(x)
    torch.testing.assert_close(x, torch.full_like(x, (nodes - 1) / 2), rtol=0, atol=1e-6)


@given(
    st.integers(2, 14),
    st.integers(0, 10**6),
    st.sampled_from(["metropolis", "laplacian", "push-sum"]),
    st.sampled_from([0.0, 0.4]),
)
def test_mixing_matrices_are_stochastic_and_stay_on_the_edges(nodes, seed, weights, faults):
    graph = nx.compose(nx.random_labeled_tree(nodes, seed=seed), nx.gnp_random_graph(nodes, 0.3, seed))
    matrix = matrix_of(td.Network(graph, weights=weights, drop=faults, idle=faults / 2, seed=seed))
    assert matrix.min() > -1e-11
    np.testing.assert_allclose(matrix.sum(0), 1, atol=1e-14)
    assert not matrix[nx.to_numpy_array(graph, range(nodes)) + np.eye(nodes) == 0].any()
    if weights != "push-sum":
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-15)


def test_the_three_rules_on_a_star():
    third, quarter = 1 / 3, 1 / 4
    np.testing.assert_allclose(matrix_of(td.Network("star", 3))[1], [third, 2 * third, 0])
    np.testing.assert_allclose(matrix_of(td.Network("star", 4, weights="laplacian"))[0], [quarter] * 4)
    np.testing.assert_allclose(matrix_of(td.Network("star", 3, weights="push-sum"))[0], [third, 0.5, 0.5])


def test_every_input_form_gives_the_same_network():
    from torch_geometric.data import Data

    expected = matrix_of(td.Network("ring", 5))
    ends = torch.tensor(list(nx.cycle_graph(5).to_directed().edges)).T
    messy = nx.MultiGraph([(40, 0), (30, 40), (0, 0), (0, 10), (10, 0), (10, 20), (20, 30)])
    messy.edges[20, 30, 0]["weight"] = 100
    forms = [Data(edge_index=ends, num_nodes=5), messy, [nx.cycle_graph(5)], lambda _: nx.cycle_graph(5)]
    matrices = [expected, expected.tolist(), torch.tensor(expected).float(), sparse.coo_array(expected)]
    for form in forms + matrices:
        np.testing.assert_allclose(matrix_of(td.Network(form)), expected, atol=1e-7)
    assert td.Network(messy).node_ids == (0, 10, 20, 30, 40)
    identity = torch.eye(5, dtype=torch.float64)
    np.testing.assert_allclose(
        td.Network(expected).laplacian(identity), identity.numpy() - expected, atol=1e-15
    )


def test_ids_are_numbered_in_natural_order_whatever_the_insertion():
    assert td.Network(nx.path_graph(["n10", "n2", "n1"])).node_ids == ("n1", "n2", "n10")


def test_lists_take_turns_and_advance_can_be_held():
    net = td.Network(["ring", "star"], 5)
    identity = torch.eye(5, dtype=torch.float64)
    held, ring, star = net.mix(identity, advance=False), net.mix(identity), net.mix(identity)
    assert torch.equal(held, ring) and net.rounds == 3
    np.testing.assert_array_equal(star, matrix_of(td.Network("star", 5)))


def test_one_peer_exponential_averages_a_power_of_two_exactly():
    net = td.Network("one-peer-exponential", 16)
    np.testing.assert_allclose(np.linalg.multi_dot([matrix_of(net) for _ in range(4)]), 1 / 16)


@pytest.mark.parametrize("name", ["one-peer-exponential", "one-peer-ring", "random-matching"])
@pytest.mark.parametrize("nodes", [2, 5, 6, 11])
def test_one_peer_topologies_have_one_peer(name, nodes):
    net = td.Network(name, nodes)
    for _ in range(6):
        links = matrix_of(net) > 0
        assert links.sum(0).max() <= 2 and links.sum(1).max() <= 2


def test_hierarchical_keeps_most_rounds_inside_a_host():
    net, host = td.Network("hierarchical:host_size=4", 12), np.arange(12) // 4
    crossing = [matrix_of(net)[host[:, None] != host].any() for _ in range(16)]
    assert crossing == [False, False, False, True] * 4
    assert net.schedule.balanced and net.spectrum.gap > 0


def test_reference_spectra_of_changing_graphs():
    strides, matchings = changing("strides").spectrum, changing("matchings").spectrum
    assert (strides.window, matchings.window, matchings.mixing_min) == (1, 2, 0)
    assert strides.mixing_min == pytest.approx(-1 / 3)
    assert 1 - strides.gap == pytest.approx(0.967371, abs=1e-6)
    assert 1 - 1 / strides.chi == pytest.approx(0.975528, abs=1e-6)
    assert 1 - 2 * matchings.gap == pytest.approx(0.951057, abs=1e-6)
    chords = changing("chords").spectrum
    assert (chords.gap, chords.least_mass) == pytest.approx((0.0988, 0.727), abs=5e-4)
    assert changing("exponential").spectrum.gap == pytest.approx(0.283, abs=5e-4)


def test_random_matchings_contract_as_expected():
    expected = 1 - math.sqrt(1 - 8 / (2 * 7))  # a matching halves the squared disagreement of each pair
    assert td.Network("random-matching", 8).spectrum.gap == pytest.approx(expected, rel=0.25)


def test_a_function_needs_its_gap_from_the_user():
    with pytest.raises(ValueError, match="window= and gap="):
        _ = td.Network(lambda _: "ring", 6).spectrum.gap
    spectrum = td.Network(lambda _: "ring", 6, window=2, gap=0.1).spectrum
    assert (spectrum.window, spectrum.gap, spectrum.chi) == (2, 0.1, 10)


@pytest.mark.parametrize(
    "name", ["ring", "star", "torus", "regular", "one-peer-ring", "one-peer-exponential"]
)
def test_sparse_solvers_agree_with_dense_ones(name, monkeypatch):
    def values():
        spectrum = td.Network(name, 150).spectrum
        return (spectrum.gap, spectrum.chi) if name != "one-peer-exponential" else spectrum.gap

    dense = values()
    monkeypatch.setattr(eigen, "DENSE_NODES", 10)
    assert values() == pytest.approx(dense, rel=1e-6)


def test_a_long_ring_has_its_closed_form_spectrum():
    assert td.Network("ring", 10_000).spectrum.chi == pytest.approx(
        math.sin(math.pi / 10_000) ** -2, rel=1e-6
    )


def test_faults_are_seeded_and_as_frequent_as_asked():
    def links_alive(**options):
        net = td.Network("complete", 30, **options)
        return np.array([np.triu(matrix_of(net), 1) > 0 for _ in range(40)])

    assert links_alive(drop=0.3).sum() / (40 * 435) == pytest.approx(0.7, abs=0.02)
    assert links_alive(idle=0.2).sum() / (40 * 435) == pytest.approx(0.64, abs=0.06)
    assert (links_alive(drop=0.3, seed=1) == links_alive(drop=0.3, seed=1)).all()
    assert (links_alive(drop=0.3, seed=1) != links_alive(drop=0.3, seed=2)).any()


@pytest.mark.parametrize(
    ("topology", "options", "message"),
    [
        ("rign", {"nodes": 4}, "did you mean 'ring'"),
        ("ring", {"nodes": 0}, "nodes must be"),
        ("ring", {"nodes": 4, "weights": "metropolos"}, "did you mean 'metropolis'"),
        ("ring", {"nodes": 4, "drop": 1}, "probability"),
        ("grid:row=2", {"nodes": 4}, "did you mean 'rows'"),
        ("grid:rows=3", {"nodes": 4}, "divisor"),
        ("directed-ring", {"nodes": 4, "weights": "metropolis"}, "push-sum"),
        (nx.Graph([(0, 1), (1, 2), (3, 4)]), {}, "2 components, of sizes 3, 2"),
        (nx.DiGraph([(0, 1), (1, 2)]), {}, "strongly connected"),
        (nx.path_graph(3), {"nodes": 4}, "3 nodes, not the 4"),
        (nx.Graph(), {}, "no nodes"),
        ([nx.path_graph(3), nx.path_graph(4)], {}, "same nodes"),
        (np.ones((3, 3)), {}, "must sum to 1"),
        (np.array([[0.0, 1], [1, 0]]), {}, "never averages"),
        (np.full((2, 2), np.nan), {}, "finite"),
        (np.ones((2, 3)), {}, "square"),
    ],
)
def test_bad_topologies_are_refused_with_the_cause(topology, options, message):
    with pytest.raises(ValueError, match=message):
        td.Network(topology, **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.graphml"):
        td.Network(tmp_path / "absent.graphml")


def test_the_largest_component_is_taken_on_request():
    net = td.Network(nx.Graph([(0, 1), (5, 6), (6, 7)]), largest_component=True)
    assert net.node_ids == (5, 6, 7)

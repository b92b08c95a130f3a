import networkx as nx
import pytest
import torch

import torchdec as td
from tests.ot.cases import RAMP, case, distance, pot, random_problem, reference, threes

OWNERS = [0, 0, 0, 1, 2, 3, 3]


@pytest.mark.parametrize(
    ("name", "topology", "options", "rounds"),
    [
        ("threes", "ring", {}, 301),
        ("bumps", "ring", {}, 117),
        ("threes", "ring", {"neighbours_only": True}, 387),
        ("bumps", "ring", {"neighbours_only": True}, 204),
        ("bumps", "ring", {"solver": "ibp"}, 3643),
        ("threes", "ring", {"weights": RAMP}, 422),
        ("threes", "star", {}, 235),
        ("threes", "complete", {"weights": RAMP}, 92),
        ("threes", None, {}, 53),
        ("bumps", None, {}, 24),
        ("threes", None, {"solver": "ibp"}, 526),
    ],
)
def test_reference_counts_to_1e_6(name, topology, options, rounds):
    network = topology and td.Network(topology, 20)
    result = td.barycenter(*case(name), network=network, tol=0, max_rounds=rounds, **options)
    assert distance(result.estimates, reference(name, "weights" in options)) <= 1e-6
    assert result.rounds == (network.rounds if network else rounds) == rounds


def test_the_surveys_method_has_not_arrived_after_20_000_rounds():
    errors, network = {}, td.Network("ring", 20)

    def record(rounds, error, estimates):
        errors[rounds] = distance(estimates, reference("threes"))

    with pytest.warns(RuntimeWarning, match="did not converge"):
        td.barycenter(*case("threes"), network=network, solver="saa", max_rounds=20_000, callback=record)
    assert errors[5380] <= 1e-3
    assert 1e-6 < min(errors.values()) < 1e-4
    assert (network.rounds, network.bytes_sent) == (20_000, 20_000 * 40 * 64 * 8)


@pytest.mark.parametrize(("solver", "error"), [("saa", 1e-3), ("sampled-saa", 2e-2)])
@pytest.mark.parametrize("topology", [None, "path", "server"])
def test_saa_with_unequal_weights_and_shares(solver, error, topology):
    q, weights, cost = random_problem(7)
    where = {"network": td.Network(topology, 4), "owners": OWNERS} if topology else {}
    result = td.barycenter(q, cost, 0.2, weights=weights, solver=solver, tol=0, max_rounds=500, **where)
    assert distance(result.estimates, pot(q, cost, 0.2, weights)) < error
    assert result.error < 2 * error


def test_sampling_follows_the_seed():
    q, _, cost = random_problem()
    options = {"solver": "sampled-saa", "tol": 0, "max_rounds": 5}
    first, again, other = (td.barycenter(q, cost, 0.2, seed=s, **options).barycenter for s in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_link_carries_one_histogram_however_many_a_node_holds(dtype):
    network, grid = td.Network("ring", 20), td.ot.Grid((8, 8))
    options = {"network": network, "owners": torch.arange(100) // 5, "tol": 0, "max_rounds": 285}
    result = td.barycenter(threes(100).to(dtype), grid, 0.01, **options)
    exact = td.barycenter(threes(100), grid, 0.01, tol=1e-10).barycenter
    assert distance(result.estimates, exact) <= (1e-6 if dtype == torch.float64 else 1e-5)
    assert network.bytes_sent == 285 * 40 * 64 * dtype.itemsize


def test_neighbours_only_uses_no_collective_between_set_up_and_result():
    counts = []
    for tol in (1e-3, 1e-8):
        network = td.Network("path", 20)
        result = td.barycenter(*case("bumps"), network=network, neighbours_only=True, tol=tol)
        assert result.converged
        assert float(result.estimates.diff(dim=0).abs().sum(1).max()) == pytest.approx(result.error)
        assert network.bytes_sent == result.rounds * 38 * (200 + 20 + 1) * 8
        counts.append(network.collectives)
    assert counts == [2, 2]


def one_link(clock):
    graph = nx.empty_graph(4)
    graph.add_edge(clock % 3, clock % 3 + 1)
    return graph


NETWORKS = {
    "path": lambda: td.Network("path", 4),
    "server": lambda: td.Network("server", 4),
    "mixing matrix": lambda: td.Network(
        torch.tensor([[7, 1, 0, 2], [1, 6, 3, 0], [0, 3, 7, 0], [2, 0, 0, 8]]) / 10
    ),
    "dropped links": lambda: td.Network("path", 4, drop=0.6),
    "idle nodes": lambda: td.Network("ring", 4, idle=0.3),
    "random matchings": lambda: td.Network("random-matching", 4),
    "turns": lambda: td.Network([one_link(clock) for clock in range(3)]),
    "function": lambda: td.Network(one_link, window=3),
}


@pytest.mark.parametrize("kind", NETWORKS)
@pytest.mark.parametrize("owners", [OWNERS, [3, 0, 2, 1]], ids=["several each", "shuffled"])
def test_every_undirected_network_reaches_pot(kind, owners):
    network, (q, weights, cost) = NETWORKS[kind](), random_problem(len(owners))
    result = td.barycenter(q, cost, 0.1, weights=weights, network=network, owners=owners, tol=1e-8)
    assert result.converged
    assert result.rounds == network.rounds < 1500
    assert distance(result.estimates, pot(q, cost, 0.1, weights)) < 1e-7


def test_graphs_that_take_turns_cost_their_sum_once_each():
    turns = [nx.empty_graph(20) for _ in range(5)]
    for node in range(20):
        turns[node % 5].add_edge(node, (node + 1) % 20)
    result = td.barycenter(*case("bumps"), network=td.Network(turns), tol=0, max_rounds=5 * 117)
    assert distance(result.estimates, reference("bumps")) <= 1e-6


def test_reference_count_with_a_fifth_of_the_links_down():
    result = td.barycenter(*case("bumps"), network=td.Network("ring", 20, drop=0.2), tol=0, max_rounds=285)
    assert distance(result.estimates, reference("bumps")) <= 1e-6


@pytest.mark.parametrize("neighbours_only", [False, True])
def test_a_network_of_one_node_holds_every_row(neighbours_only):
    result = td.barycenter(*case("bumps"), network=td.Network("ring", 1), neighbours_only=neighbours_only)
    assert distance(result.barycenter, reference("bumps")) < 1e-6


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        ({"topology": "directed-ring"}, {}, "undirected"),
        ({"drop": 0.1}, {"neighbours_only": True}, "fixed graph"),
        ({"drop": 0.1}, {"solver": "saa"}, "fixed graph"),
        ({"nodes": 3}, {}, "3 nodes and got 4 histograms"),
        ({}, {"owners": [0, 1, 2, 4]}, "names node 4"),
        ({}, {"owners": [0, 1, 2, 2]}, "node 3 owns no histogram"),
        ({}, {"owners": [0, 1]}, "each of 4 rows"),
        ({}, {"weights": [1, 0, 1, 1]}, "node 1's weights are all 0"),
    ],
)
def test_refusals(network, options, message):
    q, _, cost = random_problem(4)
    with pytest.raises(ValueError, match=message):
        td.barycenter(
            q, cost, 0.1, network=td.Network(**{"topology": "ring", "nodes": 4, **network}), **options
        )

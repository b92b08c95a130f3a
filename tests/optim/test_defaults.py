"""Defaults at the edges: lost and one-way links, unequal curvature, sampling and compression."""

import networkx as nx
import numpy as np
import pytest
import torch

import torchdec as td
from tests.optim import stress
from tests.optim.harness import construct
from torchdec.optim import table
from torchdec.optim.smooth.gradient_tracking import tracking_step

ROTATION = 0.02 * np.eye(6) + 0.98 * np.roll(np.eye(6), 1, 0)


def errors(name, net, steps, curvature=1.0, **options):
    """The error after each step on f_i = curvature/2 (x - i)², relative to the start. Also the method."""
    centres, x = torch.arange(net.nodes).double()[:, None], net.replicate(torch.zeros(1).double())
    opt, found = construct(name, [x], net, {"smoothness": 1.0, "strong_convexity": 1.0}, **options), []
    for _ in range(steps):
        x.grad = curvature * (x.detach() - centres)
        opt.advance()
        found.append(float((x.detach() / centres.mean() - 1).abs().max()))
    return found, opt


def trained(**settings):
    generator = np.random.default_rng(0)
    features = generator.standard_normal((96, 9))
    return td.train(features, features.sum(1), model="ridge", nodes=8, progress=False, **settings)


def test_the_gap_of_a_lossy_directed_graph_falls_with_the_losses_and_bounds_the_mixing():
    nets = [td.Network("one-peer-exponential", 8, drop=drop) for drop in (0, 0.01, 0.1, 0.5)]
    assert [net.spectrum.gap for net in nets] == pytest.approx([1 / 3, 0.33, 0.3, 1 / 6])
    x = torch.arange(8.0).double() - 3.5
    for _ in range(60):
        x = nets[-1].mix(x)
    assert x.norm() < 6.5 * (1 - 1 / 6) ** 60


@pytest.mark.parametrize(("graph", "copies"), [("one-peer-exponential", 8), (stress.GRAPHS["funnel"][0], 90)])
def test_repeating_a_list_of_graphs_keeps_its_gap(graph, copies):
    nodes = 8 if isinstance(graph, str) else None
    once, repeated = (td.Network([graph] * n, nodes).spectrum.gap for n in (1, copies))
    assert repeated == pytest.approx(once, rel=0.1)


@pytest.mark.parametrize(("drop", "steps"), [(0.1, 100), (0.5, 250)])
def test_push_diging_is_quick_and_steady_on_lost_links(drop, steps):
    found, _ = errors("PushDIGing", td.Network("one-peer-exponential", 8, drop=drop), steps)
    assert found[-1] < 1e-3 and max(found) < 1.5


def test_gradient_push_moves_and_stays_among_the_nodes_minima_on_lost_links():
    found, opt = errors("GradientPush", td.Network("one-peer-exponential", 8, drop=0.4), 60)
    assert opt.defaults["lr"] == 1 and max(found) <= 1 + 1e-12


def test_a_starved_node_does_not_hold_push_diging_up():
    net = td.Network(stress.one_way_ring(24, ((i, 0) for i in range(24))))
    assert net.spectrum.least_mass < 1e-5
    assert errors("PushDIGing", net, 900)[0][-1] < 0.02


@pytest.mark.parametrize("weights", [ROTATION, "directed-ring", stress.de_bruijn(8)])
@pytest.mark.parametrize("form", ["half", "plain"])
def test_the_tracking_step_is_stable_on_directed_graphs(weights, form):
    """By the eigenvalues of the iteration for f_i = x²/2, without the one of the tracker's mean."""
    net = td.Network(weights, 8 if isinstance(weights, str) else None)
    M, one, lr = net.schedule.at(0).mixing.toarray(), np.eye(net.nodes), tracking_step(net, 1, 0, form)
    move = lr * (M if form == "half" else one)
    iteration = np.block([[M - move, -move], [M - one, M - 1 / net.nodes]])
    assert np.abs(np.linalg.eigvals(iteration)).max() < 1


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "Gossip", "graph": "directed-ring", "options": {"track": True}},
        {"method": "Gossip", "graph": "directed-ring", "options": {"track": True, "overlap": True}},
        {"method": "FedAvg", "options": {"compressor": "random-k:10%", "local_steps": 2}},
    ],
    ids=["tracked", "tracked and delayed", "random-k"],
)
def test_a_runs_step_for_a_torch_optimizer_is_stable(settings):
    assert trained(steps=200, **settings).summary["loss"] < 0.7 * trained(steps=1, **settings).summary["loss"]


@pytest.mark.parametrize(
    ("graph", "nodes", "most_rounds"),
    [("one-peer-exponential", 8, 3), ("directed-ring", 4, 60), (stress.de_bruijn(8), 8, 4)],
)
def test_consensus_agd_takes_balanced_directed_rounds(graph, nodes, most_rounds):
    net = td.Network(graph, nodes)
    found, _ = errors("ConsensusAGD", net, 25, curvature=0.5, strong_convexity=0.5)
    assert found[-1] < 1e-6 and net.rounds <= 25 * most_rounds


def test_consensus_agd_refuses_rounds_that_move_the_mean():
    with pytest.raises(ValueError, match="doubly stochastic"):
        errors("ConsensusAGD", td.Network("directed-ring", 4, drop=0.1), 1)


@pytest.mark.parametrize("graph", ["complete", "star"])
@pytest.mark.parametrize("name", ["Mudag", "DAPG"])
def test_one_stiff_node_costs_no_gradients(name, graph):
    curvature = torch.tensor([0.01, 1e-3]).double().repeat(16, 1)
    curvature[0] = torch.tensor([1, 1e-5])
    means = {"mean_smoothness": float(curvature[:, 0].mean()), "mean_strong_convexity": 9e-4}

    def gradients(name):
        net = td.Network(graph, 16)
        x = net.replicate(torch.ones(2).double())
        opt = construct(name, [x], net, {"smoothness": 1.0, "strong_convexity": 1e-5} | means)
        while x.abs().max() > 1e-4 and opt.steps < 200:
            x.grad = curvature * x.detach()
            opt.advance()
        return opt.steps if x.abs().max() <= 1e-4 else np.inf

    assert gradients(name) <= 1.15 * gradients("CentralizedSTM") < 200


def test_a_run_passes_the_mean_constant_unless_it_repeats_the_release():
    def result(rules):
        return trained(method="Mudag", partition="quantity", steps=6, rules=rules, intercept=False).summary

    assert result(2)["residual"] < 0.7 * result(1)["residual"]


@pytest.mark.parametrize("graph", ["torus", nx.complete_bipartite_graph(8, 8)])
def test_random_k_averages_under_negative_eigenvalues(graph):
    net = td.Network(graph, 16)
    x = net.replicate(torch.zeros(300).double())
    opt = td.optim.Choco([x], net, lr=0.0, compressor="random-k:20%")
    first = x.detach().normal_(generator=torch.Generator().manual_seed(0)).std(0).norm()
    for _ in range(150):
        opt.advance()
    assert x.std(0).norm() < 0.01 * first


def test_sampled_scaffold_is_quick_on_a_well_conditioned_problem():
    net = td.Network("server", 100)
    _, opt = errors("Scaffold", net, 300, clients=10, local_steps=2)
    with opt.solution():
        assert abs(float(opt.param_groups[0]["params"][0].detach()[0]) / 49.5 - 1) < 1e-4
    assert errors("Scaffold", net, 0, clients=10, strong_convexity=1e-4)[1].defaults["lr"] == 0.5


def test_saddle_similarity_converges_where_the_nodes_are_alike():
    row = table.find("SaddleSimilarity")
    assert stress.Trial(row, "star", "alike", 0, 8).run()[-1] < 0.05

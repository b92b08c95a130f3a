"""Traps and invariants on changing and directed graphs."""

import networkx as nx
import pytest
import torch

import torchdec as td
from tests.optim.cases.changing import skewed_ring, solve_adom
from tests.optim.smooth.tools import Descent
from tests.standard import Stress, changing, digits

FORMS = ("plain", "half", "atc")
METHODS = [("GradientTracking", {"form": form}) for form in FORMS] + [
    (name, {}) for name in ("AccGT", "ADOMPlus", "ConsensusAGD", "PushDIGing")
]


def assert_same(actual, expected, atol=1e-11):
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


def lopsided():
    return td.Network(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (1, 0), (2, 0)]))


@pytest.mark.parametrize(("name", "options"), METHODS)
@pytest.mark.parametrize("topology", [["star", "path"], "one-peer-ring"], ids=["each round", "a window"])
def test_converges_on_graphs_connected_over(topology, name, options):
    assert Descent(name, Stress(6, 4), td.Network(topology, 6), **options).reaches(1e-6, 2500)


@pytest.mark.parametrize("name", ["GradientTracking", "AccGT", "ADOMPlus", "ConsensusAGD"])
def test_converges_on_random_graphs(name):
    assert Descent(name, Stress(4, 3), td.Network("ring", 4, drop=0.3)).reaches(1e-4, 500)


@pytest.mark.parametrize("form", FORMS)
def test_the_forms_of_gradient_tracking_follow_their_recurrences(form):
    problem, net = Stress(6, 10), td.Network("one-peer-ring", 6)
    x = torch.zeros(6, 48).double()
    y = g = problem.gradient(x)
    for k in range(15):
        M = torch.tensor(net.schedule.at(k).mixing.toarray())
        x = M @ x - 0.1 * y if form == "plain" else M @ (x - 0.1 * y)
        g, change = problem.gradient(x), problem.gradient(x) - g
        y = M @ (y + change) if form == "atc" else M @ y + change
    assert_same(Descent("GradientTracking", problem, net, form=form, lr=0.1).run(15).answer(), x)
    assert net.rounds == (29 if form == "atc" else 15)


@pytest.mark.parametrize(
    ("name", "tracker", "network"),
    [
        ("GradientTracking", "Y", "matchings"),
        ("AccGT", "S", "strides"),
        ("PushDIGing", "Y", "chords"),
        ("APD", "S", "chords"),
    ],
)
def test_the_tracker_has_the_mean_of_the_gradients(name, tracker, network):
    descent = Descent(name, Stress(20, 10), changing(network))
    for _ in range(10):
        assert_same(descent.run(1).state(tracker).mean(0), descent.state("G").mean(0))


def test_the_default_steps_are_the_reference_ones():
    def slowdown(name, net, kappa=1000, **options):
        return 1 / Descent(name, Stress(20, kappa), net, **options).opt.param_groups[0]["lr"]

    assert slowdown("AccGT", changing("strides"), consensus_rounds=1) == pytest.approx(1 / 4.3e-4, rel=0.02)
    assert slowdown("PushDIGing", changing("chords")) == pytest.approx(1 / 0.727 / 0.0988**1.5, rel=0.01)
    assert slowdown("APD", skewed_ring()) == pytest.approx(127.2, rel=1e-3)
    assert slowdown("APD", skewed_ring(), strong_convexity=0) == pytest.approx(253.2, rel=1e-3)
    with pytest.warns(UserWarning, match="very slow"):
        assert slowdown("APD", td.Network("directed-ring", 20)) == pytest.approx(99_296, rel=1e-3)


def test_on_an_undirected_graph_the_directed_methods_are_the_undirected_ones():
    def default_lr(name):
        return Descent(name, Stress(6, 100), td.Network("path", 6)).opt.param_groups[0]["lr"]

    assert default_lr("APD") == pytest.approx(default_lr("AccDNGD"))
    pushed, tracked = (
        Descent(name, Stress(6, 10), td.Network("path", 6)).run(30).answer()
        for name in ("PushDIGing", "GradientTracking")
    )
    assert_same(pushed, tracked)


@pytest.mark.parametrize(
    ("name", "options"), [("PushDIGing", {}), ("APD", {}), ("APD", {"strong_convexity": 0})]
)
def test_unequal_masses_are_divided_out(name, options):
    descent = Descent(name, Stress(4, 4), lopsided(), **options)
    assert descent.reaches(1e-5, 2000)
    mass = descent.state("mass")
    assert mass.min() < 0.5 and float(mass.mean()) == pytest.approx(1)


def test_push_diging_converges_on_a_directed_graph_that_loses_links():
    assert Descent("PushDIGing", Stress(3, 2), td.Network("directed-ring", 3, drop=0.2)).reaches(1e-3, 1000)


def test_gradient_push_reaches_the_solution_under_a_falling_step():
    descent = Descent("GradientPush", Stress(4, 4), lopsided())
    scheduler = torch.optim.lr_scheduler.LambdaLR(descent.opt, lambda k: 1 / (1 + k / 50))
    errors = []
    for _ in range(2000):
        descent.opt.step(lambda: setattr(descent.x, "grad", descent.problem.gradient(descent.x.detach())))
        scheduler.step()
        errors += [descent.error()] if descent.opt.steps in (200, 2000) else []
    assert errors[1] < min(0.02, errors[0] / 5)


def test_the_multipliers_of_adom_plus_sum_to_zero_while_its_memory_grows():
    descent = Descent("ADOMPlus", Stress(6, 4), td.Network("one-peer-ring", 6))
    early, late = (float(descent.run(300).state("E").mean(0).norm()) for _ in range(2))
    assert late == pytest.approx(2 * early, rel=0.2)
    for name in ("Z", "Zf"):
        assert_same(descent.state(name).sum(0), torch.zeros(48).double())


def test_adom_does_not_drift_in_float32():
    opt, _ = solve_adom(td.Network("complete", 20), 5000, tol=1e-4, dtype=torch.float32)
    assert opt.steps < 1000
    opt, error = solve_adom(td.Network("complete", 20), 10 * opt.steps, tol=0, dtype=torch.float32)
    assert error < 1e-4
    assert opt.state_dict()["by_node"]["E"].dtype == torch.float64


def test_blocks_save_adom_oracle_calls():
    opt, error = solve_adom(td.Network("ring", 20), 1300, consensus_rounds=41)
    assert error <= 1e-6
    assert opt.steps == pytest.approx(1190, rel=0.01)


def test_adom_refuses_a_start_that_does_not_sum_to_zero():
    net = changing("strides")
    with pytest.raises(ValueError, match="sum to zero"):
        td.optim.ADOM([net.replicate(torch.ones(3))], net, smoothness=2, strong_convexity=1)


def test_chebyshev_consensus_is_refused_on_a_changing_graph():
    with pytest.raises(ValueError, match="consensus='plain'"):
        Descent("ConsensusAGD", digits(), changing("strides"), consensus="chebyshev")

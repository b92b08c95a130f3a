"""Each method's own traps and invariants, on fixed graphs."""

import math

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.optim.smooth.tools import Descent
from tests.standard import Stress, case, digits
from torchdec.topology.tree import tree_depth


def ring(nodes=6):
    return td.Network("ring", nodes)


def gossip_matrix(nodes=6):
    laplacian = torch.tensor(nx.laplacian_matrix(nx.cycle_graph(nodes)).toarray()).double()
    return torch.eye(nodes).double() - laplacian / torch.linalg.eigvalsh(laplacian)[-1]


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-11)


def test_extra_is_its_usual_two_step_recurrence():
    problem, M, grad = Stress(6, 10), gossip_matrix(), Stress(6, 10).gradient
    before = torch.zeros(6, 48).double()
    x = M @ before - grad(before)
    for _ in range(29):
        before, x = x, x + M @ x - (before + M @ before) / 2 - (grad(x) - grad(before))
    assert_same(Descent("EXTRA", problem, ring()).run(30).answer(), x)


def test_nids_is_its_usual_two_step_recurrence():
    problem, M, grad = Stress(6, 10), gossip_matrix(), Stress(6, 10).gradient
    before = torch.zeros(6, 48).double()
    x = M @ (before - 1.9 * grad(before))
    for _ in range(29):
        before, x = x, M @ (2 * x - before - 1.9 * (grad(x) - grad(before)))
    assert_same(Descent("NIDS", problem, ring()).run(30).answer(), x)


def test_consensus_agd_is_the_explicit_form_whose_weights_overflow():
    problem, net = Stress(6, 10), ring()
    (L, mu), A = (problem.L, problem.mu), 0.0
    x = u = torch.zeros(6, 48).double()
    for _ in range(30):
        a = max(np.roots([L, -(1 + A * mu), -A * (1 + A * mu)]))
        y = (a * u + A * x) / (A + a)
        u = net.consensus((a * mu * y + (1 + A * mu) * u - a * problem.gradient(y)) / (1 + (A + a) * mu), 3)
        x, A = (a * u + A * x) / (A + a), A + a
    descent = Descent("ConsensusAGD", problem, ring(), consensus_rounds=3)
    assert_same(descent.run(30).answer(), x)
    assert descent.run(1500).answer().isfinite().all()  # A would have left float64 by step 1,125


@pytest.mark.parametrize(("name", "stable", "unstable"), [("EXTRA", 1.2, 1.3), ("NIDS", 1.9, 2.05)])
def test_the_limits_of_the_step(name, stable, unstable):
    assert Descent(name, Stress(6, 10), ring(), lr=stable).reaches(1e-6, 1000)
    assert Descent(name, Stress(6, 10), ring(), lr=unstable).run(500).error() > 1


@pytest.mark.parametrize("name", ["NIDS", "EXTRA", "GradientTracking"])
def test_a_change_of_step_leaves_the_solution_at_rest(name):
    descent = Descent(name, Stress(6, 10), ring())
    assert descent.reaches(1e-10, 2000)
    descent.opt.param_groups[0]["lr"] /= 7
    assert max(descent.run(1).error() for _ in range(20)) < 1e-9


def test_a_mixing_matrix_with_negative_eigenvalues_is_rescaled():
    nearly_swapping = [[0.02, 0.98], [0.98, 0.02]]
    for name in ("EXTRA", "NIDS", "AccDNGD", "ADMM"):
        assert Descent(name, Stress(2, 10), td.Network(nearly_swapping)).reaches(1e-6, 1000)


def test_the_floor_of_dgd_shrinks_with_its_step():
    floors = [Descent("DGD", Stress(6, 4), ring(), lr=lr).run(1200).error() for lr in (0.5, 0.05)]
    assert 1e-3 < floors[1] < floors[0] / 4


def test_catalyst_is_extra_where_the_graph_is_worse_conditioned():
    extra, catalyst = (Descent(n, Stress(6, 3), ring()).run(40).answer() for n in ("EXTRA", "CatalystEXTRA"))
    assert_same(catalyst, extra)


def test_mudag_diverges_on_too_little_mixing():
    unlifted = Descent("Mudag", *case("A"))
    unlifted.opt.lift = 0.0
    assert not unlifted.run(400).error() < 1e-2
    assert not Descent("Mudag", *case("A"), consensus_rounds=2).run(400).error() < 1e-2


def test_cautious_opapc_has_the_counts_of_the_proved_constants():
    descent = Descent("OPAPC", *case("A"), cautious=True)
    assert descent.run(800).error() > 1e-6 >= descent.run(55).error()


def test_more_rounds_a_step_cure_apapc_on_a_badly_conditioned_graph():
    rounds = []
    for block in (1, 5):
        descent = Descent("APAPC", Stress(20, 10), td.Network("path", 20), consensus_rounds=block)
        assert descent.reaches(1e-6, 3000)
        rounds.append(descent.net.rounds)
    assert rounds[1] < rounds[0] / 2


@pytest.mark.parametrize(("l1", "nonzeros", "rounds"), [(1e-3, 37, 5072), (1e-2, 18, 4808)])
def test_dapg_finds_the_exact_support_at_every_node(l1, nonzeros, rounds):
    problem, net = case("A")
    x = torch.zeros(64).double()
    y = x
    for _ in range(1000):  # one machine's accelerated proximal gradient method
        stepped = y - problem.gradient(y.expand(20, -1)).mean(0) / problem.L
        x, previous = torch.nn.functional.softshrink(stepped, l1 / problem.L), x
        y = x + 0.9387 * (x - previous)
    descent = Descent("DAPG", problem, net, prox=td.prox.L1(l1))
    assert descent.reaches(1e-6, 500, x)
    assert net.rounds <= 1.05 * rounds
    assert int((x != 0).sum()) == nonzeros
    assert ((descent.answer() != 0) == (x != 0)).all()


@pytest.mark.parametrize("name", ["DAPG", "NIDS", "ConsensusAGD", "CentralizedSTM"])
@pytest.mark.parametrize(
    ("prox", "solution"), [(td.prox.Box(-1, 0.25), 0.25), (td.prox.L1(0.05), None)], ids=["box", "l1"]
)
def test_proximal_methods_solve_separable_problems(name, prox, solution):
    problem = Stress(6, 10)
    shrunk = 1 - 0.05 / problem.H.mean(0)
    expected = shrunk if solution is None else torch.full_like(shrunk, solution)
    assert Descent(name, problem, ring(), prox=prox).reaches(1e-7, 500, expected)


def test_a_prox_with_two_step_sizes_is_refused():
    net = ring()
    groups = [{"params": [net.replicate(torch.zeros(2))], "lr": lr, "prox": td.prox.L1(1)} for lr in (1, 2)]
    with pytest.raises(ValueError, match="same lr"):
        td.optim.NIDS(groups, net, lr=1).step()


@pytest.mark.parametrize(
    ("name", "tracker", "gradient"), [("AccDNGD", "S", "G"), ("DAPG", "S", "G"), ("OGT", "G", "last")]
)
def test_the_tracker_has_the_mean_of_the_gradients(name, tracker, gradient):
    descent = Descent(name, Stress(6, 10), ring())
    for _ in range(15):
        assert_same(descent.run(1).state(tracker).mean(0), descent.state(gradient).mean(0))


def test_ogt_tosses_its_coin_from_the_seed_alone():
    def rounds(seed, global_seed):
        torch.manual_seed(global_seed)
        descent = Descent("OGT", Stress(20, 10), ring(20), seed=seed)
        return [descent.run(1).net.rounds for _ in range(100)], descent.opt.p

    (first, p), (again, _), (other, _) = rounds(1, 0), rounds(1, 1), rounds(2, 0)
    assert first == again != other
    assert 1 / p == pytest.approx(5.3, abs=0.3)
    assert first[-1] == pytest.approx(100 / p, rel=0.25)


def test_twice_the_step_of_ogt_diverges():
    descent = Descent("OGT", Stress(20, 10_000), ring(20))
    descent.opt.param_groups[0]["lr"] *= 2
    assert not descent.run(300).error() < 1


def test_the_bold_step_of_acc_dngd_diverges_on_a_star():
    descent = Descent("AccDNGD", Stress(20, 10_000), td.Network("star", 20), lr=1 / 46)
    assert descent.run(3000).error() > 1


def test_penalty_stm_is_sublinear_without_restarts_and_biased_by_a_small_penalty():
    descent = Descent("PenaltySTM", *case("A"), restart_every=0)
    assert descent.run(100).error() == pytest.approx(4.9e-2, rel=0.05)
    assert descent.run(900).error() == pytest.approx(7.7e-4, rel=0.05)
    biased = Descent("PenaltySTM", *case("A"), penalty=100 * digits().L)
    assert biased.run(500).error() == pytest.approx(4.1e-3, rel=0.05)


@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_penalty_stm_solves_a_problem_with_a_linear_constraint(mu):
    generator = np.random.default_rng(0)
    A, weights, centre = generator.normal(size=(3, 8)), np.linspace(1, 9, 8), generator.normal(size=8)
    v = cp.Variable(8)
    cp.Problem(cp.Minimize(weights @ (v - centre) ** 2), [A @ v == 0]).solve()
    x = torch.nn.Parameter(torch.zeros(8, dtype=torch.float64))
    opt = td.optim.PenaltySTM([x], td.Constraint(A), smoothness=9, strong_convexity=mu)
    for _ in range(400):
        x.grad = torch.tensor(weights) * (x.detach() - torch.tensor(centre))
        opt.step()
    with opt.solution():
        np.testing.assert_allclose(x.detach(), v.value, atol=1e-7 if mu else 1e-4)


@pytest.mark.parametrize(("rounds", "floor"), [(10, 0.76), (20, 1.7e-2), (30, 6.5e-4)])
def test_fixed_consensus_leaves_consensus_agd_a_floor(rounds, floor):
    descent = Descent("ConsensusAGD", *case("A"), consensus_rounds=rounds)
    assert descent.run(600).error() == pytest.approx(floor, rel=0.05)


@pytest.mark.parametrize("name", ["ConsensusAGD", "CentralizedSTM"])
def test_mean_constants_save_gradients(name):
    problem = Stress(20, 100)
    problem.H[0] *= 100  # one node is stiff, and one is not strongly convex
    problem.H[1] = 0
    problem.solution = problem.B.mean(0) / problem.H.mean(0)
    lows, highs = problem.H.aminmax(dim=1)
    local = {"smoothness": float(highs.max()), "strong_convexity": 0.0}
    means = {"mean_smoothness": float(highs.mean()), "mean_strong_convexity": float(lows.mean())}
    assert Descent(name, problem, ring(20), **local, **means).reaches(1e-6, 150)
    assert Descent(name, problem, ring(20), **local).run(150).error() > 1e-3


@pytest.mark.parametrize(
    ("topology", "nodes", "rounds", "messages"),
    [("ring", 1, 0, 0), ("star", 9, 2, 16), ("path", 9, 8, 16), ("ring", 20, 20, 38), ("server", 9, 1, 18)],
)
def test_an_exact_average_is_charged_for_its_tree(topology, nodes, rounds, messages):
    descent = Descent("CentralizedSTM", Stress(nodes, 10), td.Network(topology, nodes)).run(3)
    assert (descent.net.rounds, descent.net.bytes_sent) == (3 * rounds, 3 * messages * 48 * 8)
    assert (descent.answer() == descent.answer()[0]).all()


@given(st.integers(5, 40), st.integers(0, 1000))
def test_the_tree_is_rooted_at_a_centre(nodes, seed):
    graph = nx.connected_watts_strogatz_graph(nodes, 3, 0.3, seed=seed)
    assert tree_depth(td.Network(graph).schedule.union) == nx.radius(graph)


@pytest.mark.parametrize("penalty", [0.02, 3.0])
def test_admm_converges_for_any_penalty(penalty):
    assert Descent("ADMM", Stress(6, 4), td.Network("star", 6), penalty=penalty).reaches(1e-5, 3000)


def test_dmasg_gains_on_noise_with_every_stage():
    problem, exact, noise = Stress(6, 4), Stress(6, 4).gradient, torch.Generator().manual_seed(0)
    problem.gradient = lambda x: exact(x) + torch.randn(x.shape, generator=noise, dtype=x.dtype)
    descent = Descent("DMASG", problem, ring())
    assert descent.opt.stage_steps == math.ceil(7 * math.log(2) / math.sqrt(0.4 * 0.25))
    errors = [descent.run(2**stage * descent.opt.stage_steps).error() for stage in range(1, 6)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 10


@pytest.mark.parametrize(
    ("name", "vectors"), [("DMASG", 1), ("ADMM", 1), ("CatalystEXTRA", 1), ("AccDNGD", 3), ("OGT", 3)]
)
def test_vectors_per_round(name, vectors):
    net = Descent(name, Stress(6, 100), ring()).run(20).net
    assert net.bytes_sent == net.rounds * 12 * vectors * 48 * 8

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchdec as td
from tests.nonsmooth import problem, solve
from tests.optim.harness import construct

SLIDING = ["Sliding", "RestartedSliding", "CommunicationSliding"]
CONSTANTS = {"lipschitz": 1.0, "distance": 1.0, "budget": 10, "strong_convexity": 1.0}


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def finish(opt, x, subgradient):
    while not opt.finished:
        x.grad = subgradient(x.detach())
        opt.step()
    with opt.solution():
        return x.detach().clone()


@pytest.mark.parametrize("name", ["svm", "svm2", "median", "box", "simplex"])
def test_the_reference_optima_match_a_conic_solver(name):
    case, x = problem(name), cp.Variable(64)
    if name.startswith("svm"):
        loss = cp.mean(cp.pos(1 - case.rows.flatten(0, 1).numpy() @ x)) + case.mu / 2 * cp.sum_squares(x)
    else:
        loss = sum(cp.norm(x - centre, case.order) for centre in case.centres.numpy()) / 20
    sets = {"box": [x >= 0, x <= 0.5], "simplex": [x >= 0, cp.sum(x) == 1]}
    assert minimum(loss, sets.get(name, [cp.norm(x) <= case.distance])) == pytest.approx(
        case.optimum, abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "errors"),
    {
        "svm": (0.41, 0.12, 0.034),
        "median": (0.053, 0.0073, 0.00033),
        "box": (0.054, 0.025, 0.0075),
        "simplex": (0.18, 0.065, 0.052),
        "entropic": (0.10, 0.19, 0.10),
    }.items(),
)
def test_errors_after_200_rounds(name, errors):
    largest_entry = {"lipschitz": 1} if name == "entropic" else {}
    runs = solve("Subgradient", name, 200, **largest_entry), *(solve(m, name, 200) for m in SLIDING[::2])
    assert [error for _, error in runs] == pytest.approx(errors, rel=0.05)
    assert [(opt.net.rounds, opt.steps) for opt, _ in runs] == [(200, 200), (200, 1425), (200, 1000)]


@pytest.mark.parametrize(
    ("method", "name", "rounds", "error"),
    [
        ("Subgradient", "svm", 200, 0.42),
        ("Sliding", "svm", 200, 0.12),
        ("CommunicationSliding", "svm", 200, 0.038),
        ("RestartedSliding", "svm2", 207, 0.079),
    ],
)
def test_one_sampled_row_does_about_as_well(method, name, rounds, error):
    assert solve(method, name, rounds, sampled=True)[1] == pytest.approx(error, rel=0.3)


def test_strong_convexity_is_used():
    assert solve("Subgradient", "svm2", 200)[1] == pytest.approx(0.32, rel=0.05)
    assert solve("CommunicationSliding", "svm2", 200, strongly_convex=True)[1] == pytest.approx(
        0.0088, rel=0.05
    )
    phases = [solve("RestartedSliding", "svm2", rounds) for rounds in (69, 207)]
    assert [opt.steps for opt, _ in phases] == [198, 902]
    assert [error for _, error in phases] == pytest.approx([0.30, 0.079], rel=0.05)


@pytest.mark.parametrize(
    ("graph", "rounds", "errors"),
    [("star", 135, (0.033, 0.0014)), ("grid", 129, (0.0075, 0.00025)), ("complete", 31, (0.030, 0.0018))],
)
def test_the_defaults_suit_other_graphs(graph, rounds, errors):
    reached = [solve(method, "median", rounds, graph=graph)[1] for method in SLIDING[::2]]
    assert reached == pytest.approx(errors, rel=0.05)


@pytest.mark.parametrize("graph", ["one-peer-exponential", "random-matching"])
def test_subgradient_works_on_changing_graphs(graph):
    assert solve("Subgradient", "median", 600, graph=graph)[1] < 0.02


def test_two_point_estimates_feed_subgradient():
    estimator = partial(td.oracles.TwoPoint, radius=0.004)
    assert solve("Subgradient", "median", 1600, variance=63, estimator=estimator)[1] < 2 * 0.0076


@pytest.mark.parametrize("name", [*SLIDING, "ZOSA", "RestartedZOSA"])
@pytest.mark.parametrize("budget", [1, 7, 23])
def test_the_plan_ends_with_the_budget_and_steps_may_go_on(name, budget):
    net = td.Network("ring", 6)
    x = net.replicate(torch.zeros(3))
    opt = construct(name, [x], net, CONSTANTS, budget=budget)
    finish(opt, x, lambda x: (x - 1).sign())
    assert (opt.steps, net.rounds) == (opt.planned_steps, budget)
    opt.step()
    assert net.rounds == budget + 1


def test_long_phases_halve_the_distance_at_the_least_curvature():
    net, distances = td.Network("ring", 8), []
    for budget in (21, 63, 147):  # one, two and three phases
        x = net.replicate(torch.zeros(1, dtype=torch.float64))
        constants = {"lipschitz": 2, "distance": 1, "strong_convexity": 0.5, "budget": budget}
        opt = td.optim.RestartedSliding([x], net, phase_scale=4, **constants)
        distances.append(float((finish(opt, x, lambda x: (x - 1) / 2) - 1).abs().max()))
    assert all(distance <= 0.5**phases for phases, distance in enumerate(distances, 1))


def test_restarts_need_no_budget():
    net, centres = td.Network("ring", 5), torch.tensor([[0.0], [0.1], [0.3], [0.7], [0.9]])
    x = net.replicate(torch.zeros(1))
    opt = td.optim.RestartedSliding([x], net, lipschitz=1.5, distance=1, strong_convexity=0.5)
    for _ in range(3000):
        x.grad = (x.detach() - centres).sign() + 0.5 * x.detach()
        opt.step()
    with opt.solution():
        assert not opt.finished and (x - 0.3).abs().max() < 0.05


@pytest.mark.parametrize("name", SLIDING[:2])
def test_a_smooth_term_of_ones_own_solves_the_lasso(name):
    generator = np.random.default_rng(0)
    A, b, v = generator.standard_normal((40, 8)) / 6, generator.standard_normal(40), cp.Variable(8)
    optimum = minimum(cp.sum_squares(A @ v - b) / 2 + 0.3 * cp.norm1(v))
    A, b, x, calls = torch.tensor(A), torch.tensor(b), torch.nn.Parameter(torch.zeros(8).double()), []

    def squares():
        calls.append(None)
        return (A @ x - b).square().sum() / 2

    mu, L = torch.linalg.eigvalsh(A.T @ A)[[0, -1]].tolist()
    constants = {"lipschitz": 0.3 * math.sqrt(8), "distance": 1, "strong_convexity": mu, "budget": 50}
    opt = construct(name, [x], td.Network("ring", 1), constants, smooth_term=squares, term_smoothness=L)
    answer = finish(opt, x, lambda x: 0.3 * x.sign())
    assert float((A @ answer - b).square().sum() / 2 + 0.3 * answer.abs().sum()) < optimum + 2e-3
    assert (len(calls), opt.net.rounds) == (50, 0)
    assert opt.steps > 2 * len(calls)


def test_the_penalty_is_one_such_smooth_term():
    answers = []
    for own in (False, True):
        net = td.Network("ring", 6)
        x = net.replicate(torch.zeros(2, dtype=torch.float64))

        def penalty(x=x):
            return 5 / 2 * (x - x.roll(1, 0)).square().sum(1) / 4

        term = {"smooth_term": penalty} if own else {}
        opt = td.optim.Sliding([x], net, lipschitz=1, distance=1, budget=20, term_smoothness=5, **term)
        answers.append(finish(opt, x, lambda x: (x - torch.arange(6)[:, None] / 7).sign()))
    torch.testing.assert_close(*answers)


@pytest.mark.parametrize("name", SLIDING)
def test_a_linear_constraint_takes_the_networks_place(name):
    generator = np.random.default_rng(0)
    A, centre, v = generator.standard_normal((3, 8)), generator.standard_normal(8), cp.Variable(8)
    minimum(cp.norm1(v - centre) + cp.sum_squares(v) / 2, [A @ v == 0])
    x = torch.nn.Parameter(torch.zeros(8).double())
    constants = {**CONSTANTS, "lipschitz": 3, "distance": 1.5, "budget": 130, "phase_scale": 4}
    opt = construct(name, [x], td.Constraint(A), constants)
    answer = finish(opt, x, lambda x: (x - torch.tensor(centre)).sign() + x)
    np.testing.assert_allclose(answer, v.value, atol=0.04)


@pytest.mark.parametrize("name", ["Subgradient", *SLIDING[::2]])
def test_an_l1_prox_shrinks_the_answer(name):
    net = td.Network("complete", 4)
    x, centre = net.replicate(torch.zeros(2)), torch.tensor([1.0, 0.2])
    opt = construct(name, [{"params": [x], "prox": td.prox.L1(0.5)}], net, {**CONSTANTS, "budget": 25})
    for _ in range(1000):
        x.grad = x.detach() - centre
        opt.step()
    with opt.solution():
        torch.testing.assert_close(x.detach(), torch.tensor([0.5, 0]).expand(4, 2), rtol=0, atol=0.03)


def test_subgradient_reads_each_groups_step():
    net = td.Network("ring", 3)
    x, y = net.replicate(torch.ones(1)), net.replicate(torch.ones(1))
    opt = td.optim.Subgradient(
        [{"params": [x], "lr": 0.1, "prox": td.prox.L1(1)}, {"params": [y]}], net, lr=0.5
    )
    x.grad, y.grad = torch.ones_like(x), torch.ones_like(y)
    opt.step()
    assert (x[0].item(), y[0].item()) == pytest.approx((0.8, 0.5))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("Subgradient", {"lipschitz": None}, "lipschitz is missing: pass lipschitz=, a bound"),
        ("Subgradient", {"distance": None}, "distance is missing"),
        ("Subgradient", {"variance": -1}, "variance must be"),
        ("Sliding", {"budget": None}, "budget is missing: pass budget=, the number of communication rounds"),
        ("Sliding", {"budget": 2.5}, "budget must be a whole number"),
        ("Sliding", {"smooth_term": lambda: 0}, "term_smoothness is missing"),
        ("Sliding", {"smooth_term": "x"}, "must be a function"),
        ("ZOSA", {"lipschitz": float("nan")}, "lipschitz must be a finite number"),
        ("RestartedZOSA", {"strong_convexity": 0}, "needs strong_convexity above 0.*or use Sliding"),
        ("CommunicationSliding", {"distance": None}, "distance is missing"),
        ("CommunicationSliding", {"local_steps": 0}, "local_steps must be"),
        (
            "CommunicationSliding",
            {"strongly_convex": True, "strong_convexity": None},
            "needs strong_convexity",
        ),
    ],
)
def test_a_missing_or_bad_constant_is_named(name, change, message):
    net = td.Network("ring", 3)
    with pytest.raises(ValueError, match=message):
        construct(name, [net.replicate(torch.zeros(2))], net, CONSTANTS, **change)


def test_what_the_theory_excludes_is_refused():
    net = td.Network("one-peer-ring", 4)
    with pytest.raises(ValueError, match="use Subgradient"):
        construct("CommunicationSliding", [net.replicate(torch.zeros(2))], net, CONSTANTS)
    net = td.Network("ring", 4)
    groups = [{"params": [net.replicate(torch.full((2,), 0.5))], "prox": td.prox.Simplex("entropic")}]
    with pytest.raises(ValueError, match="Euclidean geometry"):
        construct("CommunicationSliding", groups, net, CONSTANTS, strongly_convex=True)

import numpy as np
import pytest
import torch
from scipy import optimize, sparse

import torchdec as td
from tests.optim.cases.saddle import bilinear, game, solve
from torchdec.data.shards import Shards
from torchdec.problems.saddle import Bilinear, MatrixGame


def test_bilinear_has_the_reference_constants_and_solution():
    problem, alike = bilinear(), bilinear(dealt=True)
    constants = (
        problem.smoothness,
        problem.sample_smoothness,
        problem.similarity,
        alike.smoothness,
        alike.similarity,
    )
    assert constants == pytest.approx((13.65474, 15.37319, 7.02204, 10.87444, 0.79182), abs=1e-5)
    A, b, ridge = problem.shards.features, problem.shards.targets, 0.1 * np.eye(64)
    C = A.T @ A / 1780
    solution = np.linalg.solve(np.block([[ridge, C], [-C, ridge]]), np.r_[np.zeros(64), -b @ A / 1780])
    np.testing.assert_allclose(problem.solution, solution, atol=1e-11)
    assert np.linalg.norm(solution) == pytest.approx(1.3051536)
    for player, part in zip((problem.x, problem.y), torch.tensor(solution).chunk(2), strict=True):
        player.detach().copy_(part)
    measures = problem.measure()
    assert measures.loss == pytest.approx(0.0851713) and measures.extras["distance"] < 1e-10


@pytest.mark.parametrize("density", [1.0, 0.1])
@pytest.mark.parametrize("batch_size", [None, 4])
def test_bilinear_gradients_on_unequal_shards(density, batch_size):
    generator, sizes = np.random.default_rng(0), [3, 30, 7]
    A, b = sparse.random_array((40, 6), density=density, rng=generator).tocsr(), generator.standard_normal(40)
    problem = Bilinear(Shards(A, b, td.Network("ring", 3), sizes=sizes), l2=0.3)
    for player in (problem.x, problem.y):
        player.detach().copy_(torch.tensor(generator.standard_normal((3, 6))))
    batch = batch_size and problem.shards.sample(0, batch_size)
    weights = torch.eye(3).double().repeat_interleave(torch.tensor(sizes), 1) * 3 / 40
    if batch:
        weights = torch.zeros_like(weights).scatter_add_(1, batch.rows, batch.weights)
    x, y, rows = problem.x, problem.y, torch.tensor(A.toarray())
    coupling = (weights * (y @ rows.T) * (x @ rows.T - torch.tensor(b))).sum(1)
    losses = coupling + 0.15 * (x.square() - y.square()).sum(1)
    problem.backward(batch)
    torch.testing.assert_close(problem.losses(batch), losses.detach())
    torch.testing.assert_close((x.grad, y.grad), torch.autograd.grad(losses.sum(), (x, y)))


def test_without_l2_the_solution_is_the_shortest_least_squares_fit():
    generator = np.random.default_rng(0)
    A, b = generator.standard_normal((30, 3))[:, [0, 1, 2, 0]], generator.standard_normal(30)
    problem = Bilinear(Shards(A, b, td.Network("ring", 3)), l2=0)
    np.testing.assert_allclose(problem.solution, np.r_[np.linalg.lstsq(A, b)[0], np.zeros(4)], atol=1e-12)
    assert solve("MirrorProx", problem, 1e-3, 2000)[1] <= 1e-3


def game_value(G):
    """min over the simplex of max(G x), as a linear program in (x, value)."""
    rows, columns = G.shape
    bounds, last = [(0, None)] * columns + [(None, None)], np.eye(columns + 1)[-1]
    return optimize.linprog(last, np.c_[G, -np.ones(rows)], np.zeros(rows), [1 - last], [1], bounds).fun


def test_the_game_has_the_reference_constants_and_value():
    problem = game()
    constants = problem.smoothness, game("entropic").smoothness, problem.lipschitz
    assert constants == pytest.approx((6.32355, 1.99995, 5.84677), abs=1e-5)
    assert problem.measure().extras["duality_gap"] == pytest.approx(0.808, abs=1e-3)
    assert game_value(problem.payoffs.mean(0).numpy()) == pytest.approx(-0.3418739)


@pytest.mark.parametrize("geometry", ["euclidean", "entropic"])
def test_own_payoffs_reach_the_value_of_a_linear_program(geometry):
    payoffs = np.random.default_rng(0).standard_normal((4, 3, 5))
    problem = MatrixGame(td.Network("ring", 4), payoffs, geometry=geometry)
    opt, gap, _ = solve("MirrorProx", problem, 2e-3, 6000, every=50)
    with opt.solution():
        assert abs(problem.measure().loss - game_value(payoffs.mean(0))) <= gap <= 2e-3
        assert float(problem.losses().mean()) == pytest.approx(problem.measure().loss, abs=1e-2)


def test_bad_input():
    net = td.Network("ring", 2)
    with pytest.raises(ValueError, match="each of the 2 local nodes"):
        MatrixGame(net, np.ones((3, 3)))
    with pytest.raises(ValueError, match="at most 2048 features"):
        Bilinear(Shards(np.ones((2, 3000)), np.ones(2), net))
    with pytest.raises(ValueError, match="every feature is zero"):
        Bilinear(Shards(np.zeros((2, 3)), np.ones(2), net))

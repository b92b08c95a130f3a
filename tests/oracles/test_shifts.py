import pytest
import torch

import torchdec as td
from tests.standard import Stress, relative_error


def solve(problem, net, x, shift, steps):
    opt = td.optim.APAPC([x], net, smoothness=shift.smoothness, strong_convexity=shift.strong_convexity)
    for _ in range(steps):
        x.grad = problem.gradient(x.detach())
        shift.backward()
        opt.step()
    with opt.solution():
        return x.detach().clone()


def start():
    net = td.Network("ring", 6)
    return Stress(6, 1000), net, net.replicate(torch.zeros(48, dtype=torch.float64))


def test_regularization_costs_at_most_half_of_epsilon():
    problem, net, x = start()
    shift = td.oracles.Regularization([x], net, epsilon=0.1, distance=48**0.5, smoothness=problem.L)
    answer, curvatures = solve(problem, net, x, shift, 700), problem.H.mean(0)
    assert relative_error(answer, curvatures / (curvatures + 0.1 / 48)) < 1e-6
    assert 0 < (curvatures * (answer[0] - 1) ** 2).sum() / 2 <= 0.05


def test_the_shift_keeps_the_solution_where_a_node_is_not_strongly_convex():
    problem, net, x = start()
    problem.H[0], problem.H[1] = 0, problem.H[1] + 3
    lows, highs = problem.H.aminmax(dim=1)
    shift = td.oracles.ConvexityShift([x], net, smoothness=highs, strong_convexity=lows)
    assert shift.smoothness / shift.strong_convexity == pytest.approx(1 + (highs - lows).max() / lows.mean())
    assert relative_error(solve(problem, net, x, shift, 60), problem.B.mean(0) / problem.H.mean(0)) < 1e-6


@pytest.mark.parametrize(
    ("convexity", "cause"), [([0.1, 0.2], "one per local node"), (-1, "at least 0"), (2, "swapped")]
)
def test_bad_constants(convexity, cause):
    _, net, x = start()
    with pytest.raises(ValueError, match=cause):
        td.oracles.ConvexityShift([x], net, smoothness=1, strong_convexity=convexity)

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.optim.smooth.tools import Descent
from tests.standard import case
from torchdec.oracles import ConstantBatch, GeometricBatch, LinearBatch

VARIANCE = 0.616  # of the standard case, at its solution


def test_sizes():
    assert [ConstantBatch(3)(k) for k in (0, 9)] == [3, 3]
    assert [LinearBatch(2, 0.5)(k) for k in range(5)] == [2, 3, 3, 4, 4]
    assert [GeometricBatch(3, 2)(k) for k in range(4)] == [3, 6, 12, 24]
    assert GeometricBatch(100, 1.1)(1) == 110  # the product rounds to just above 110


@given(st.floats(0.1, 1e6), st.floats(1, 10), st.integers(0, 10**12))
def test_sizes_never_shrink_or_overflow(size, rate, step):
    for policy in (LinearBatch(size, rate), GeometricBatch(size, rate)):
        assert 1 <= policy(step) <= policy(step + 1) < 2**63


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ConstantBatch(0), "size"),
        (lambda: ConstantBatch(1.5), "whole number"),
        (lambda: LinearBatch(1, -1), "growth"),
        (lambda: GeometricBatch(1, 0.9), "shrink"),
        (lambda: LinearBatch.for_accuracy(0, variance=1, nodes=2, smoothness=1), "epsilon"),
        (
            lambda: ConstantBatch.for_accuracy(1, variance=1, nodes=2, smoothness=1, strong_convexity=0),
            "strong",
        ),
    ],
)
def test_bad_arguments(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


class Sampled:
    """The standard case, with each gradient from `policy(step)` rows drawn with replacement."""

    def __init__(self, policy, seed):
        self.exact, self.net = case("A")
        self.L, self.mu, self.width = self.exact.L, self.exact.mu, self.exact.width
        self.policy, self.generator, self.step = policy, np.random.default_rng(seed), 0

    def gradient(self, x):
        A, b, size = self.exact.A, self.exact.b, self.policy(self.step)
        shares = torch.tensor(self.generator.multinomial(size, [1 / 89] * 89, 20) / size)
        self.step += 1
        slopes = -b * torch.sigmoid(-b * (A @ x[..., None])[..., 0])
        return ((shares * slopes)[:, None] @ A)[:, 0] + self.mu * x

    def excess(self, x):
        def loss(v):
            return (
                torch.nn.functional.softplus(-self.exact.b * (self.exact.A @ v)).mean() + self.mu / 2 * v @ v
            )

        return float(loss(x.mean(0)) - loss(self.exact.solution))


@pytest.mark.parametrize(("epsilon", "rows"), [(1e-3, 286), (1e-4, 2852)])
def test_the_constant_rule_reaches_its_accuracy(epsilon, rows):
    exact, _ = case("A")
    policy = ConstantBatch.for_accuracy(
        epsilon, variance=VARIANCE, nodes=20, smoothness=exact.L, strong_convexity=exact.mu
    )
    assert policy.size == pytest.approx(rows, rel=4e-3)
    problem = Sampled(policy, seed=0)
    descent = Descent("ConsensusAGD", problem, problem.net).run(300)
    assert max(problem.excess(descent.run(20).answer()) for _ in range(5)) < epsilon / 5


@pytest.mark.parametrize("epsilon", [1e-2, 1e-3])
def test_the_linear_rule_reaches_its_accuracy(epsilon):
    exact, _ = case("A")
    problem = Sampled(
        LinearBatch.for_accuracy(epsilon, variance=VARIANCE, nodes=20, smoothness=exact.L), seed=0
    )
    steps = math.ceil(2 * math.sqrt(exact.L / epsilon) * exact.solution.norm())
    descent = Descent("PenaltySTM", problem, problem.net, restart_every=0).run(steps)
    assert problem.excess(descent.answer()) < epsilon / 5


def test_a_constant_batch_piles_up_noise_in_penalty_stm():
    problem = Sampled(ConstantBatch(10), seed=0)
    descent = Descent("PenaltySTM", problem, problem.net, restart_every=0)
    early, late = (problem.excess(descent.run(steps).answer()) for steps in (100, 600))
    assert late > 1.5 * early


def test_the_loader_obeys_a_policy_up_to_the_whole_shard():
    dataset = torch.utils.data.TensorDataset(torch.arange(40.0)[:, None], torch.zeros(40))
    loader = td.data.NodeLoader(dataset, td.Network("ring", 4), GeometricBatch(2, 2))
    batches = [loader.draw()[0] for _ in range(5)]
    assert [batch.shape[1] for batch in batches] == [2, 4, 8, 10, 10]
    assert sorted(batches[-1].flatten().tolist()) == list(range(40))
    assert loader.samples == 34

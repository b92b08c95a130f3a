"""ε against Opacus's accountant and a closed form, and the secret random numbers."""

import math
import random
import sys

import numpy as np
import pytest
import torch
from opacus.accountants import PRVAccountant
from scipy import stats

from tests.trust.rigs import Pushed, changes, repeatable
from torchdec.trust import entropy
from torchdec.trust.accountant import Releases, epsilon_of, noise_for


@pytest.mark.filterwarnings("ignore:Optimal order")
@pytest.mark.parametrize(
    "history", [[(0.05, 2.0, 400)], [(0.1, 2.0, 100)], [(0.1, 1.5, 30), (0.2, 3.0, 50)]], ids=str
)
def test_epsilon_is_within_a_hundredth_of_opacuss(history):
    theirs = PRVAccountant()
    theirs.history = [(noise, rate, times) for rate, noise, times in history]
    assert epsilon_of(map(Releases._make, history), 1e-5) == pytest.approx(theirs.get_epsilon(1e-5), rel=0.01)


@pytest.mark.parametrize(("noise", "times"), [(2.0, 18), (0.5, 1), (300.0, 1000)])
def test_without_sampling_epsilon_is_the_gaussian_mechanisms(noise, times):
    epsilon, mu = epsilon_of([Releases(1.0, noise, times)], 1e-5), math.sqrt(times) / noise
    delta = stats.norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * stats.norm.cdf(-mu / 2 - epsilon / mu)
    assert 0.97e-5 < delta <= 1.000001e-5


def test_the_noise_for_a_target_just_meets_it():
    noise = noise_for(2.337, 1e-5, 0.1, 100)
    assert (
        noise == pytest.approx(2, rel=0.003) and 2.33 < epsilon_of([Releases(0.1, noise, 100)], 1e-5) <= 2.337
    )


def test_very_unlike_noises_compose_on_a_small_grid():
    loud, faint = Releases(0.01, 3000.0, 10), Releases(0.01, 0.5, 10)
    assert epsilon_of([loud, faint], 1e-5) == pytest.approx(epsilon_of([faint], 1e-5), rel=0.005)


def test_no_release_costs_nothing_and_no_noise_everything():
    assert [epsilon_of([Releases(0.1, 0.0, times)], 1e-5) for times in (0, 1)] == [0, math.inf]


def test_only_epsilon_needs_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dp_accounting", None)
    opt = Pushed(changes(), clip=1.0, noise=1.2345).run().opt
    with pytest.raises(ModuleNotFoundError, match=r"\.\[privacy\]"):
        opt.epsilon(1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_noise_is_standard_normal_and_uncorrelated(dtype):
    with repeatable():
        values = entropy.normal(torch.empty(2 * entropy.AT_ONCE + 1, dtype=dtype))
    assert values.dtype == dtype and stats.kstest(values, "norm").pvalue > 0.01
    quarters = values[:-1].view(4, -1)
    assert np.abs(np.corrcoef(torch.cat([quarters, quarters.square()])) - np.eye(8)).max() < 0.025
    assert dtype == torch.float32 or (values.float() != values).all()  # coarse noise would leave digits bare


def test_no_seed_repeats_a_draw_and_no_draw_moves_a_seeded_generator():
    def draw():
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        made = entropy.generator(torch.device("cpu"))
        guess = torch.Generator().manual_seed(made.initial_seed())
        own = torch.rand(4, generator=made)
        assert not torch.equal(own, torch.rand(4, generator=guess))
        return own.tolist(), entropy.normal(own).tolist(), entropy.uniform(4).tolist(), torch.rand(1).item()

    assert [a == b for a, b in zip(draw(), draw(), strict=True)] == [False, False, False, True]

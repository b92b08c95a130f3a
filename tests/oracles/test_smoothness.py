import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits

import torchdec as td
from tests.standard import Stress, digit_shards, digits
from torchdec.data.shards import Shards


@settings(max_examples=8)
@given(st.integers(-4, 4), st.sampled_from([torch.float32, torch.float64]), st.sampled_from([0.0, 5.0]))
def test_finds_the_curvature_of_a_quadratic_in_any_units(exponent, dtype, start):
    problem, net, unit = Stress(4, 100), td.Network("ring", 4), 10.0**exponent
    x = net.replicate(torch.full((48,), start / unit, dtype=dtype))
    H, B = problem.H.to(dtype), problem.B.to(dtype)
    estimate = td.estimate_smoothness([x], net, lambda: (H * (unit * x) ** 2 / 2 - B * unit * x).sum(1))
    assert 1 <= estimate / unit**2 <= 1.06


@pytest.mark.parametrize("scale", [1, 1000])
def test_finds_the_constant_of_the_standard_case(scale):
    (A, b), net = digit_shards(), td.Network("ring", 20)
    x = net.replicate(torch.zeros(64))

    def closure():
        losses = F.softplus(-b.float() * (scale * A.float() @ x[..., None])[..., 0]).mean(1)
        losses.sum().backward()
        return losses

    assert 1 <= td.estimate_smoothness([x], net, closure) / scale**2 / (digits().L - digits().mu) <= 1.06
    assert net.rounds == 0


def test_looks_beyond_a_flat_start():
    net = td.Network("ring", 2)
    x = net.replicate(torch.full((1,), 2.5))

    def closure():
        return (F.softplus(x) + F.softplus(-x))[:, 0]  # its curvature peaks at the solution, at 1/2

    assert td.estimate_smoothness([x], net, closure, steps=0) < 0.2
    assert 0.5 <= td.estimate_smoothness([x], net, closure) <= 0.53


def test_leaves_a_model_with_dropout_as_it_was():
    net, inputs = td.Network("ring", 1), torch.ones(5, 3)
    model = torch.nn.Sequential(
        torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Dropout(), torch.nn.Linear(4, 1)
    )
    model(inputs).sum().backward()
    before, generator = [(p.clone(), p.grad.clone()) for p in model.parameters()], torch.get_rng_state()
    assert td.estimate_smoothness(model.parameters(), net, lambda: model(inputs).square().mean(), steps=5) > 0
    torch.testing.assert_close([(p, p.grad) for p in model.parameters()], before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda x, calls: x.sum(1), "no curvature"),
        (lambda x, calls: x.detach().sum(1), "no gradient"),
        (lambda x, calls: (x - 2).sqrt().sum(1), "not finite"),
        (lambda x, calls: (x - next(calls)).square().sum(1), "same rows"),
    ],
)
def test_a_closure_that_cannot_be_measured_is_refused(loss, cause):
    net, calls = td.Network("ring", 2), iter(range(1000))
    x = net.replicate(torch.ones(3))
    with pytest.raises(ValueError, match=cause):
        td.estimate_smoothness([x], net, lambda: loss(x, calls))
    assert (x == 1).all()


@pytest.mark.parametrize("kind", ["Logistic", "Ridge"])
def test_the_variance_in_closed_form_is_the_sampled_one(kind):
    net, (pixels, labels) = td.Network("ring", 5), load_digits(return_X_y=True)
    shards = Shards(pixels / 16, labels, net, partition="quantity", alpha=5)
    problem, steps = getattr(td.problems, kind)(shards), iter(range(1000))
    sampled = td.oracles.estimate_variance(
        [problem.x], net, lambda: problem.backward(shards.sample(next(steps), 4)), batch_size=4, draws=400
    )
    assert sampled == pytest.approx(problem.variance, rel=0.1)
    assert problem.mean_smoothness == pytest.approx(float(problem.local_smoothness.mean()))

import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.optim.cases.dual import solve, solve_inexactly
from torchdec.oracles.conjugate import Conjugate, RidgeConjugate, SampledConjugate


def ridge(sizes, width):
    """Unequal shards, their oracle at a random y, and the response from a linear solve."""
    generator, net = torch.Generator().manual_seed(0), td.Network("ring", len(sizes))
    features = [torch.randn(size, width, generator=generator).double() for size in sizes]
    targets = [torch.randn(size, generator=generator).double() for size in sizes]
    y = net.replicate(torch.zeros(width).double())
    y.detach().normal_(generator=generator)
    hessians = torch.stack([A.T @ A / len(A) + 0.25 * torch.eye(width) for A in features])
    linear = torch.stack([b @ A / len(A) for A, b in zip(features, targets, strict=True)])
    oracle = RidgeConjugate([y], net, features, targets, strong_convexity=0.25)
    return y, net, oracle, torch.linalg.solve(hessians, y.detach() + linear)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 6))
def test_the_closed_form_equals_a_linear_solve(sizes, width):
    y, _, oracle, expected = ridge(sizes, width)
    oracle.backward()
    torch.testing.assert_close(y.grad, expected, rtol=0, atol=1e-11)


def test_draws_are_unbiased_and_have_the_stated_variance():
    y, net, oracle, expected = ridge([3, 8, 5], 4)
    sampler, errors = SampledConjugate([y], net), []
    sampler.backward(oracle.draw, 100_000)
    assert (y.grad - expected).square().sum(1).max() < 9 * oracle.variance / 100_000
    for _ in range(1000):
        sampler.backward(oracle.draw, 2)
        errors.append((y.grad - expected).square().sum(1))
    assert 2 * torch.stack(errors).mean(0).max() == pytest.approx(oracle.variance, rel=0.15)


def test_draws_resume_and_ignore_the_global_generator():
    y, net, oracle, _ = ridge([3, 8, 5], 4)
    first, second = SampledConjugate([y], net), SampledConjugate([y], net)
    first.backward(oracle.draw, 5000)
    second.load_state_dict(first.state_dict())
    first.backward(oracle.draw)
    expected = y.grad
    torch.manual_seed(1)
    second.backward(oracle.draw)
    assert torch.equal(y.grad, expected)


def test_msda_with_the_inner_solve_keeps_up_with_the_closed_form():
    _, error, gradients = solve_inexactly(0, 100)
    assert error < 1.5 * solve("MSDA", 0, 100)[1]
    assert gradients < 1.1 * 100 * 44120 / 568  # the reference count for each call


def softplus_oracle(slopes, **options):
    """For f_i = Σ softplus(slope_i x) + |x|²/2, through autograd, on two parameters."""
    net = td.Network("ring", len(slopes))
    params = [net.replicate(torch.zeros(shape).double()) for shape in ((2, 2), (1,))]
    for p in params:
        p.detach().fill_(0.7)

    def closure():
        x = torch.cat([p.flatten(1) for p in params], dim=1)
        (torch.nn.functional.softplus(slopes[:, None] * x) + x.square() / 2).sum().backward()

    options = {"smoothness": 1 + slopes.square() / 4, "strong_convexity": 1.0, **options}
    return params, Conjugate(params, net, **options), closure


def test_repeated_calls_grow_exact_and_then_cost_nothing():
    slopes = torch.tensor([1.0, 3.0, 8.0]).double()
    params, oracle, closure = softplus_oracle(slopes)
    for _ in range(20):
        oracle.backward(closure)
    x, used = params[1].grad[:, 0], oracle.gradients.clone()
    torch.testing.assert_close(
        slopes * (slopes * x).sigmoid() + x, torch.full_like(x, 0.7), rtol=0, atol=1e-12
    )
    assert all((p == 0.7).all() for p in params)
    oracle.backward(closure)
    assert torch.equal(oracle.gradients, used)


def test_a_response_does_not_depend_on_the_other_local_nodes():
    slopes = torch.tensor([1.0, 8.0]).double()
    (together, both, first), (alone, one, second) = softplus_oracle(slopes), softplus_oracle(slopes[:1])
    for _ in range(3):
        both.backward(first), one.backward(second)
    torch.testing.assert_close(together[0].grad[0], alone[0].grad[0], rtol=0, atol=1e-14)
    assert both.gradients[0] == one.gradients[0] < both.gradients[1]


def test_the_warm_start_resumes():
    slopes, stored = torch.tensor([2.0, 8.0]).double(), io.BytesIO()
    (params, oracle, closure), (copies, resumed, again) = softplus_oracle(slopes), softplus_oracle(slopes)
    oracle.backward(closure)
    torch.save(oracle.state_dict(), stored)
    stored.seek(0)
    resumed.load_state_dict(torch.load(stored, weights_only=True))
    oracle.backward(closure), resumed.backward(again)
    assert torch.equal(params[0].grad, copies[0].grad) and torch.equal(oracle.gradients, resumed.gradients)


def test_a_wrong_smoothness_is_reported():
    _, oracle, closure = softplus_oracle(torch.tensor([20.0, 20.0]).double(), smoothness=1.0)
    with pytest.warns(RuntimeWarning, match="check smoothness"):
        oracle.backward(closure)


def test_bad_input():
    y, net, _, _ = ridge([3, 3], 4)
    with pytest.raises(ValueError, match="smoothness is missing"):
        Conjugate([y], net, strong_convexity=1.0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        Conjugate([y], net, smoothness=2.0, strong_convexity=1.0, accuracy=1.0)
    with pytest.raises(RuntimeError, match="set no gradient"):
        Conjugate([y], net, smoothness=2.0, strong_convexity=1.0).backward(lambda: None)
    with pytest.raises(ValueError, match=r"\(rows, 4\)"):
        RidgeConjugate([y], net, torch.ones(2, 3, 5), torch.ones(2, 3), strong_convexity=1.0)
    with pytest.raises(ValueError, match="average over the draws"):
        SampledConjugate([y], net).backward(lambda uniforms: torch.ones(2, 5, 4), 5)

import io
import math
import random
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.nonsmooth import solve
from tests.standard import Stress, relative_error
from torchdec.network.draws import Draws

KINDS = [td.oracles.TwoPoint, td.oracles.OnePoint, td.oracles.Coordinates]
SLOPE = torch.full((64,), 1 / 8, dtype=torch.float64)


def stacked(start, nodes=3):
    net = td.Network("server", nodes)
    return net.replicate(start), net


def moments(kind, loss, start=0 * SLOPE, **options):
    """The mean and the second moment of 40,000 estimates, and the estimator."""
    x, net = stacked(start, 10_000)
    estimator, estimates = kind([x], net, **options), []
    for _ in range(4):
        estimator.backward(lambda: loss(x))
        estimates.append(x.grad)
    estimates = torch.cat(estimates)
    return estimates.mean(0), float(estimates.square().sum(1).mean()), estimator


@pytest.mark.parametrize(("radius", "directions"), [(1e-3, 1), (10.0, 1), (1e-3, 3)])
def test_two_point_moments(radius, directions):
    mean, square, estimator = moments(KINDS[0], lambda x: x @ SLOPE + 1, radius=radius, directions=directions)
    assert (mean - SLOPE).norm() < 0.05
    assert square == pytest.approx(1 + 63 / directions, rel=0.03)
    assert (estimator.relative_variance, estimator.function_values) == (63 / directions, 8 * directions)


def test_noise_cancels_in_two_point_but_not_in_one_point_feedback():
    def noisy(x):
        return x @ SLOPE + 1 + 0.01 * torch.randn(len(x), dtype=x.dtype)

    torch.manual_seed(0)
    assert moments(td.oracles.TwoPoint, noisy, radius=0.01)[1] == pytest.approx(64, rel=0.03)
    mean, square, _ = moments(td.oracles.OnePoint, noisy, radius=0.01)
    assert (mean - SLOPE).norm() < 0.3
    assert square == pytest.approx(2112, rel=0.03)


def test_single_value_moments():
    _, square, estimator = moments(td.oracles.OnePoint, lambda x: x @ SLOPE + 1, radius=0.1, single=True)
    assert (square, estimator.function_values) == (pytest.approx(409_664, rel=0.01), 4)
    assert (moments(td.oracles.OnePoint, lambda x: x @ SLOPE, single=True)[0] - SLOPE).norm() < 0.05


def test_estimates_along_the_simplex_stay_inside_it():
    tilt = torch.cat([SLOPE[:32], -SLOPE[32:]])

    def loss(x):
        assert x.min() >= 0 and (x.sum(1) - 1).abs().max() < 1e-12
        return x @ (SLOPE + tilt)

    vertex = torch.eye(64, dtype=torch.float64)[0]
    mean, square, _ = moments(td.oracles.TwoPoint, loss, vertex, radius=0.01 / 64, simplex=True)
    assert (mean - 0.99 * tilt).norm() < 0.05
    assert square == pytest.approx(63 * 0.99**2, rel=0.03)


def test_the_mean_is_the_gradient_of_the_average_over_the_ball():
    """The survey averages over the sphere, where the slope would be 12. The plain gradient is 4."""
    mean = moments(td.oracles.TwoPoint, lambda x: x.norm(dim=1) ** 4, torch.tensor([1.0, 0.0]), radius=1)[0]
    torch.testing.assert_close(mean, torch.tensor([8.0, 0.0]), rtol=0, atol=0.1)


@pytest.mark.parametrize(("width", "expected"), [(16, 0.545), (64, 0.335), (1024, 0.109)])
def test_the_largest_entry_of_a_direction_shrinks_as_the_root_of_log_n_over_n(width, expected):
    """The survey prints ln(n)/n, without the root."""
    x, net = stacked(torch.zeros(width), 1000)
    td.oracles.OnePoint([x], net, radius=1, single=True).backward(lambda: torch.full((1000,), 1 / width))
    assert float(x.grad.abs().amax(1).pow(4).mean() ** 0.25) == pytest.approx(expected, rel=0.03)
    assert expected == pytest.approx(1.3 * math.sqrt(math.log(width) / width), rel=0.03)


@given(st.integers(1, 6), st.floats(0.01, 1))
def test_coordinates_divide_by_twice_the_radius(width, radius):
    """The survey prints 1/r, which doubles the gradient."""
    x, net = stacked(torch.linspace(-1, 2, width, dtype=torch.float64))
    estimator = td.oracles.Coordinates([x], net, radius=radius)
    estimator.backward(lambda: x.sum(1) ** 2 + (x**3).sum(1))
    torch.testing.assert_close(x.grad, 2 * x.sum(1, keepdim=True) + 3 * x**2 + radius**2)
    assert estimator.function_values == 2 * width


@pytest.mark.parametrize("kind", [td.oracles.TwoPoint, td.oracles.Coordinates])
def test_all_values_share_a_sample_and_a_mask_and_the_next_estimate_draws_anew(kind):
    net, seen = td.Network("ring", 3), []
    model = td.Replicas(torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(16, 1)), net)
    mask = td.Replicas(torch.nn.Sequential(torch.nn.Dropout(), torch.nn.PReLU()), net)

    def closure():
        seen.append(
            (mask(torch.ones(3, 1, 16)).tolist(), torch.rand(()).item(), np.random.rand(), random.random())
        )
        return model(torch.ones(3, 1, 16)).flatten()

    estimator = kind(model.parameters(), net)
    estimator.backward(closure)
    assert all(sample == seen[0] for sample in seen)
    estimator.backward(closure)
    assert all(first != second for first, second in zip(seen[0], seen[-1], strict=True))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_parameters_are_restored_exactly_and_nothing_is_recorded(kind, dtype):
    net = td.Network("ring", 3)
    params = [net.replicate(torch.randn(shape, dtype=dtype)) for shape in [(2, 3), (), (4,)]]
    frozen = net.replicate(torch.ones(2)).requires_grad_(False)
    before = [p.clone() for p in params]

    def closure():
        assert not torch.is_grad_enabled() and (frozen == 1).all()
        return params[1]  # a view of what the estimator goes on to overwrite

    def failing():
        raise KeyError

    estimator = kind([{"params": params[0]}, {"params": [*params[1:], frozen]}], net)
    estimator.backward(closure)
    with pytest.raises(KeyError):
        estimator.backward(failing)
    assert all(map(torch.equal, params, before))
    assert (params[1].grad > 0).all() and frozen.grad is None


@pytest.mark.parametrize("convert", [np.array, list, torch.tensor])
def test_any_black_box_will_do(convert):
    x, net = stacked(torch.ones(2, dtype=torch.float64))
    losses = td.oracles.Coordinates([x], net, radius=0.5).backward(
        lambda: convert([a * b for a, b in x.tolist()])
    )
    assert x.grad.tolist() == [[1, 1]] * 3 and losses.tolist() == [1] * 3


def test_one_node_may_return_a_number_for_plain_parameters():
    x = torch.nn.Parameter(torch.ones(2, 2, dtype=torch.float64))
    td.oracles.Coordinates([x], td.Network("ring", 1)).backward(lambda: x.square().sum().item())
    torch.testing.assert_close(x.grad, 2 * x)


@given(st.lists(st.integers(0, 4)))
def test_draws_for_some_rows_are_those_rows_of_the_whole(rows):
    draws, rows = Draws(SimpleNamespace(local_nodes=range(2, 7), seed=3), "test"), torch.tensor(rows).long()
    assert torch.equal(draws.uniform(5, 2, 3, rows=rows), draws.uniform(5, 2, 3)[rows])


@pytest.mark.parametrize("width", [1, 6, 7])
def test_directions_follow_the_node_and_not_its_place(width):
    def drawn(nodes):
        return Draws(SimpleNamespace(local_nodes=nodes, seed=3), "test").coarse_normal(
            5, width, torch.float64
        )

    torch.testing.assert_close(drawn(range(7))[3:5], drawn(range(3, 5)), rtol=1e-12, atol=0)


def test_state_dict_resumes_the_directions_and_the_global_generator_plays_no_part():
    x, net = stacked(torch.zeros(5))
    unbroken, resumed, reseeded = (td.oracles.TwoPoint([x], net, seed=seed) for seed in (0, 0, 1))
    before, stored = torch.get_rng_state(), io.BytesIO()
    unbroken.backward(lambda: x[:, 0])
    torch.save(unbroken.state_dict(), stored)
    gradients = [x.grad]
    for estimator in (resumed, reseeded):
        estimator.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for estimator in (unbroken, resumed, reseeded):
        estimator.backward(lambda: x[:, 0])
        gradients.append(x.grad)
    assert [torch.equal(gradients[1], gradient) for gradient in gradients] == [False, True, True, False]
    assert not torch.equal(x.grad[0], x.grad[1])
    assert resumed.function_values == 4 and torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("dtype", "radius"), [(torch.float32, 1e-6), (torch.bfloat16, 1e-3), (torch.float64, 1e-15)]
)
def test_a_radius_that_rounding_would_swamp_is_refused(dtype, radius):
    x, net = stacked(torch.full((64,), 0.3, dtype=dtype))
    with pytest.raises(ValueError, match=f"too small for {dtype}.*Raise it to"):
        td.oracles.TwoPoint([x], net, radius=radius)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (lambda x: x.sum(), ValueError, "one loss for each of the 3 local nodes"),
        (lambda x: None, TypeError, "returned None"),
        (lambda x: x.sum(1).log(), ValueError, "not finite"),
        (lambda x: x.sum(1).half(), ValueError, "too small for torch.float16"),
    ],
)
def test_unusable_values_are_refused(loss, error, message):
    x, net = stacked(torch.zeros(4))
    with pytest.raises(error, match=message):
        td.oracles.TwoPoint([x], net).backward(lambda: loss(x))


def test_bad_arguments_are_refused():
    x, net = stacked(torch.zeros(4))
    for params, options, message in [
        ([x], {"radius": 0}, "radius must be"),
        ([x], {"directions": 0}, "directions must be"),
        ([x], {"radius": 0.3, "simplex": True}, "radius below 1/n"),
        (iter([]), {}, "no parameter"),
        ([torch.nn.Parameter(torch.zeros(3, 4))], {}, "plain parameter"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.oracles.TwoPoint(params, net, **options)


def test_zosa_needs_its_longer_stages_except_with_coordinates():
    two_point, coordinates = (partial(kind, radius=0.004) for kind in KINDS[::2])
    opt, error = solve("ZOSA", "median", 100, variance=0, estimator=two_point)
    assert opt.steps == 388 and error > 0.1
    x = opt.net.replicate(torch.zeros(64))
    assert td.optim.ZOSA([x], opt.net, lipschitz=1, distance=4, budget=100).planned_steps == 21_254
    exact = solve("Sliding", "median", 20)[1]
    assert solve("ZOSA", "median", 20, variance=0, estimator=coordinates)[1] == pytest.approx(exact, rel=1e-3)


def test_estimates_feed_gradient_tracking():
    case, net = Stress(5, 2), td.Network("ring", 5)
    x = net.replicate(torch.zeros(48, dtype=torch.float64))
    opt, estimator = td.optim.GradientTracking([x], net, smoothness=1), td.oracles.Coordinates([x], net)
    for _ in range(60):
        estimator.backward(lambda: (x * (case.H * x / 2 - case.B)).sum(1))
        opt.step()
    assert relative_error(x, case.solution) < 1e-5


def test_estimates_feed_gossip_over_adam():
    torch.manual_seed(0)
    net, inputs = td.Network("ring", 8), torch.randn(8, 32, 4)
    model, targets = td.Replicas(torch.nn.Linear(4, 1), net), inputs.sum(2, keepdim=True)
    opt = td.optim.Gossip(torch.optim.Adam(model.parameters(), lr=0.05), net)
    estimator = td.oracles.TwoPoint(model.parameters(), net)
    for _ in range(200):
        losses = estimator.backward(lambda: td.per_node(F.mse_loss)(model(inputs), targets))
        opt.step()
    assert losses.max() < 1e-3

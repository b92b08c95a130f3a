import pytest
import torch
from torch.autograd import gradcheck

import torchdec as td
from tests.ot.cases import RAMP, case, random_problem
from torchdec.ot import oracle

Layer = td.nn.WassersteinBarycenter


@pytest.mark.parametrize("form", ["products", "logarithms", "network"])
def test_gradcheck_of_histograms_weights_and_cost(form, monkeypatch):
    if form == "logarithms":
        monkeypatch.setattr(oracle, "trusted", lambda dtype, terms: torch.inf)
    where = {"network": td.Network("path", 2), "owners": [1, 0, 1]} if form == "network" else {}
    q, weights, cost = random_problem(3, rows=3, columns=2, batch=(2,))

    def layer(q, weights, cost):
        return Layer(cost, 0.4, tol=1e-12, **where)(q, weights)

    assert gradcheck(layer, [x.requires_grad_() for x in (3 * q, weights, cost)], atol=1e-6, rtol=1e-5)


def gradients(name, dtype=torch.float64, **options):
    q, grid, reg = case(name)
    inputs = [x.to(dtype, copy=True).requires_grad_() for x in (q, RAMP)]
    direction = torch.randn(q.shape[1], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    loss = Layer(grid, reg, **options)(*inputs) @ direction.to(dtype)
    return direction, *(grad.double() for grad in torch.autograd.grad(loss, inputs))


@pytest.mark.parametrize("name", ["threes", "bumps"])
def test_finite_differences_on_the_reference_cases(name):
    (q, grid, reg), (direction, for_q, for_weights) = case(name), gradients(name, tol=1e-11)
    move = q * torch.randn(q.shape, generator=torch.Generator().manual_seed(1))
    layer, shift = Layer(grid, reg, tol=1e-12), RAMP.flip(0) - 0.03
    ahead, behind = (layer(q + h * move, RAMP + h * shift) @ direction for h in (1e-6, -1e-6))
    expected = (for_q * move).sum() + for_weights @ shift
    assert float((ahead - behind) / 2e-6) == pytest.approx(float(expected), rel=1e-5)


def test_an_empty_bin_has_its_one_sided_gradient():
    (q, grid, reg), (direction, for_q, _) = case("threes"), gradients("threes", tol=1e-11)
    layer, moved = Layer(grid, reg, tol=1e-13), q.clone()
    assert q[19, 17] == 0
    moved[19, 17] = 1e-8
    slope = (layer(moved, RAMP) - layer(q, RAMP)) @ direction / 1e-8
    assert float(slope) == pytest.approx(float(for_q[19, 17]), rel=1e-3)


@pytest.mark.parametrize("name", ["threes", "bumps"])
@pytest.mark.parametrize(
    ("dtype", "ring", "options", "error"),
    [
        (torch.float64, True, {}, 2e-4),
        (torch.float64, True, {"neighbours_only": True}, 2e-4),
        (torch.float32, False, {}, 2e-2),
        (torch.float32, True, {}, 2e-2),
    ],
)
@pytest.mark.filterwarnings("error")
def test_default_tolerances_give_the_same_gradient(name, dtype, ring, options, error):
    found = gradients(name, dtype, network=td.Network("ring", 20) if ring else None, **options)
    for grad, exact in zip(found, gradients(name, tol=1e-11), strict=True):
        assert (grad - exact).norm() <= error * exact.norm()


@pytest.mark.parametrize("topology", [None, "ring"])
def test_leading_axes_broadcast_and_match_single_problems(topology):
    q, _, cost = random_problem(batch=(2, 1))
    weights = random_problem(batch=(3,), seed=1)[1]
    together = Layer(cost, 0.1, network=topology and td.Network(topology, 3), tol=1e-10)(q, weights)
    alone = [[Layer(cost, 0.1, tol=1e-10)(rows[0], w) for w in weights] for rows in q]
    torch.testing.assert_close(together, torch.stack([torch.stack(row) for row in alone]), rtol=0, atol=1e-9)


def test_what_backward_keeps_does_not_grow_with_the_rounds():
    q, grid, reg = case("threes")
    for rounds in (5, 200):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, s=saved: s.append(x.numel()) or x, lambda x: x
        ):
            Layer(grid, reg, tol=0, max_rounds=rounds)(q, RAMP.clone().requires_grad_())
        assert 2 * q.numel() <= sum(saved) < 3 * q.numel()  # the histograms and the duals


def test_an_unsolved_backward_pass_is_reported():
    q, grid, reg = case("threes")
    layer = Layer(grid, reg, max_rounds=3)
    with pytest.warns(RuntimeWarning, match="barycenter did not converge"):
        p = layer(q.clone().requires_grad_())
    assert not layer.result.converged
    with pytest.warns(RuntimeWarning, match="gradient did not converge"):
        p[20].backward()


@pytest.mark.filterwarnings("error")
def test_constant_and_overflowed_losses():
    q, weights, cost = random_problem()
    p = Layer(cost, 0.1)(q.requires_grad_(), weights)
    assert not torch.autograd.grad(p.sum(), q, retain_graph=True)[0].any()
    assert torch.autograd.grad(p[0] * torch.inf, q)[0].isnan().all()


def test_the_cost_is_a_buffer_or_a_parameter():
    q, _, cost = random_problem()
    assert list(Layer(cost, 0.1).state_dict()) == ["cost"]
    layer = Layer(torch.nn.Parameter(cost.float()), 0.1)
    with torch.autocast("cpu"):
        p = layer(q.float())
        p[0].backward()
    assert p.dtype == layer.cost.grad.dtype == torch.float32
    exact = torch.autograd.grad(Layer(cost.requires_grad_(), 0.1)(q)[0], cost)[0]
    torch.testing.assert_close(layer.cost.grad.double(), exact, rtol=0, atol=1e-3)

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from torchdec.prox.base import Blocks, Prox
from torchdec.prox.operators import from_dict

ENTROPIC = td.prox.Simplex("entropic")
# Each prox, with its term of the objective and its constraints.
CONIC = {
    td.prox.L1(0.7): lambda u: (0.7 * cp.norm1(u), []),
    td.prox.Ball(0.5): lambda u: (0, [cp.norm(u) <= 0.5]),
    td.prox.Box(-0.1, 0.3): lambda u: (0, [u >= -0.1, u <= 0.3]),
    td.prox.Box(0, float("inf")): lambda u: (0, [u >= 0]),
    td.prox.Simplex(): lambda u: (0, [u >= 0, cp.sum(u) == 1]),
    ENTROPIC: lambda u: (0, [cp.sum(u) == 1]),
}


def row(*values):
    return torch.tensor([values], dtype=torch.float64)


@pytest.mark.parametrize("prox", CONIC, ids=str)
def test_a_step_with_two_centres_matches_a_conic_solver(prox):
    generator, a, b = np.random.default_rng(0), 1.3, 0.4
    (x, v), s = generator.dirichlet(np.ones(64), 2), generator.standard_normal(64)
    u = cp.Variable(64)
    near = [cp.sum_squares(u - c) / 2 if prox.euclidean else cp.sum(cp.rel_entr(u, c)) for c in (x, v)]
    term, constraints = CONIC[prox](u)
    cp.Problem(cp.Minimize(s @ u + term + a * near[0] + b * near[1]), constraints).solve(cp.CLARABEL)
    mirror = (a * prox.encode(row(*x)) + b * prox.encode(row(*v)) - row(*s)) / (a + b)
    np.testing.assert_allclose(prox.decode(prox(mirror, 1 / (a + b)))[0], u.value, atol=2e-5)


def test_known_points_of_the_simplex():
    torch.testing.assert_close(td.prox.Simplex()(row(0.5, 0.8, -0.2)), row(0.35, 0.65, 0))
    moved = ENTROPIC.decode(ENTROPIC(ENTROPIC.encode(row(0.5, 0.3, 0.2)) - row(1, 0, -1)))
    torch.testing.assert_close(moved, row(0.179000, 0.291944, 0.529056), rtol=0, atol=1e-6)


def test_the_entropic_divergence_weights_by_the_new_point():
    """The survey prints the arguments swapped, which would give 0.5108."""
    x, y = row(0.5, 0.5), row(0.9, 0.1)
    assert float((y * (ENTROPIC.encode(y) - ENTROPIC.encode(x))).sum()) == pytest.approx(0.3681, abs=1e-4)


def test_a_coordinate_that_underflowed_can_return():
    lost = ENTROPIC.decode(ENTROPIC(row(0, -1e4)))
    assert lost[0, 1] == 0
    assert ENTROPIC.decode(ENTROPIC(ENTROPIC.encode(lost) + row(0, 1e3)))[0, 1] > 0.99


@given(st.sampled_from([prox for prox in CONIC if prox.euclidean]), st.integers(0, 99), st.integers(1, 9))
def test_euclidean_steps_are_firmly_nonexpansive_and_keep_nodes_apart(prox, seed, width):
    u = 3 * torch.randn(2, width, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    p = prox(u)
    assert (p[0] - p[1]).square().sum() <= (p[0] - p[1]).dot(u[0] - u[1]) + 1e-12
    assert torch.equal(prox(u[:1]), p[:1])


def test_blocks_give_each_group_its_own_prox_and_step():
    blocks = Blocks([td.prox.L1(1.0), Prox(), td.prox.L1(1.0), td.prox.Ball(1)], [1, 1, 1, 2])
    moved = blocks(row(2, 2, -2, 3, 4), row(0.5, 9, 1.5, 9, 9)[0])
    torch.testing.assert_close(moved, row(1.5, 2, -0.5, 0.6, 0.8))


def test_a_set_acts_on_a_whole_group():
    net = td.Network("ring", 3)
    parts = [net.replicate(torch.zeros(1)), net.replicate(torch.zeros(1, 1))]
    opt = td.optim.Subgradient([{"params": parts, "prox": td.prox.Ball(1)}], net, lr=1.0)
    parts[0].grad, parts[1].grad = torch.full((3, 1), -3.0), torch.full((3, 1, 1), -4.0)
    opt.step()
    assert [part[2].item() for part in parts] == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize(
    ("prox", "start"),
    [
        (td.prox.Ball(1), (1, 1)),
        (td.prox.Box(0, 1), (0.5, -0.01)),
        (td.prox.Simplex(), (0, 0)),
        (ENTROPIC, (1, 0)),
        (ENTROPIC, (1.5, -0.5)),
    ],
    ids=str,
)
def test_a_start_outside_the_set_is_refused(prox, start):
    net = td.Network("ring", 3)
    with pytest.raises(ValueError, match=f"start lies outside {type(prox).__name__}"):
        td.optim.Subgradient([{"params": [net.replicate(row(*start)[0])], "prox": prox}], net, lr=1.0)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (td.prox.L1, (-1,), "weight must be"),
        (td.prox.Ball, (0,), "radius must be"),
        (td.prox.Box, (1, 0), "low <= high"),
        (td.prox.Box, (float("nan"), 0), "low <= high"),
        (td.prox.Simplex, ("entropy",), "did you mean 'entropic'"),
    ],
)
def test_bad_arguments_are_refused(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        kind(*arguments)


@pytest.mark.parametrize("prox", CONIC, ids=str)
def test_plain_data_restores_it(prox):
    assert from_dict(prox.to_dict()) == prox

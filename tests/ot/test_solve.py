import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.ot.cases import RAMP, case, distance, mnist_threes, pot, random_problem, reference
from torchdec.ot import ibp


@pytest.mark.parametrize("ring", [False, True], ids=["one machine", "ring"])
@pytest.mark.parametrize("ramp", [False, True], ids=["equal", "ramp"])
@pytest.mark.parametrize("name", ["threes", "bumps"])
def test_agrees_with_pot(name, ramp, ring):
    q, grid, reg = case(name)
    for cost in (grid, grid.matrix()):
        network = td.Network("ring", 20) if ring else None
        result = td.barycenter(q, cost, reg, weights=RAMP if ramp else None, network=network, tol=1e-8)
        assert result.converged
        assert result.history[-1] == (result.rounds, result.error)
        assert distance(result.barycenter, reference(name, ramp)) < 1e-6
        assert distance(result.estimates, reference(name, ramp)) < 1e-6


@pytest.mark.parametrize(
    ("name", "peak", "entropy"), [("threes", 0.04570563, 3.55284354), ("bumps", 0.03656290, 3.80765195)]
)
def test_the_cases_are_the_reference_ones(name, peak, entropy):
    p = td.barycenter(*case(name), tol=1e-10).barycenter
    assert (float(p.max()), float(torch.special.entr(p).sum())) == pytest.approx((peak, entropy), abs=1e-8)


@given(measures=st.integers(1, 5), bins=st.integers(1, 8), seed=st.integers(0, 99), scale=st.floats(0.1, 99))
def test_any_cost_and_unnormalized_input(measures, bins, seed, scale):
    q, weights, cost = random_problem(measures, bins, bins, seed)
    result = td.barycenter(scale * q, cost - 50, 0.1, weights=scale * weights, tol=1e-9)
    assert distance(result.barycenter, pot(q, cost, 0.1, weights)) < 1e-7


def test_a_rectangular_cost_puts_the_barycenter_on_its_rows():
    q, weights, cost = random_problem(3, rows=4, columns=6)
    padded = torch.cat([cost, torch.full((2, 6), 50.0)])  # two more bins, which are never worth using
    result = td.barycenter(q, cost, 0.1, weights=weights, tol=1e-9)
    assert distance(result.barycenter, pot(q, padded, 0.1, weights)[:4]) < 1e-7


def test_pictures_keep_their_shape_and_arrays_are_accepted():
    volumes = np.random.default_rng(0).integers(0, 9, (3, 2, 3, 4))
    grid = td.ot.Grid((2, 3, 4))
    result = td.barycenter(volumes, grid, 0.1, weights=[1, 1, 1], tol=1e-9)
    assert (result.barycenter.shape, result.barycenter.dtype) == ((2, 3, 4), torch.float64)
    q = torch.from_numpy(volumes).flatten(1).double()
    assert distance(result.barycenter.flatten(), pot(q / q.sum(1, keepdim=True), grid, 0.1)) < 1e-7


def test_a_weight_of_zero_leaves_a_measure_out():
    q, grid, reg = case("bumps")
    result = td.barycenter(q[[0, 19]], grid, reg, weights=[1, 0], max_rounds=500)
    blurred = (-grid.matrix() / reg).softmax(0) @ q[0]
    assert result.converged
    assert distance(result.barycenter, blurred) < 1e-9


def test_small_reg_in_float32_on_mnist(real_data):
    images, grid = mnist_threes(real_data, 10), td.ot.Grid((28, 28))
    result = td.barycenter(images.float(), grid, 1e-4)
    assert result.converged
    assert result.barycenter.dtype == torch.float32
    assert result.barycenter.isfinite().all()
    assert float(result.barycenter.sum()) == pytest.approx(1, abs=1e-5)
    assert (
        distance(result.barycenter.flatten(), td.barycenter(images, grid, 1e-4).barycenter.flatten()) < 1e-3
    )


@pytest.mark.parametrize("topology", [None, "ring", "server"])
@pytest.mark.parametrize("name", ["threes", "bumps"])
def test_float32_does_not_drift_once_converged(name, topology):
    q, grid, reg = case(name)
    network = topology and td.Network(topology, 20)
    result = td.barycenter(q.float(), grid, reg, weights=RAMP, network=network, tol=0, max_rounds=700)
    assert distance(result.estimates, reference(name, True)) < 2e-5


def test_after_its_budget_momentum_gives_way_to_plain_steps():
    rounds = [td.barycenter(*case("threes"), momentum_rounds=n).rounds for n in (1000, 20)]
    plain = td.barycenter(*case("threes"), solver="ibp")
    assert rounds[0] < rounds[1] < plain.rounds
    assert distance(plain.barycenter, reference("threes")) < 1e-5


@pytest.mark.parametrize("step", [2.5, 6.0, 1e200])
@pytest.mark.parametrize("topology", [None, "ring", "server"])
def test_the_fallback_recovers_from_unstable_momentum(monkeypatch, step, topology):
    monkeypatch.setattr(ibp, "STEP", step)
    q, weights, cost = random_problem(4)
    network = topology and td.Network(topology, 4)
    result = td.barycenter(
        q, cost, 0.1, weights=weights, network=network, momentum_rounds=60, tol=1e-9, max_rounds=999
    )
    assert result.converged
    assert distance(result.barycenter, pot(q, cost, 0.1, weights)) < 1e-7


def test_non_convergence_is_reported():
    with pytest.warns(RuntimeWarning, match="did not converge.*after 7 rounds"):
        result = td.barycenter(*case("threes"), max_rounds=7)
    assert (result.converged, result.rounds) == (False, 7)
    assert result.error > 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"histograms": [[1, 1], [1, -1e-9]]}, "histogram 1 has negative"),
        ({"histograms": [[1, 1], [0, 0]]}, "histogram 1 is all zero"),
        ({"histograms": [[1, float("nan")], [1, 1]]}, "histogram 0 has infinite or NaN"),
        ({"histograms": [[1, 1], [1]]}, "rows of one shape"),
        ({"histograms": [[1, 1, 1]]}, r"shape \(1, 3\), but a grid of shape \(2,\)"),
        ({"histograms": [1, 1]}, "in rows"),
        ({"histograms": torch.ones(0, 2)}, "one or more"),
        ({"cost": torch.ones(3, 3)}, r"a cost of shape \(3, 3\)"),
        ({"cost": torch.ones(2)}, "a matrix or a td.ot.Grid"),
        ({"cost": [[0, float("inf")], [1, 0]]}, "infinite or NaN"),
        ({"reg": 0}, "reg must be a finite number above 0"),
        ({"reg": -1}, "reg must be a finite number above 0"),
        ({"reg": 1e-300}, "raise reg"),
        ({"weights": [1, 1, 1]}, "one weight for each of 2 rows"),
        ({"weights": [1, -1]}, "at least 0"),
        ({"weights": [0, 0]}, "weights are all 0"),
        ({"solver": "momentun"}, "did you mean 'momentum'"),
        ({"max_rounds": 0}, "max_rounds"),
        ({"owners": [0, 0]}, "pass network="),
        ({"solver": "saa", "weights": torch.ones(2, requires_grad=True)}, "no gradient"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        td.barycenter(**{"histograms": [[1, 2], [2, 1]], "cost": td.ot.Grid(2), "reg": 0.1, **change})


@pytest.mark.parametrize("shape", [(), (2, 2, 2, 2), (0, 3), 2.5])
def test_bad_grid(shape):
    with pytest.raises(ValueError, match="grid"):
        td.ot.Grid(shape)

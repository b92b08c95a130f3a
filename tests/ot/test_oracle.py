import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from torchdec.ot.kernel import Kernel
from torchdec.ot.oracle import EntropicOracle, LogPlans, ScaledPlans

CPU = torch.device("cpu")


def inputs(bins, spread, seed=0):
    generator = torch.Generator().manual_seed(seed)
    duals, q, a = torch.rand(3, 2, 1, bins, dtype=torch.float64, generator=generator)
    q[0, 0, : bins // 2] = 0  # whole lines of a grid are empty
    return spread * duals, q / q.sum(-1, keepdim=True), a - 0.5


def log_softmax(grid, reg, duals):
    return (duals[..., None] - grid.matrix() / reg).log_softmax(-2)


@given(
    shape=st.sampled_from([(1,), (7,), (300,), (4, 5), (1, 6), (260, 2), (3, 4, 2)]),
    reg=st.sampled_from([1, 1e-2, 1e-3, 1e-5]),
    spread=st.sampled_from([1, 100, 700, 5000]),
    dense=st.booleans(),
    seed=st.integers(0, 9),
)
def test_every_form_matches_the_definition(shape, reg, spread, dense, seed):
    grid = td.ot.Grid(shape)
    duals, q, a = inputs(math.prod(shape), spread, seed)
    kernel = Kernel(grid.matrix() if dense else grid, reg, CPU)
    log_s = log_softmax(grid, reg, duals)
    log_plan = log_s + q.log()[..., None, :]
    for plans in (EntropicOracle(kernel)(duals, q), LogPlans(kernel, duals, q)):
        torch.testing.assert_close(plans.log_p, log_plan.logsumexp(-1), rtol=1e-12, atol=1e-9)
        torch.testing.assert_close(plans.p, log_plan.exp().sum(-1), rtol=0, atol=1e-9)
        torch.testing.assert_close(plans.column_means(a), (log_s.exp() * a[..., None]).sum(-2))
        torch.testing.assert_close(plans.row_means(a), (log_plan.softmax(-1) * a[..., None, :]).sum(-1))


@pytest.mark.parametrize(
    ("spread", "form", "dtype"),
    [(1, ScaledPlans, torch.float32), (200, ScaledPlans, torch.float64), (9000, LogPlans, torch.float64)],
)
def test_the_fastest_exact_form_is_found_unasked(spread, form, dtype):
    grid, (_, q, _) = td.ot.Grid(12), inputs(12, 1)
    duals, reg = torch.linspace(0, spread, 12).expand_as(q), 0.1 / spread**0.5 if spread < 9000 else 1e-4
    plans = EntropicOracle(Kernel(grid, reg, CPU))(duals, q.float())
    assert (type(plans), plans.p.dtype) == (form, dtype)
    expected = (log_softmax(grid, reg, duals.double()) + q.log()[..., None, :]).logsumexp(-1)
    torch.testing.assert_close(plans.log_p.double(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("draws", [2, 40], ids=["columns", "products"])
def test_the_sampled_oracle_is_unbiased(draws):
    grid, (duals, q, _) = td.ot.Grid((20, 16)), inputs(320, 3)
    oracle, repeats = EntropicOracle(Kernel(grid, 0.05, CPU)), 1000
    # Evenly spaced numbers in place of random ones make the mean a quadrature.
    uniform = ((torch.arange(repeats * draws).double() + 0.5) / (repeats * draws)).reshape(1, repeats, draws)
    estimates = oracle.sampled(
        duals.expand(2, repeats, -1), q.expand(2, repeats, -1), uniform.repeat(2, 1, 1)
    )
    assert (estimates.mean(1, keepdim=True) - oracle(duals, q).p).abs().sum(-1).max() < 5e-3


def test_a_grid_is_squared_distances_in_the_unit_cube():
    matrix = td.ot.Grid((2, 3)).matrix()
    assert matrix[0].tolist() == [0, 0.25, 1, 1, 1.25, 2]


@pytest.mark.parametrize("shape", [(20_000,), (300, 300), (40, 40, 40)])
def test_a_grid_never_forms_the_matrix(shape):
    bins, kernel = math.prod(shape), Kernel(td.ot.Grid(shape), 0.01, CPU)
    assert sum(axis.log.numel() for axis in kernel.axes) <= 256 * bins
    point = torch.zeros(1, bins, dtype=torch.float64).index_fill_(1, torch.tensor(0), 1)
    assert float(kernel.product(point)[0, -1].log()) == pytest.approx(-len(shape) / 0.01)

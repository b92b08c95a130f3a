import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import torchdec as td
from tests.optim.harness import construct
from torchdec.optim.table import METHODS

GENERATOR = torch.Generator().manual_seed(0)
A = torch.randn(3, 8, generator=GENERATOR, dtype=torch.float64)
CURVATURES = torch.linspace(1, 4, 8, dtype=torch.float64)
LINEAR = torch.randn(8, generator=GENERATOR, dtype=torch.float64)
CONSTANTS = {"smoothness": 4.0, "strong_convexity": 1.0, "lipschitz": 3.0, "distance": 2.0}
# Methods that converge sublinearly, and how close they must get.
SLOW = {"SPDSTM": 1e-4, "ACSA": 1e-4, "RRMA": 1e-2, "CommunicationSliding": 1e-2}


def direct_solution():
    """Of min Σ c_j x_j²/2 - <l, x> subject to A x = 0, from the optimality conditions."""
    system = np.block([[np.diag(CURVATURES), A.T.numpy()], [A.numpy(), np.zeros((3, 3))]])
    return torch.tensor(np.linalg.solve(system, np.r_[LINEAR, np.zeros(3)])[:8])


@pytest.mark.parametrize(
    "row", [row for row in METHODS if row.constraint and row.oracle != "values"], ids=lambda row: row.name
)
def test_methods_match_a_direct_solve(row):
    parts = [torch.nn.Parameter(torch.zeros(shape, dtype=torch.float64)) for shape in ((2, 3), (2,))]
    dependent = torch.cat([A, A[:1] - 2 * A[1:2]])
    budget, error = (150, 0.05) if row.oracle == "subgradient" else (700, 1e-6)
    opt = construct(row.name, parts, td.Constraint(dependent), {**CONSTANTS, "budget": budget})
    for _ in range(getattr(opt, "planned_steps", budget + 1 if row.family == "dual" else 100)):
        x = torch.cat([part.detach().flatten() for part in parts])
        grad = (x + LINEAR) / CURVATURES if row.oracle == "conjugate" else CURVATURES * x - LINEAR
        parts[0].grad, parts[1].grad = grad[:6].view(2, 3), grad[6:]
        opt.advance()
    with opt.solution():
        x, expected = torch.cat([part.detach().flatten() for part in parts]), direct_solution()
    assert (x - expected).norm() <= SLOW.get(row.name, error) * expected.norm()


def test_dual_and_penalty_methods_take_it():
    expected = {row.name for row in METHODS if row.family == "dual"} | {"PenaltySTM", "Sliding"}
    assert expected <= {row.name for row in METHODS if row.constraint}


@pytest.mark.parametrize("row", [row for row in METHODS if not row.constraint], ids=lambda row: row.name)
def test_other_methods_refuse_it(row):
    params = [torch.nn.Parameter(torch.zeros(8))]
    wrapped = torch.optim.SGD(params, lr=0.1) if row.oracle == "optimizer" else params
    extra = {"local_steps": 1} if row.graphs == "server" and row.oracle == "optimizer" else {}
    with pytest.raises(ValueError, match="Constraint"):
        construct(row.name, wrapped, td.Constraint(A), {**CONSTANTS, "budget": 10, **extra})


@given(st.integers(1, 7), st.integers(2, 7), st.integers(1, 7), st.booleans())
def test_spectrum_product_and_projection(rows, columns, rank, single):
    generator, rank = np.random.default_rng(rows * 100 + columns), min(rank, rows, columns)
    matrix = generator.standard_normal((rows, rank)) @ generator.standard_normal((rank, columns))
    constraint = td.Constraint(matrix.astype(np.float32) if single else sparse.csr_array(matrix))
    values, x = np.linalg.eigvalsh(matrix.T @ matrix), generator.standard_normal(columns)
    spectrum, kernel = constraint.spectrum, linalg.null_space(matrix)
    assert (spectrum.lambda_max, spectrum.lambda_min) == pytest.approx((values[-1], values[-rank]), rel=1e-3)
    np.testing.assert_allclose(constraint.laplacian(torch.tensor(x)), matrix.T @ matrix @ x, atol=1e-4)
    np.testing.assert_allclose(constraint.project(torch.tensor(x)), kernel @ kernel.T @ x, atol=1e-4)
    assert (constraint.rounds, constraint.bytes_sent) == (1, 0)


def test_a_small_row_is_not_taken_for_rounding():
    constraint = td.Constraint(torch.tensor([[1.0, 0, 0], [0, 1e-8, 0]]))
    assert constraint.project(torch.ones(3)).tolist() == [0, 0, 1]


def test_a_dual_start_must_combine_the_rows():
    td.optim.SPDSTM([torch.nn.Parameter(A[0] + A[2])], td.Constraint(A), strong_convexity=1.0)
    with pytest.raises(ValueError, match="combination of the rows"):
        td.optim.SPDSTM([torch.nn.Parameter(LINEAR.clone())], td.Constraint(A), strong_convexity=1.0)


def test_bad_input():
    for matrix, message in (([1.0, 2.0], "row per equation"), ([[0, 0]], "zero"), ([[np.nan, 1]], "finite")):
        with pytest.raises(ValueError, match=message):
            td.Constraint(matrix)
    with pytest.raises(ValueError, match="8 columns, but x has 5"):
        td.optim.SPDSTM([torch.nn.Parameter(torch.zeros(5))], td.Constraint(A), strong_convexity=1.0)
    with pytest.raises(ValueError, match="no neighbours"):
        td.Constraint(A).mix(LINEAR[None])

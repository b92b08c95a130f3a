import numpy as np
import pytest

import torchdec as td
from tests.optim.cases.finite_sum import alike, linear_problem
from torchdec.data.shards import Shards
from torchdec.problems import similarity


@pytest.mark.parametrize(("order", "ratio"), [("sorted", 514), ("shuffled", 95.3), ("resampled", 28.5)])
def test_matches_the_reference_values(order, ratio):
    case = alike(order)
    problem = linear_problem(td.problems.Logistic, case.A, case.b > 0, td.Network("ring", 20), case.mu)
    assert problem.similarity / case.mu == pytest.approx(ratio, rel=0.002)


@pytest.mark.parametrize("density", [1, 0.05])
@pytest.mark.parametrize("dense_gram", [0, 100])
def test_matches_the_hessians_of_unequal_shards(density, dense_gram, monkeypatch):
    monkeypatch.setattr(similarity, "DENSE_GRAM", dense_gram)
    generator, sizes = np.random.default_rng(0), [10, 45, 25]
    A = generator.standard_normal((80, 30)) * (generator.random((80, 30)) < density)
    problem = td.problems.Ridge(Shards(A, A[:, 0], td.Network("ring", 3), sizes=sizes), l2=0.1)
    hessians = np.array([3 / 80 * part.T @ part for part in np.split(A, np.cumsum(sizes)[:-1])])
    exact = np.linalg.norm(hessians - hessians.mean(0), 2, axis=(1, 2)).max()
    assert problem.similarity == pytest.approx(exact, rel=1e-3)
    by_row = 3 / 80 * np.repeat(sizes, sizes) * (A**2).sum(1) + 0.1
    np.testing.assert_allclose(problem.sample_smoothness, by_row)

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import LinearSVC

import torchdec as td
from torchdec.data.shards import Shards
from torchdec.problems.median import GeometricMedian
from torchdec.problems.nonsmooth import LAD, SVM

SIZES = [5, 40, 20, 55]


def table(classes=0):
    generator = np.random.default_rng(0)
    rows = generator.standard_normal((120, 5)) + 0.5
    scores = rows @ generator.standard_normal((5, classes or 1)) + generator.standard_normal(
        (120, classes or 1)
    )
    return rows, scores.argmax(1) if classes else scores[:, 0]


def shards_of(rows, targets):
    return Shards(rows, targets, td.Network("ring", 4), sizes=SIZES)


def solved(problem):
    constants = {"lipschitz": problem.lipschitz, "distance": problem.distance}
    opt = td.optim.CommunicationSliding(problem.groups(), problem.net, budget=60, **constants)
    for _ in range(opt.planned_steps):
        problem.backward()
        opt.advance()
    with opt.solution():
        return problem.measure(), problem.export()


@pytest.mark.parametrize("classes", [2, 3])
def test_svm_matches_scikit_learn(classes):
    rows, labels = table(classes)
    fit = LinearSVC(loss="hinge", C=1 / (0.01 * 120), fit_intercept=False, tol=1e-8, max_iter=10**6)
    weights, signs = fit.fit(rows, labels).coef_, 2 * np.eye(classes)[labels][:, int(classes == 2) :] - 1
    optimum = np.maximum(0, 1 - signs * (rows @ weights.T)).sum(1).mean() + 0.005 * (weights**2).sum()
    problem = SVM(shards_of(rows, labels), l2=0.01)
    measures, state = solved(problem)
    assert optimum - 1e-8 <= measures.loss <= optimum + 2e-3 and measures.residual is None
    assert measures.extras["accuracy"] == pytest.approx(fit.score(rows, labels), abs=0.02)
    assert state["weight"].shape == weights.shape
    assert 1 / 3 < problem.distance / np.linalg.norm(weights) < 3


@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_lad_matches_a_linear_program(l1):
    rows, targets = table()
    weights = QuantileRegressor(alpha=l1 / 2, fit_intercept=False).fit(rows, targets).coef_
    optimum = np.abs(rows @ weights - targets).mean() + l1 * np.abs(weights).sum()
    assert optimum - 1e-8 <= solved(LAD(shards_of(rows, targets), l2=0, l1=l1))[0].loss <= optimum + 2e-3


@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_the_median_matches_a_conic_solver(l2):
    (rows, targets), x = table(), cp.Variable((1, 5))
    loss = cp.mean(cp.norm(np.ones((120, 1)) @ x - rows, axis=1)) + l2 / 2 * cp.sum_squares(x)
    optimum = cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    measures, state = solved(GeometricMedian(shards_of(rows, targets), l2=l2))
    assert measures.loss == pytest.approx(optimum, abs=1e-4)
    np.testing.assert_allclose(state["median"], x.value[0], atol=5e-3)


@pytest.mark.parametrize("thin", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(("kind", "classes"), [(SVM, 2), (SVM, 3), (LAD, 0), (GeometricMedian, 0)])
def test_subgradients_match_the_losses_and_respect_their_bounds(kind, classes, thin):
    rows, targets = table(classes)
    shards = shards_of(sparse.csr_array(rows * (rows > 1.8)) if thin else rows, targets)
    problem, generator = kind(shards, l2=0.1), torch.Generator().manual_seed(0)
    point = torch.randn(problem.x.shape, generator=generator, dtype=torch.float64)
    problem.x.detach().copy_(problem.distance * point / point.norm(dim=1, keepdim=True))
    for batch in (shards.sample(0, 7), None):
        td.oracles.Coordinates([problem.x], problem.net, radius=1e-7).backward(
            lambda b=batch: problem.losses(b)
        )
        differences = problem.x.grad
        problem.backward(batch)
        torch.testing.assert_close(problem.x.grad, differences, rtol=0, atol=1e-6)
    assert problem.x.grad.norm(dim=1).max() <= problem.lipschitz <= problem.sample_lipschitz


def test_the_bound_is_attained():
    assert LAD(shards_of(np.full((120, 4), 3.0), np.ones(120)), l2=0).lipschitz == pytest.approx(6 * 55 / 30)


def test_a_row_at_the_median_pulls_nowhere():
    problem = GeometricMedian(shards_of(np.zeros((120, 2)), np.zeros(120)))
    assert not solved(problem)[1]["median"].any()


def test_features_that_are_all_zero_are_refused():
    with pytest.raises(ValueError, match="every feature is zero"):
        solved(LAD(shards_of(np.zeros((120, 2)), np.ones(120))))

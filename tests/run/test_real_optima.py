"""With no flag beyond the case, `auto` ends at scikit-learn's optimum in few rounds and bytes."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge

from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import prepare


def scikit_learns_weights(trial):
    """On the pooled rows as the run encodes them, which have their constant column."""
    problem, shards = trial.problem, trial.data.shards
    rows = shards.features.toarray() if sparse.issparse(shards.features) else shards.features
    l1, l2, plain = problem.prox.weight if problem.prox else 0, problem.l2, {"fit_intercept": False}
    if problem.classifies:
        model = LogisticRegression(C=1 / (l2 * shards.rows), solver="newton-cholesky", tol=1e-10, **plain)
    elif l1:
        model = ElasticNet(
            l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-12, max_iter=10**6, precompute=True, **plain
        )
    else:
        model = Ridge(l2 * shards.rows, **plain)
    return model.fit(rows, shards.targets).coef_.ravel()


@pytest.mark.parametrize(
    ("table", "keys", "rounds", "megabytes"),
    [
        ("a9a", {"graph": "Geant2012.graphml"}, 120, 30),
        ("a9a", {"graph": "Geant2012.graphml", "l2": 3e-5}, 120, 30),
        ("mushrooms", {"l2": 1e-4}, 320, 10),
        ("winequality-red.csv", {"model": "ridge"}, 50, 0.1),
        ("housing_scale", {"model": "lasso"}, 100, 0.1),
        ("abalone.csv", {"model": "lasso"}, 100, 0.1),
    ],
)  # digits is the demo, in tests/cli
def test_rounds_bytes_and_optimum(real_data, table, keys, rounds, megabytes):
    graph = {"graph": str(real_data / "graphs" / keys["graph"])} if "graph" in keys else {}
    config = Config(data=str(real_data / "tables" / table), **keys | graph)
    trial = Trial(config, prepare(config))
    trial.training.run(lambda record: None)
    result, expected = trial.result(), scikit_learns_weights(trial)
    assert result["converged"] and result["rounds"] <= rounds and result["bytes_sent"] <= megabytes * 1e6
    with trial.plan.method.solution():
        weights = trial.problem.export()["weight"].numpy().ravel()
    assert np.linalg.norm(weights - expected) <= 1e-3 * np.linalg.norm(expected)
    assert not trial.problem.prox or ((weights == 0) == (expected == 0)).all()
    trial.plan.method.restart()
    trial.problem.x.data[:] = trial.problem.x.new_tensor(expected)
    assert result["loss"] == pytest.approx(trial.problem.measure().loss, rel=1e-7)

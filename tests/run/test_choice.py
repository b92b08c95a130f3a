"""The automatic choice of method, and how a plan sets a method up."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso

import torchdec as td
from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import prepare


def trial(**keys):
    config = Config(**{"model": "ridge", "nodes": 4, **keys})
    return Trial(config, prepare(config))


def trained(**keys):
    done = trial(**keys)
    done.training.run(lambda record: None)
    return done


def least_loss(l2):
    """Of ridge regression on digits with a free intercept."""
    pixels, y = load_digits(return_X_y=True)
    A = np.c_[pixels / 16, np.ones(len(y))]
    x = np.linalg.lstsq(A.T @ A / len(y) + np.diag([l2] * 64 + [0]), A.T @ y / len(y))[0]
    return np.mean((A @ x - y) ** 2) / 2 + l2 / 2 * x[:-1] @ x[:-1]


@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({}, "APAPC"),
        ({"lr": 0.01}, "Mudag"),
        ({"l2": 0.0}, "PenaltySTM"),
        ({"l2": 0.0, "epsilon": 0.1}, "APAPC"),
        ({"model": "lasso"}, "DAPG"),
        ({"model": "lasso", "l2": 0.0}, "NIDS"),
        ({"model": "lasso", "graph": "one-peer-ring"}, "ConsensusAGD"),
        ({"batch_size": 8}, "NIDS"),
        ({"batch_size": 8, "drop": 0.1}, "GradientTracking"),
        ({"batch_size": 8, "graph": "directed-ring"}, "PushDIGing"),
        ({"batch_size": 10_000}, "APAPC"),
        ({"batch_policy": "geometric"}, "APAPC"),
        ({"batch_policy": "accuracy"}, "ConsensusAGD"),
        ({"batch_policy": "accuracy", "l2": 0.0}, "PenaltySTM"),
        ({"graph": "one-peer-ring"}, "AccGT"),
        ({"graph": "one-peer-ring", "nodes": 8, "l2": 1.0}, "GradientTracking"),
        ({"idle": 0.2}, "AccGT"),
        ({"graph": "directed-ring"}, "APD"),
        ({"graph": "one-peer-exponential"}, "PushDIGing"),
        ({"graph": "server"}, "CentralizedSTM"),
        ({"oracle": "two-point"}, "GradientTracking"),
        ({"optimizer": "adam"}, "Gossip"),
        ({"model": "mlp"}, "Gossip"),
        ({"model": "mlp", "graph": "server"}, "FedAvg"),
        ({"model": "mlp", "graph": "directed-ring", "drop": 0.1}, "GradientPush"),
        ({"model": "svm"}, "CommunicationSliding"),
        ({"model": "svm", "graph": "one-peer-ring"}, "Subgradient"),
        ({"model": "bilinear"}, "MirrorProx"),
        ({"model": "bilinear", "graph": "one-peer-ring"}, "ExtraGradient"),
    ],
)
def test_auto_chooses_a_method_that_runs(keys, method):
    done = trained(steps=3, **keys)
    assert done.row.name == method
    assert done.reason[0].islower() and done.plan.oracle.steps


def test_auto_tracks_gradients_on_unlike_data_over_a_fixed_graph():
    def tracks(**keys):
        chosen = trial(model="mlp", **keys)
        assert ("tracked" in chosen.reason) == ("track" in chosen.config.options)
        return chosen.config.options.get("track", False)

    assert tracks()
    assert not (tracks(partition="iid") or tracks(graph="one-peer-ring") or tracks(method="Gossip"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "MirrorProx"}, "saddle-point .* use APAPC"),
        ({"method": "NIDS", "model": "bilinear"}, "only minimizes.* use MirrorProx"),
        ({"method": "NIDS", "model": "svm"}, "smooth loss.* use CommunicationSliding"),
        ({"method": "APAPC", "model": "mlp"}, "convex loss.* use Gossip"),
        ({"method": "APAPC", "model": "lasso"}, "l1 term: use DAPG"),
        ({"method": "DAPG", "model": "lasso", "drop": 0.1}, "fixed undirected graph.* use ConsensusAGD"),
        ({"model": "lasso", "graph": "directed-ring"}, "no method suits lasso with an l1 term"),
        ({"method": "NIDS", "batch_policy": "accuracy"}, "no rule .* use ConsensusAGD"),
        ({"batch_policy": "accuracy", "batch_size": 4}, "leave out --batch-size"),
        ({"epsilon": 0.1}, "--epsilon goes with"),
    ],
)
def test_refusals_name_what_works(keys, message):
    with pytest.raises(ValueError, match=message):
        trial(**keys)


def test_the_lasso_is_scikit_learns():
    pixels, y = load_digits(return_X_y=True)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(pixels / 16, y).coef_
    done = trained(model="lasso", l1=0.1, l2=0.0, intercept=False, tol=1e-8)
    weights = done.problem.export()["weight"][0].numpy()
    np.testing.assert_allclose(weights, expected, atol=1e-4)
    assert ((weights == 0) == (expected == 0)).all()


@pytest.mark.parametrize("method", ["APAPC", "MSDA"])
def test_regularization_is_announced_and_costs_less_than_epsilon(method):
    done = trained(l2=0.0, epsilon=1.0, method=method, tol=1e-4)
    assert "regularized" in done.plan.notes[0]
    assert 0 < done.result()["loss"] - least_loss(0) < 0.5


@pytest.mark.parametrize("method", ["ConsensusAGD", "PenaltySTM"])
def test_the_accuracy_rules_reach_epsilon_on_part_of_the_rows(method):
    done = trained(l2=0.5, batch_policy="accuracy", epsilon=0.3, method=method)
    result = done.result()
    assert 0 < result["loss"] - least_loss(0.5) < 0.3
    assert result["samples"] < result["oracle_calls"] * 1797 / 4


@pytest.mark.parametrize("policy", ["linear", "geometric"])
def test_growing_batches_end_in_the_exact_solution(policy):
    done = trained(l2=0.1, batch_policy=policy, batch_size=4)
    result, sizes = done.result(), done.problem.shards.sizes
    assert result["converged"] and result["loss"] == pytest.approx(least_loss(0.1), rel=1e-9)
    drawn = sum(sizes.clip(max=done.plan.oracle.batches.policy(k)).mean() for k in range(result["steps"]))
    assert result["samples"] == round(drawn)


def test_a_falling_step_lowers_the_floor_of_single_rows():
    falling = trained(l2=0.5, batch_size=1, steps=1500, eval_every=1500)
    constant = trained(l2=0.5, batch_size=1, steps=1500, eval_every=1500, lr=falling.plan.falling_lr)
    assert falling.result()["loss"] - least_loss(0.5) < (constant.result()["loss"] - least_loss(0.5)) / 3


def test_apapc_takes_several_rounds_a_step_on_a_badly_conditioned_graph():
    assert trial(graph="path", nodes=30, l2=1.0).plan.method.consensus_rounds > 1
    assert trial().plan.method.consensus_rounds == 1


def test_apapcs_rounds_are_noted_and_python_can_ask_for_the_same():
    run = trial(nodes=64, l2=1.0, rules=1)
    assert any("consensus_rounds=5" in note for note in run.plan.notes)
    constants = {"smoothness": run.problem.smoothness, "strong_convexity": 1.0}
    for asked, rounds in (("auto", 5), (None, 1)):
        method = td.optim.APAPC(run.problem.groups(), run.net, consensus_rounds=asked, **constants)
        assert method.consensus_rounds == rounds


def test_a_very_slow_directed_graph_is_noted():
    assert "very slow" in trial(graph="directed-ring", nodes=20, method="APD").plan.notes[0]

"""The automatic choice of method, and how a plan sets a method up."""

from functools import partial

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso

import torchdec as td
from tests.commands import assert_same_result
from tests.ranks import ROOT
from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import prepare

PATIENTS = {"data": str(ROOT / "data" / "patients.csv"), "nodes": 8}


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
        ({}, "LBFGS"),
        ({"rules": 1}, "APAPC"),
        ({"rounds": 15}, "APAPC"),
        ({"lr": 0.01}, "Mudag"),
        ({"options": {"consensus_rounds": 2}}, "APAPC"),
        ({"options": {"curvature": False}}, "LBFGS"),
        ({"l2": 0.0}, "LBFGS"),
        ({"l2": 0.0, "rules": 1}, "PenaltySTM"),
        ({"l2": 0.0, "epsilon": 0.1}, "APAPC"),
        ({"model": "lasso"}, "LBFGS"),
        ({"model": "lasso", "graph": "directed-ring"}, "LBFGS"),
        ({"model": "lasso", "rules": 1}, "DAPG"),
        ({"model": "lasso", "l2": 0.0, "rules": 1}, "NIDS"),
        ({"model": "lasso", "graph": "one-peer-ring"}, "ConsensusAGD"),
        ({"batch_size": 8}, "AccVREXTRA"),
        ({"batch_size": 8, "l2": 0.0}, "NIDS"),
        ({"batch_size": 8, "lr": 0.01}, "NIDS"),
        ({"batch_size": 8, "model": "lasso"}, "NIDS"),
        ({"batch_size": 8, "drop": 0.1}, "GradientTracking"),
        ({"batch_size": 8, "graph": "directed-ring"}, "PushDIGing"),
        ({"batch_size": 10_000}, "LBFGS"),
        ({"batch_policy": "geometric"}, "APAPC"),
        ({"batch_policy": "accuracy"}, "ConsensusAGD"),
        ({"batch_policy": "accuracy", "l2": 0.0}, "PenaltySTM"),
        ({"graph": "one-peer-ring"}, "AccGT"),
        ({"graph": "one-peer-ring", "nodes": 8, "l2": 1.0}, "GradientTracking"),
        ({"idle": 0.2}, "AccGT"),
        ({"graph": "directed-ring"}, "LBFGS"),
        ({"graph": "directed-ring", "rules": 1}, "APD"),
        ({"graph": "one-peer-exponential"}, "ConsensusAGD"),
        ({"graph": "one-peer-exponential", "rules": 1}, "PushDIGing"),
        ({"graph": "one-peer-exponential", "drop": 0.1}, "PushDIGing"),
        ({"graph": "server"}, "LBFGS"),
        ({"graph": "server", "rules": 1}, "CentralizedSTM"),
        ({"oracle": "coordinates"}, "APAPC"),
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
    assert not tracks(graph="directed-ring")


def test_auto_is_stable_with_an_optimizer_on_a_directed_ring():
    done = trained(**PATIENTS, target="age", graph="directed-ring", optimizer="sgd", steps=300)
    assert done.training.history[-1]["loss"] < done.training.history[0]["loss"]


@pytest.mark.parametrize("own", [False, True])
def test_divergence_blames_an_option_only_if_the_user_set_it(own):
    run = trial(optimizer="sgd", options={"track": True} if own else {})
    assert run.config.options == {"track": True}
    run.plan.method.param_groups[0]["lr"] = 1e3
    with pytest.raises(FloatingPointError) as told:
        run.training.run(lambda record: None)
    assert ("track" in str(told.value)) == own


def test_auto_converges_on_mini_batches():
    assert trained(**PATIENTS, model="logistic", l2=0.01, batch_size=4, rounds=1000).training.converged


@pytest.mark.parametrize("l2", [1e-3, 0.0])
def test_auto_sees_that_the_data_are_better_conditioned_than_l2_says(l2):
    keys = PATIENTS | {"model": "logistic", "graph": "one-peer-ring", "l2": l2, "rounds": 1000}
    chosen, accelerated = trained(**keys), trained(**keys, method="AccGT")
    assert chosen.row.name == "GradientTracking" and chosen.training.error < accelerated.training.error / 3


@pytest.mark.parametrize(
    ("nodes", "l2", "other"), [(8, 1e-3, "PushDIGing"), (8, 0.0, "PushDIGing"), (6, 0.1, "ConsensusAGD")]
)
def test_auto_accelerates_on_directed_rounds_only_if_they_average_soon(nodes, l2, other):
    keys = PATIENTS | {"model": "logistic", "graph": "one-peer-exponential", "nodes": nodes, "l2": l2}
    chosen, rival = trained(**keys, rounds=300), trained(**keys, rounds=300, method=other)
    assert chosen.training.error < rival.training.error / 3


@pytest.mark.parametrize(
    "began",
    [{"method": "APAPC"}, {"method": "Gossip", "options": {"track": True}}],
    ids=lambda keys: keys["method"],
)
def test_auto_resumes_with_the_method_that_the_run_had(began, tmp_path):
    keys = {"graph": "directed-ring", "optimizer": "sgd", "lr": 1e-3} if "options" in began else {}
    train = partial(td.train, **PATIENTS, **keys, progress=False)
    train(**began, steps=3, out=tmp_path)
    resumed = train(steps=6, out=tmp_path, resume=True)
    assert_same_result(resumed.summary, train(**began, steps=6).summary)
    assert f"chose {began['method']}, because the run began with it" in resumed.notes


def test_compare_takes_auto_as_run_does():
    results = td.compare(**PATIENTS, methods="auto,APAPC,lbfgs", steps=9, progress=False)
    assert list(results) == ["LBFGS", "APAPC"] and "chose LBFGS" in " ".join(results["LBFGS"].notes)
    keys = PATIENTS | {"optimizer": "sgd", "steps": 3, "progress": False}
    assert_same_result(td.compare(**keys, methods="auto")["Gossip"].summary, td.train(**keys).summary)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "MirrorProx"}, "saddle-point .* use LBFGS"),
        ({"method": "NIDS", "model": "bilinear"}, "only minimizes.* use MirrorProx"),
        ({"method": "NIDS", "model": "svm"}, "smooth loss.* use CommunicationSliding"),
        ({"method": "APAPC", "model": "mlp"}, "convex loss.* use Gossip"),
        ({"method": "APAPC", "model": "lasso"}, "l1 term: use LBFGS"),
        ({"method": "DAPG", "model": "lasso", "drop": 0.1}, "fixed undirected graph.* use ConsensusAGD"),
        ({"model": "lasso", "graph": "directed-ring", "drop": 0.1}, "no method suits lasso with an l1 term"),
        ({"method": "NIDS", "batch_policy": "accuracy"}, "no rule .* use ConsensusAGD"),
        ({"batch_policy": "accuracy", "batch_size": 4}, "leave out --batch-size"),
        ({"method": "LBFGS", "batch_size": 4}, "leave out --batch-size, or use --method auto"),
        ({"method": "LBFGS", "batch_policy": "linear"}, "leave out --batch-policy, or use --method auto"),
        ({"epsilon": 0.1}, "--epsilon goes with"),
    ],
)
def test_refusals_name_what_works(keys, message):
    with pytest.raises(ValueError, match=message):
        trial(**keys)


@pytest.mark.parametrize("method", ["auto", "NIDS"])
def test_the_lasso_is_scikit_learns(method):
    pixels, y = load_digits(return_X_y=True)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(pixels / 16, y).coef_
    done = trained(model="lasso", l1=0.1, l2=0.0, intercept=False, tol=1e-8, method=method)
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
    falling = trained(method="NIDS", l2=0.5, batch_size=1, steps=1500, eval_every=1500)
    constant = trained(
        method="NIDS", l2=0.5, batch_size=1, steps=1500, eval_every=1500, lr=falling.plan.falling_lr
    )
    assert falling.result()["loss"] - least_loss(0.5) < (constant.result()["loss"] - least_loss(0.5)) / 3


def test_apapc_takes_several_rounds_a_step_on_a_badly_conditioned_graph():
    assert trial(method="APAPC", graph="path", nodes=30, l2=1.0).plan.method.consensus_rounds > 1
    assert trial(method="APAPC").plan.method.consensus_rounds == 1


def test_apapcs_rounds_are_noted_and_python_can_ask_for_the_same():
    run = trial(nodes=64, l2=1.0, rules=1)
    assert any("consensus_rounds=5" in note for note in run.plan.notes)
    constants = {"smoothness": run.problem.smoothness, "strong_convexity": 1.0}
    for asked, rounds in (("auto", 5), (None, 1)):
        method = td.optim.APAPC(run.problem.groups(), run.net, consensus_rounds=asked, **constants)
        assert method.consensus_rounds == rounds


def test_a_very_slow_directed_graph_is_noted():
    assert "very slow" in trial(graph="directed-ring", nodes=20, method="APD").plan.notes[0]

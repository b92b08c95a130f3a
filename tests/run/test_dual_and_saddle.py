"""Runs of dual and saddle-point methods."""

import pytest
import torch

from tests.commands import invoke, refusal, result_of
from tests.ranks import ROOT, on_ranks
from torchdec.run.config import load_config
from torchdec.run.job import Trial
from torchdec.run.setting import prepare

pytestmark = pytest.mark.usefixtures("in_empty_folder")

SMALL = ("--nodes", 4, "--l2", 0.5)
STATEFUL = {
    "inner solve": {"model": "logistic", "method": "MSDA"},
    "sampled conjugate": {"model": "ridge", "method": "RestartedRRMA", "batch_size": 2},
    "variance reduction": {"model": "bilinear", "method": "SaddleVR", "batch_size": 32},
    "sampled saddle": {"model": "bilinear", "method": "MirrorProx", "batch_size": 4},
}


@pytest.mark.parametrize(
    ("model", "flags"),
    [("ridge", ("MSDA",)), ("ridge", ("SSTMsc", "--batch-size", 2)), ("logistic", ("SSDA",))],
)
def test_dual_methods_reach_the_primal_loss(model, flags):
    common = ("run", *SMALL, "--model", model, "--partition", "quantity", "--method")
    dual, primal = result_of(*common, *flags), result_of(*common, "APAPC")
    assert dual["converged"] and dual["loss"] == pytest.approx(primal["loss"], rel=1e-9)
    assert ("inner_gradients" in dual) == (model == "logistic")


def test_a_budget_ends_with_one_more_call():
    result = result_of("run", *SMALL, "--model", "ridge", "--method", "ACSA2", "--rounds", 30)
    assert (result["rounds"], result["oracle_calls"], result["converged"]) == (30, 31, False)


def test_the_configs_converge():
    assert result_of("run", ROOT / "configs" / "dual.toml")["converged"]
    assert result_of("run", ROOT / "configs" / "saddle.toml")["distance"] <= 1e-3


def test_a_game_says_how_far_it_got():
    result = result_of("run", "--model", "game", "--nodes", 20, "--steps", 400)
    assert not result["converged"] and 0 < result["duality_gap"] < 0.011
    assert result["loss"] == pytest.approx(-0.3418739, abs=result["duality_gap"])
    assert "not converged" in invoke("run", "--model", "game", "--steps", 10).stdout


@pytest.mark.parametrize("keys", STATEFUL.values(), ids=STATEFUL)
def test_a_resumed_run_equals_an_unbroken_one(keys):
    flags = [*SMALL, "--tol", 0, *(f"--{key.replace('_', '-')}={value}" for key, value in keys.items())]
    whole = result_of("run", *flags, "--steps", 24)
    result_of("run", *flags, "--steps", 11, "--out", "parts")
    parts = result_of("run", *flags, "--steps", 24, "--out", "parts", "--resume")
    assert {**parts, "seconds": 0} == {**whole, "seconds": 0}


def ranks_points():
    points = {}
    for name, keys in {**STATEFUL, "game": {"model": "game", "l2": 0.0}}.items():
        config = load_config(**{"nodes": 5, "l2": 0.5, "partition": "quantity", **keys})
        training = Trial(config, prepare(config)).training
        for _ in range(12):
            training.step()
        measures = training.measure()
        point = training.net.gather(torch.cat(training.plan.problem.parameters(), dim=1))
        points[name] = (
            point,
            measures.loss,
            measures.extras | training.oracle.extras(),
            training.oracle.samples,
        )
    return points


def test_three_ranks_agree_with_the_simulation():
    simulated = ranks_points()
    for points in on_ranks(ranks_points):
        torch.testing.assert_close(points, simulated, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method MSDA --model ridge --batch-size 4", "exact conjugate"),
        ("--method SSTMsc --batch-size 4", "without bias"),
        ("--method SSTMsc --model ridge --batch-policy linear", "--batch-policy"),
        ("--method MSDA --model ridge --oracle two-point", "--oracle"),
        ("--method MSDA --model lasso", "l1"),
        ("--model game --batch-size 4", "--batch-size"),
        ("--model game --l2 0.3", "--l2"),
        ("--model game --method SaddleSimilarity", "MirrorProx"),
        ("--model bilinear --method SaddleSimilarity --batch-size 4", "--batch-size"),
    ],
)
def test_flags_that_would_be_ignored_are_refused(flags, message):
    assert message in refusal("run", "--nodes", 4, *flags.split())

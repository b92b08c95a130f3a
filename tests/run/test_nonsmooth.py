import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

from tests.commands import invoke, refusal, result_of

pytestmark = pytest.mark.usefixtures("in_empty_folder")

SMALL = ("run", "--data", "rows.csv", "--nodes", 4, "--scale", "none", "--no-intercept", "--l2", 0)


@pytest.fixture(autouse=True)
def rows(in_empty_folder):
    generator = np.random.default_rng(0)
    features = generator.standard_normal((80, 3))
    targets = features @ [1, -2, 0.5] + generator.laplace(size=80) / 4
    np.savetxt("rows.csv", np.c_[features, targets], delimiter=",")
    return features, targets


def least_deviation(features, targets):
    return np.abs(
        QuantileRegressor(alpha=0, fit_intercept=False).fit(features, targets).predict(features) - targets
    ).mean()


@pytest.mark.parametrize(
    ("flags", "excess"),
    [
        (("--rounds", 40), 2e-3),
        (("--rounds", 40, "--batch-size", 2), 0.02),
        (("--rounds", 30, "--method", "zosa"), 0.05),
        (("--rounds", 600, "--graph", "one-peer-ring"), 2e-3),
    ],
)
def test_lad_spends_its_budget_and_nears_the_linear_programs_loss(rows, flags, excess):
    result = result_of(*SMALL, "--model", "lad", *flags)
    assert 0 <= result["loss"] - least_deviation(*rows) <= excess
    assert (result["rounds"], result["converged"]) == (flags[1], False)


def test_the_last_stage_is_finished_and_the_summary_is_honest():
    summary = " ".join(invoke(*SMALL, "--model", "lad", "--rounds", 10).output.split())
    assert "10 rounds, which take 50 steps" in summary and "after 50 steps" in summary
    assert "no test of convergence: over the second half of the run it fell by" in summary
    summary = " ".join(invoke(*SMALL, "--model", "lad", "--rounds", 10, "--steps", 7).output.split())
    assert "--steps ends it early" in summary and "after 7 steps" in summary


def test_without_rounds_the_budget_is_the_largest_that_the_steps_can_finish():
    result = result_of(*SMALL, "--model", "median", "--steps", 60)
    assert (result["rounds"], result["steps"]) == (10, 50)  # 11 rounds take 66


@pytest.mark.parametrize("flags", [("--method", "RestartedZOSA", "--l2", 1), ("--oracle", "one-point")])
def test_a_resumed_run_equals_an_unbroken_one(flags):
    run = (*SMALL, "--model", "lad", "--rounds", 6, "--batch-size", 5, *flags)
    unbroken = result_of(*run)
    assert result_of(*run, "--steps", 9, "--out", "run")["steps"] == 9
    assert result_of(*run, "--out", "run", "--resume") | {"seconds": 0} == unbroken | {"seconds": 0}


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        (("--oracle", "two-point"), 2),
        (("--oracle", "two-point", "--directions", 2, "--method", "gossip"), 4),
        (("--oracle", "two-point", "--method", "gossip", "--optimizer", "adam", "--lr", 0.03), 2),
        (("--oracle", "coordinates", "--method", "nids"), 6),
        (("--method", "CommunicationSliding", "--oracle", "two-point"), 2),
    ],
)
def test_loss_values_feed_methods_on_a_smooth_model(rows, flags, values):
    result = result_of(*SMALL, "--model", "ridge", "--partition", "iid", "--steps", 300, "--tol", 0, *flags)
    assert result["loss"] - np.linalg.lstsq(*rows)[1][0] / 160 < 0.05  # from 2.5
    assert result["function_values"] == values * result["oracle_calls"]


def test_one_point_feedback_draws_other_rows_for_each_value():
    run = (*SMALL, "--model", "lad", "--rounds", 3, "--batch-size", 2, "--radius", 0.5, "--oracle")
    assert result_of(*run, "one-point")["loss"] != result_of(*run, "two-point")["loss"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--model", "lad", "--tol", 1e-3), "no gradient norm for --tol"),
        (("--model", "lad", "--epsilon", 0.1), "no use for --epsilon"),
        (("--model", "lad", "--option", "distance=far"), "must be"),
        (("--model", "lad", "--option", "lipschitz=0"), "lipschitz must be"),
        (("--model", "lad", "--option", "budget=5", "--rounds", 6), "keep one"),
        (("--model", "lad", "--method", "zosa", "--oracle", "gradient"), "works from loss values"),
        (("--model", "lad", "--oracle", "coordinates", "--directions", 2), "leave out --directions"),
        (("--model", "lad", "--oracle", "two-point", "--radius", 1e-16), "too small for torch.float64"),
        (("--model", "median", "--method", "RestartedSliding"), "set --l2 above 0"),
        (("--model", "ridge", "--method", "APAPC", "--oracle", "two-point"), "use --oracle coordinates"),
    ],
)
def test_what_would_be_ignored_or_go_wrong_is_refused(flags, message):
    assert message in refusal(*SMALL, *flags)

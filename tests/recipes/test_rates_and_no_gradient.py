import importlib
import json

import pytest
import torch

from tests.ranks import ROOT
from tests.recipes.running import run_recipe


@pytest.fixture
def launch(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "recipes")

    def launch(recipe, result, *arguments):
        run_recipe(recipe, "--out", tmp_path, *arguments)
        return json.loads((tmp_path / result).read_text())

    return launch


def test_a_loss_without_a_gradient_trains_a_classifier(launch, tmp_path):
    result = launch("no_gradient", "result.json", "--epochs", "80")
    assert result["test_accuracy"] > 0.8
    assert result["function_values"] == 8 * result["rounds"]
    torch.nn.Linear(64, 10).load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))


def test_the_quick_rates_are_the_surveys(launch, tmp_path):
    result = launch("reproduce_rates", "rates.json", "--quick")
    slopes = [row[cost]["slope"] for row in result["slopes"] for cost in ("rounds", "calls")]
    assert slopes == pytest.approx([0.5, 0.5, 0.5, 0], abs=0.06)
    (bound,) = result["lower_bound"]
    assert bound["bound"] == 315 and bound["rounds"] == pytest.approx(603, rel=0.02)
    assert "Differs" not in (tmp_path / "rates.md").read_text(encoding="utf-8")
    assert (tmp_path / "kappa.png").stat().st_size > 10_000


def test_an_unaccelerated_method_fails_them(launch):
    row = launch("reproduce_rates", "rates.json", "--quick", "--method", "NIDS")["slopes"][0]
    assert row["rounds"]["slope"] == pytest.approx(1, abs=0.06) and row["remark"].startswith("Differs")


def test_every_cell_runs_at_its_smallest_setting(launch):
    for cell in importlib.import_module("rates.cells").CELLS:
        sweep = cell.sweeps[0]
        ((_, rounds, calls),) = cell.measure(type(sweep)(sweep.variable, sweep.values[:1], 0, 0))
        assert rounds > 1 and calls > 1, cell.title


def test_the_searches_find_the_least_budget_and_batch(launch):
    least = importlib.import_module("rates.counting")._least
    assert 37 <= least(lambda size: size >= 37 and size, start=4, growth=1.5) <= 37 * 1.06
    with pytest.raises(RuntimeError, match="no budget or batch"):
        least(lambda size: False, start=1, growth=2)

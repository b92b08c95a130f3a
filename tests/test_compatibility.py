"""What was released keeps working: see tests/stored/README.md."""

import importlib
import json
import re
import shutil
import tempfile
from pathlib import Path

import pytest
import torch
import typer

from docs.generate import MEMBERS, public_attributes, public_objects, public_signatures
from tests.commands import assert_same_result, result_of
from tests.ranks import ROOT
from tests.run.training import Script
from torchdec.cli import app
from torchdec.run.config import Config, load_config

STORED = Path(__file__).parent / "stored"


def interface():
    """Review any difference by hand: additions are welcome, and nothing may go or change its meaning."""
    with tempfile.TemporaryDirectory() as folder:
        run = result_of("run", "--steps", 1, "--out", f"{folder}/run")
        fields = {
            "run": run,
            "compare": result_of("compare", "--methods", "NIDS", "--steps", 1, "--out", f"{folder}/compare"),
            "barycenter": result_of("barycenter", "--out", f"{folder}/barycenter"),
            "graph": result_of("graph", "ring"),
            "methods": result_of("methods")["methods"][0],
        }
    commands = typer.main.get_command(app).commands
    return {
        "signatures": public_signatures(),
        "names": {
            "attributes": public_attributes(),
            "config keys": sorted(Config.model_fields),
            **{f"{name} --json": sorted(result) for name, result in fields.items()},
            **{
                f"{name} flags": sorted(
                    o for p in c.params for o in (*p.opts, *p.secondary_opts) if o[0] == "-"
                )
                for name, c in commands.items()
            },
        },
    }


def test_the_public_interface_is_the_pinned_one():
    assert interface() == json.loads((STORED / "interface.json").read_text())


def test_the_manual_and_the_recipes_use_public_names_only():
    pages = (ROOT / "docs").rglob("*.md")
    text = "\n".join(
        path.read_text() for path in (ROOT / "README.md", *pages, *(ROOT / "recipes").rglob("*.py"))
    )
    assert set(re.findall(r"(?:from|import) torchdec\.(\w+)", text)) <= {"estimators", "integrations"}
    names = {*public_objects(), *(name.partition(".")[0] for name in public_objects()), "__version__"}
    assert {name for name in re.findall(r"\btd\.(\w+(?:\.\w+)?)", text) if name not in names} <= {
        f"{owner}.{member}" for owner, members in MEMBERS.items() for member in members.split()
    }
    owners = {"net": "Network", "opt(?:imizer)?": "optim.", "loader": "data.NodeLoader", "monitor": "Monitor"}
    torchs = {*dir(torch.optim.Optimizer), "param_groups", "elementwise"}  # a user sets the last on their own
    for variable, owner in owners.items():
        pinned = {
            name for key, members in MEMBERS.items() if key.startswith(owner) for name in members.split()
        }
        assert set(re.findall(rf"\b{variable}\.([a-z_]+)", text)) - torchs <= pinned


@pytest.mark.parametrize(
    "name",
    [
        *("common.checks.import_extra", "data.preparing.open_in_turns", "data.vision.load_vision"),
        *("optim.table.find", "optim.base.Method", "optim.base.State"),
        *("optim.steps.descend", "optim.steps.step_size"),
    ],
)
def test_what_the_released_recipes_and_manual_import_is_still_there(name):
    module, _, member = name.rpartition(".")
    assert callable(getattr(importlib.import_module(f"torchdec.{module}"), member))


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    shutil.copytree(STORED / "format-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_stored_config_gives_the_stored_result(format_1):
    stored, now = json.loads(Path("run/result.json").read_text()), result_of("run", "run/config.toml")
    assert_same_result({key: now[key] for key in stored}, stored, rel=1e-8)


def test_each_format_of_config_keeps_its_rules():
    assert load_config(STORED / "format-1" / "run" / "config.toml").rules == 1
    assert load_config(STORED / "format-2" / "config.toml").rules == 2


def test_a_stored_run_of_regression_keeps_its_columns_and_its_objective(format_1):
    stored, now = json.loads(Path("prices/result.json").read_text()), result_of("run", "prices/config.toml")
    assert_same_result({key: now[key] for key in stored}, stored, rel=1e-8)
    assert result_of("predict", "prices", "prices.csv")["mse"] == pytest.approx(stored["test_mse"])
    assert result_of("run", "prices/config.toml", "--rules", 2)["features"] < stored["features"]


def test_a_stored_run_resumes(format_1):
    longer = "run", "run/config.toml", "--steps", 30
    assert_same_result(result_of(*longer, "--out", "run", "--resume"), result_of(*longer), rel=1e-8)
    assert len(list(Path("run/checkpoints").iterdir())) == 2  # it went on from the stored one


def test_a_stored_model_predicts(format_1):
    stored = json.loads(Path("run/result.json").read_text())
    assert result_of("predict", "run", "table.csv")["accuracy"] == pytest.approx(stored["accuracy"])


def test_a_stored_model_of_format_2_reads_its_kinds_of_column():
    folder = STORED / "format-2"
    stored = json.loads((folder / "predictions.json").read_text())
    now = result_of("predict", folder / "model.pt", folder / "parcels.csv")
    assert (now["prediction"], now["id"]) == (stored["prediction"], stored["id"])
    assert now["probability"] == pytest.approx(stored["probability"])


def test_a_stored_checkpoint_of_a_script_resumes(format_1):
    torch.testing.assert_close(Script().load("script").train(3).weights(), Script().train(8).weights())


if __name__ == "__main__":
    (STORED / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")

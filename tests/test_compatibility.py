"""What was released keeps working: see tests/stored/README.md."""

import json
import shutil
import tempfile
from pathlib import Path

import pytest
import torch
import typer

from docs.generate import public_signatures
from tests.commands import assert_same_result, result_of
from tests.run.training import Script
from torchdec.cli import app
from torchdec.run.config import Config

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


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    shutil.copytree(STORED / "format-1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_stored_config_gives_the_stored_result(format_1):
    stored, now = json.loads(Path("run/result.json").read_text()), result_of("run", "run/config.toml")
    assert_same_result({key: now[key] for key in stored}, stored, rel=1e-8)


def test_a_stored_run_resumes(format_1):
    longer = "run", "run/config.toml", "--steps", 30
    assert_same_result(result_of(*longer, "--out", "run", "--resume"), result_of(*longer), rel=1e-8)
    assert len(list(Path("run/checkpoints").iterdir())) == 2  # it went on from the stored one


def test_a_stored_model_predicts(format_1):
    stored = json.loads(Path("run/result.json").read_text())
    assert result_of("predict", "run", "table.csv")["accuracy"] == pytest.approx(stored["accuracy"])


def test_a_stored_checkpoint_of_a_script_resumes(format_1):
    torch.testing.assert_close(Script().load("script").train(3).weights(), Script().train(8).weights())


if __name__ == "__main__":
    (STORED / "interface.json").write_text(json.dumps(interface(), indent=1) + "\n")

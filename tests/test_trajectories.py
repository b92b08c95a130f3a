"""Each method takes the release's steps, and goes on from its checkpoints: see tests/stored/README.md."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from tests.commands import result_of

STORED = Path(__file__).parent / "stored" / "format-1"
TRAJECTORIES = json.loads((STORED / "trajectories.json").read_text())
RESUMABLE = json.loads((STORED / "resumable" / "unbroken.json").read_text())
TABLE = "run --data plants.csv --nodes 4 --partition quantity --alpha 5"


@pytest.fixture(autouse=True)
def beside_the_table(in_empty_folder, monkeypatch):
    shutil.copy(STORED / "plants.csv", ".")
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)  # most of a short run's time


def command(flags):
    return f"{'run --nodes 4' if 'game' in flags else TABLE} {flags}".split()


def close_to(expected, flags):
    if isinstance(expected, dict):
        return {key: close_to(v, flags) if isinstance(v, float) else v for key, v in expected.items()}
    precision = 1e-4 if "mlp" in flags else 1e-7  # float32, and float64 through differences of values
    return pytest.approx(expected, rel=precision, abs=precision * 1e-3)


def test_every_released_method_has_a_trajectory():
    assert len({stored["result"]["method"] for stored in TRAJECTORIES.values()}) >= 51


@pytest.mark.parametrize("flags", TRAJECTORIES)
def test_a_method_takes_the_stored_steps(flags):
    Path("released.toml").write_text("version = 1")
    stored = TRAJECTORIES[flags]
    result = result_of(*command(flags), "released.toml", "--eval-every", 4, "--out", "out")
    losses = [float(row["loss"]) for row in csv.DictReader(Path("out/history.csv").read_text().splitlines())]
    assert {key: result[key] for key in stored["result"]} == close_to(stored["result"], flags)
    assert losses == close_to(stored["losses"], flags)


@pytest.mark.parametrize("name", RESUMABLE)
def test_a_stored_checkpoint_ends_as_the_unbroken_run_did(name):
    flags, unbroken = RESUMABLE[name]["flags"], RESUMABLE[name]["result"]
    shutil.copytree(STORED / "resumable" / name, "out/checkpoints/step-000000007")
    result = result_of(*command(flags), "--steps", 16, "--out", "out", "--resume")
    assert {key: result[key] for key in unbroken} == close_to(unbroken, flags)
    assert Path("out/checkpoints/step-000000007").exists()  # a fresh start would have removed it


def test_auto_resumes_a_released_run_with_the_method_that_it_had():
    flags, unbroken = RESUMABLE["inner-solve"]["flags"], RESUMABLE["inner-solve"]["result"]
    shutil.copytree(STORED / "resumable" / "inner-solve", "out/checkpoints/step-000000007")
    result = result_of(*command(flags), "--method", "auto", "--steps", 16, "--out", "out", "--resume")
    assert {key: result[key] for key in unbroken} == close_to(unbroken, flags)

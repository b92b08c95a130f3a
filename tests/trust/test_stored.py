"""What private training has stored keeps its ε: see tests/stored/README.md."""

import json
import shutil
from pathlib import Path

import pytest

import torchdec as td
from tests.commands import result_of
from tests.trust.rigs import Pushed, Records, changes
from torchdec.trust.accountant import Releases, epsilon_of

STORED = Path(__file__).parents[1] / "stored" / "format-2" / "private"


def test_a_loader_goes_on_counting():
    rig = Records()
    td.load(STORED / "records", rig.net, **rig.parts)
    assert rig.train(1).loader.epsilon(1e-5) == epsilon_of([Releases(0.5, 2.0, 4)], 1e-5)


def test_a_server_goes_on_counting_from_within_a_round():
    rig = Pushed(changes(), clip=1.0, noise=2.0, clients=0.5, local_steps=2)
    td.load(STORED / "clients", rig.net, x=rig.x, opt=rig.opt)
    assert rig.run().opt.epsilon(1e-5) == epsilon_of([Releases(0.5, 2.0, 3)], 1e-5)


def test_a_run_goes_on_counting_and_keeps_the_fields_of_its_guarantee(in_empty_folder, monkeypatch):
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)
    shutil.copy(STORED.parents[1] / "format-1" / "plants.csv", ".")
    shutil.copytree(STORED / "run", "out")
    stored = json.loads(Path("out/result.json").read_text())["privacy"]
    now = result_of("run", "out/config.toml", "--out", "out", "--resume")["privacy"]
    assert {key: now[key] for key in stored} == stored | {
        "epsilon": pytest.approx(stored["epsilon"], rel=1e-3)
    }
    longer = "run", "out/config.toml", "--steps", 12
    assert result_of(*longer, "--out", "out", "--resume")["privacy"] == result_of(*longer)["privacy"]
    assert Path("out/checkpoints/step-000000007").exists()  # a fresh start would have removed it

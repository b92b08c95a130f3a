import re
import subprocess
import sys

import pytest
import torch

from tests.ranks import ROOT, torchrun
from tests.recipes.running import curves


def test_lora_learns_a_text_and_only_its_adapters_travel(tmp_path):
    (tmp_path / "text").write_text("Nodes talk only to their neighbours.\n" * 12)
    done = torchrun(
        2, "recipes/lora_trainer.py", tmp_path / "text", "--steps", 3, "--length", 16, "--out", tmp_path
    )
    assert done.returncode == 0, done.stderr[-3000:]
    logged = curves(next(tmp_path.glob("runs/*")))
    assert logged["eval/loss"][-1] < logged["eval/loss"][0]
    adapters = 6 * 8 * (768 + 3 * 768) * 4  # bytes, in six layers
    assert logged["train/bytes_sent"] == [4 * 2 * adapters]
    assert (tmp_path / "adapter" / "adapter_model.safetensors").stat().st_size == pytest.approx(
        adapters, rel=0.01
    )


def test_lightning_starts_its_own_processes_and_classifies(tmp_path):
    command = [
        sys.executable,
        "recipes/lightning_classifier.py",
        "--devices",
        "2",
        "--epochs",
        "3",
        "--out",
        tmp_path,
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1200, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    accuracy, path = re.search(r"validation accuracy (.*)% in (.*)", done.stdout).groups()
    assert float(accuracy) > 87 and "layers.0.weight" in torch.load(path, weights_only=True)["state_dict"]
    assert curves(tmp_path / "events" / "version_0")["consensus_error"][0] > 0

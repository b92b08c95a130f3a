import io
import runpy
import sys

import numpy as np
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.ranks import ROOT


def run(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "recipes" / name), run_name="__main__")


def test_the_hidden_weights_are_learned(monkeypatch, tmp_path):
    names = run(monkeypatch, "learn_barycentric_weights.py", "--size", 12, "--steps", 45, "--out", tmp_path)
    torch.testing.assert_close(names["learned"], names["hidden"], rtol=0, atol=0.01)


def test_the_nodes_pictures_come_to_agree(monkeypatch, tmp_path):
    run(monkeypatch, "barycenter_agreement.py", "--nodes", 4, "--out", tmp_path)
    first, *_, last = EventAccumulator(str(tmp_path), {"images": 0}).Reload().Images("nodes")

    def spread(event):
        strip = np.asarray(Image.open(io.BytesIO(event.encoded_image_string)), int)
        return np.ptp(np.split(strip, 4, axis=1), axis=0).max()

    assert spread(first) > 100
    assert spread(last) <= 2

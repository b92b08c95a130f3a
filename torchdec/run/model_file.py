"""The trained model as a file."""

from pathlib import Path

import torch
from torch import Tensor

from torchdec.run.config import Config
from torchdec.run.sources import Data


def save_model(path: Path, config: Config, data: Data | None, state: dict[str, Tensor]) -> None:
    torch.save({"version": 1, "model": config.model, "state_dict": state}, path)


def score_on_test(config: Config, data: Data | None, state: dict[str, Tensor]) -> dict[str, float]:
    return {}

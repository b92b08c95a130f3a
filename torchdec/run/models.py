"""The models of the command line, and the problem that each makes of the data."""

import importlib
from dataclasses import dataclass
from typing import Literal

from torchdec.network.network import Network
from torchdec.problems.base import Problem
from torchdec.run.config import Config
from torchdec.run.sources import Data

LASSO_L1 = 0.01


@dataclass(frozen=True)
class Model:
    problem: str  # below torchdec.problems, as "file.Class"
    kind: Literal["linear", "neural", "points", "synthetic"]
    classifies: bool = False


MODELS = {
    "logistic": Model("smooth.Logistic", "linear", classifies=True),
    "ridge": Model("smooth.Ridge", "linear"),
    "lasso": Model("smooth.Ridge", "linear"),
    "svm": Model("nonsmooth.SVM", "linear", classifies=True),
    "lad": Model("nonsmooth.LAD", "linear"),
    "median": Model("median.GeometricMedian", "points"),
    "mlp": Model("neural.MLP", "neural", classifies=True),
    "cnn": Model("neural.CNN", "neural", classifies=True),
    "bilinear": Model("saddle.Bilinear", "points"),
    "game": Model("saddle.MatrixGame", "synthetic"),
}


def build_problem(config: Config, data: Data | None, net: Network) -> Problem:
    model = MODELS[config.model]
    module, name = model.problem.split(".")
    kind = getattr(importlib.import_module(f"torchdec.problems.{module}"), name)
    l1 = config.l1 if config.l1 is not None else LASSO_L1 * (config.model == "lasso")
    if l1 and model.kind != "linear":
        raise ValueError(f"--l1 applies to linear models, not to {config.model}: leave it out")
    if data is None:
        return kind(net, device=config.device)
    by_kind: dict[str, dict[str, object]] = {
        "linear": {"l1": l1},
        "neural": {"image_shape": data.image_shape},
    }
    return kind(data.shards, l2=config.l2, device=config.device, **by_kind.get(model.kind, {}))

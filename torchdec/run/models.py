"""The models of a run, and the problem that each makes of the data. `--l2` and `--l1` end here."""

from dataclasses import dataclass
from typing import Any, Literal

from torchdec.data.source import Data
from torchdec.network.network import Network
from torchdec.problems import CNN, LAD, MLP, SVM, Bilinear, GeometricMedian, Logistic, MatrixGame, Ridge
from torchdec.problems.base import Problem
from torchdec.run.config import Config

LASSO_L1 = 0.01


@dataclass(frozen=True)
class Kind:
    problem: Any
    family: Literal["linear", "neural", "points", "synthetic"]
    classifies: bool | Literal["auto"] | None = False  # "auto": by the target; None: it only orders the rows

    @property
    def predicts(self) -> bool:
        return self.family in ("linear", "neural")


MODELS = {
    "logistic": Kind(Logistic, "linear", classifies=True),
    "ridge": Kind(Ridge, "linear"),
    "lasso": Kind(Ridge, "linear"),
    "svm": Kind(SVM, "linear", classifies=True),
    "lad": Kind(LAD, "linear"),
    "median": Kind(GeometricMedian, "points", classifies=None),
    "mlp": Kind(MLP, "neural", classifies="auto"),
    "cnn": Kind(CNN, "neural", classifies=True),
    "bilinear": Kind(Bilinear, "points"),
    "game": Kind(MatrixGame, "synthetic"),
}


def build_problem(config: Config, data: Data | None, net: Network) -> Problem:
    model = MODELS[config.model]
    # Under the first rules, and without an intercept, the penalties know nothing of the target's unit.
    spread = data.centring.spread if data and data.centring else None
    lasso = min(LASSO_L1, spread / 1000) if spread else LASSO_L1
    l1 = config.l1 if config.l1 is not None else lasso * (config.model == "lasso")
    l2 = config.l2 / spread if spread and config.model == "lad" else config.l2
    if l1 and model.family != "linear":
        raise ValueError(f"--l1 applies to linear models, not to {config.model}: leave it out")
    if data is None:
        if config.l2 not in (0, Config.model_fields["l2"].default):
            raise ValueError(f"{config.model} has no use for --l2: leave it out")
        return model.problem(net, device=config.device)
    by_kind: dict[str, dict[str, object]] = {
        "linear": {"l1": l1},
        "neural": {"image_shape": data.image_shape, "regresses": data.classes is None},
    }
    return model.problem(data.shards, l2=l2, device=config.device, **by_kind.get(model.family, {}))

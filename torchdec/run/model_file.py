"""The trained model as a file, with all that it takes to apply it to new rows."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor

from torchdec.common.checks import check_version
from torchdec.common.text import parsing
from torchdec.data.preprocessing import Preprocessing
from torchdec.problems.neural import build_module
from torchdec.run.models import MODELS

MODEL_VERSION = 2
_BATCH_VALUES = 2**18  # of a neural model's input at a time


@dataclass
class Predictor:
    model: str
    state: dict[str, Tensor]
    preprocessing: Any  # None for a model that makes its own data

    @property
    def classifies(self) -> bool:
        return MODELS[self.model].predicts and self.preprocessing.target.labels is not None

    @property
    def gives_probabilities(self) -> bool:
        return self.classifies and MODELS[self.model].problem.smooth

    def scores(self, features: Any) -> np.ndarray:
        """For encoded rows: a column with the predicted value, or one for each class."""
        if MODELS[self.model].family == "neural":
            return self._neural_scores(features)
        weight, width = self.state["weight"].cpu().numpy(), features.shape[1]
        margins = features @ weight[:, :width].T + weight[:, width:].sum(axis=1)  # any intercept is last
        return np.c_[np.zeros_like(margins), margins] if self.classifies and len(weight) == 1 else margins

    def predictions(self, scores: np.ndarray, *, each_class: bool = False) -> dict[str, list[Any]]:
        """Columns for the user: the label or value, and any probabilities, of that label or of each."""
        target = self.preprocessing.target
        if not self.classifies:
            return {"prediction": scores[:, 0].tolist()}
        columns = {"prediction": [target.labels[best] for best in scores.argmax(axis=1)]}
        if self.gives_probabilities:
            chances = special.softmax(scores, axis=1)
            columns["probability"] = chances.max(axis=1).tolist()
            for label, own in (
                zip(target.written or target.labels, chances.T, strict=True) if each_class else ()
            ):
                columns[f"probability_{label}"] = own.tolist()
        return columns

    def save(self, path: Path) -> None:
        rules = self.preprocessing and self.preprocessing.state_dict()
        saved = {
            "version": MODEL_VERSION,
            "model": self.model,
            "state_dict": self.state,
            "preprocessing": _convert(rules, np.ndarray, torch.tensor),
        }
        partial = path.with_name(path.name + ".partial")  # a failed write must not pass for a model
        with partial.open("wb") as file:
            torch.save(saved, file)
        os.replace(partial, path)

    @torch.no_grad()
    def _neural_scores(self, features: Any) -> np.ndarray:
        (rows, width), outputs = (
            features.shape,
            len(self.preprocessing.target.labels) if self.classifies else 1,
        )
        with torch.device("meta"):
            module = build_module(self.model, width, outputs, self.preprocessing.image_shape)
        dtype = torch.float32 if self.classifies else torch.float64
        module.load_state_dict(
            {name: value.to("cpu", dtype) for name, value in self.state.items()}, assign=True
        )
        size = 1 + _BATCH_VALUES // width
        batches = (features[start : start + size] for start in range(0, rows or 1, size))
        dense = (batch.toarray() if sparse.issparse(batch) else batch for batch in batches)
        return torch.cat([module.eval()(torch.tensor(batch).to(dtype)) for batch in dense]).double().numpy()


def load_predictor(path: Path) -> Predictor:
    """From a model file, or from the folder of a run."""
    path = path / "model.pt" if path.is_dir() else path
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist: name the --out folder of a finished run")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        version, model = saved["version"], saved["model"]
    except Exception:  # torch's own message would advise loading it unsafely
        raise ValueError(f"{path} is damaged, or is no model of `torchdec run`: train it again") from None
    check_version(version, MODEL_VERSION, path)
    if model not in MODELS:
        raise ValueError(f"{path} holds a {model}: upgrade torchdec to read it")
    if not MODELS[model].predicts:
        raise ValueError(
            f"{path} holds the solution of --model {model}, which predicts nothing: read its "
            '"state_dict" with torch.load'
        )
    with parsing(path, "a trained model"):
        rules = Preprocessing.from_state_dict(_convert(saved["preprocessing"], Tensor, Tensor.numpy))
        predictor = Predictor(model, saved["state_dict"], rules)
        predictor.scores(sparse.csr_array((1, rules.encoder.width)))  # the parts must fit each other
    return predictor


def _convert(value: Any, kind: type, change: Any) -> Any:
    if isinstance(value, dict):
        return {key: _convert(item, kind, change) for key, item in value.items()}
    return change(value) if isinstance(value, kind) else value

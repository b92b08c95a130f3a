"""A trained model, as Python programs use it."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from torchdec.data.preprocessing.columns import ColumnEncoder
from torchdec.data.readers.arrays import read_digits
from torchdec.data.readers.memory import as_table
from torchdec.data.table import ReadOptions
from torchdec.run.model_file import Predictor
from torchdec.run.models import MODELS
from torchdec.run.wording import errors_in_keywords


class Model:
    """What `td.load_model` returns, and a result's `model`.

    A table is whatever `td.train` takes, with or without the target. Columns are matched by name, or by
    position where either side has none. `options` are `header`, `encoding`, `delimiter`, `decimal` and
    `sheet`.

    Attributes:
        name: the setting `model`, such as "logistic".
        classes: the labels, in the order of `predict_proba`'s columns. None for regression.
        state: the nodes' average, as the "state_dict" of `model.pt`.
    """

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self.name, self.state = predictor, predictor.model, predictor.state
        self.classes = None
        if predictor.classifies:
            labels = predictor.preprocessing.target.labels
            self.classes = np.array(labels, object if any(isinstance(v, str) for v in labels) else None)

    def __repr__(self) -> str:
        return f"Model({self.name!r})"

    def predict(self, table: Any, **options: Any) -> np.ndarray:
        """The label or the value of each row of `table`. `options` say how to read a file."""
        scores = self.decision_function(table, **options)
        return scores[:, 0] if self.classes is None else self.classes[scores.argmax(axis=1)]

    def predict_proba(self, table: Any, **options: Any) -> np.ndarray:
        """The probability of each of `classes`, for each row of `table`. `options` say how to read a file."""
        if not self._predictor.gives_probabilities:
            raise ValueError(f"the model {self.name} gives no probabilities: use predict, or train logistic")
        return special.softmax(self.decision_function(table, **options), axis=1)

    def decision_function(self, table: Any, **options: Any) -> np.ndarray:
        """The score of each of `classes`, or one column of values, for each row of `table`.

        `options` say how to read a file. Unknown categories draw a warning.
        """
        if not MODELS[self.name].predicts:
            raise ValueError(f"the model {self.name} predicts nothing: its solution is in `state`")
        rules, notes = self._predictor.preprocessing, list[str]()
        with errors_in_keywords():
            if isinstance(table, str) and table.lower() == "digits":
                rows = read_digits()
            else:
                reading, by_column = (
                    rules.expecting(ReadOptions(**options)),
                    isinstance(rules.encoder, ColumnEncoder),
                )
                rows = as_table(table, None, reading, name="the table", by_column=by_column)
            features = rules.features(rows, notes)
        for note in notes:
            if not note.startswith("filled"):  # as in training, and so no surprise
                warnings.warn(note, stacklevel=3)
        return self._predictor.scores(features)

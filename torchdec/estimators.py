"""scikit-learn estimators that train over a graph, by `td.train`."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from torchdec.common.checks import one_of
from torchdec.common.docstrings import inherit_arguments
from torchdec.run.api import train
from torchdec.run.models import MODELS

__all__ = ["Classifier", "Regressor"]


@dataclass(eq=False, repr=False, kw_only=True)
class _Estimator(BaseEstimator):
    """What both estimators share. The parameters are settings of `td.train`.

    Args:
        l2: the weight of the penalty l2/2 |x|² on the mean loss.
        l1: the weight of the penalty l1 |x|_1. By default there is none, except for "lasso".
        intercept: whether to add a constant feature.
        scale: "standard" gives numbers mean 0 and variance 1, and "none" leaves them as they are.
        ignore: the columns to leave out.
        categorical, numeric: the columns to read as categories, and as values, whatever they look like.
        day_first: whether the date 01/02/2030 is in February.
        graph: who talks to whom, as for `td.Network`. It is a ring unless the method needs a server.
        nodes: how many nodes share the rows. It is 16 unless the graph or the data say otherwise.
        partition: how rows are dealt to nodes: "iid", "label", "dirichlet", "quantity" or "column:NAME".
        alpha: the concentration of "dirichlet" and "quantity". Smaller is more skewed.
        drop: the chance that a link is down in a round.
        method: "auto", the name of a method, or a subclass of `td.optim.Method`.
        lr: the step size, which is worked out by default.
        optimizer: the name of the torch optimizer, such as "adam", for a method that wraps one.
        options: further keywords for the method's constructor.
        batch_size: the rows that a node reads in a step. By default all, or 32 for "mlp" and "cnn".
        tol: stop when the relative gradient norm and the nodes' disagreement are both this small.
        steps, rounds: the most steps to take, and the most rounds of communication.
        seed: where the random draws of partitions, graphs, batches and weights start.
        device: where to compute, "cpu" or "cuda".
    """

    model: str
    l2: float = 1e-3
    l1: float | None = None
    intercept: bool = True
    scale: str | None = None
    ignore: Any = None
    categorical: Any = None
    numeric: Any = None
    day_first: bool | None = None
    graph: Any = None
    nodes: int | None = None
    partition: str = "label"
    alpha: float = 0.5
    drop: float = 0.0
    method: Any = "auto"
    lr: float | None = None
    optimizer: str | None = None
    options: dict[str, Any] | None = None
    batch_size: int | None = None
    tol: float = 1e-6
    steps: int | None = None
    rounds: int | None = None
    seed: int = 0
    device: str = "cpu"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def _targets(self, y: Any, dtype: Any) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        return check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=dtype, input_name="y")

    def _table(self, X: Any, *, reset: bool) -> Any:
        """A DataFrame keeps its text, categories and missing cells, for `td.train` to encode."""
        if hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        checks = {"ensure_min_samples": 2 if reset else 1, "ensure_all_finite": "allow-nan"}
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", allow_nd=self.model == "cnn", **checks
        )

    def _fit(self, X: Any, targets: np.ndarray, *, classify: bool) -> Self:
        models = (
            name
            for name, model in MODELS.items()
            if model.predicts and model.classifies in (classify, "auto")
        )
        one_of(f"model for a {type(self).__name__}", self.model, models)
        settings = self.get_params(deep=False)
        settings["task"] = "classification" if classify else "regression"
        self.result_ = train(self._table(X, reset=True), targets, progress=False, **settings)
        summary = self.result_.summary
        self.n_iter_ = summary["steps"]
        if self.tol and "residual" in summary and not summary["converged"]:
            warnings.warn(f"{self.result_.notes[-1]}: raise steps or tol", ConvergenceWarning, stacklevel=3)
        return self

    def _apply(self, call: str, X: Any) -> np.ndarray:
        check_is_fitted(self, "result_")
        return getattr(self.result_.model, call)(self._table(X, reset=False))


@inherit_arguments
@dataclass(eq=False, repr=False, kw_only=True)
class Classifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier that is trained over a graph.

    Args:
        model: "logistic", "svm", "mlp" or "cnn".

    Attributes:
        classes_: the labels, in the order of `predict_proba`'s columns.
        result_: what `td.train` returned. Its model predicts positions in `classes_`.
        n_iter_: the steps taken.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from torchdec.estimators import Classifier
        >>> X, y = load_iris(return_X_y=True)
        >>> Classifier(nodes=3).fit(X, y).predict(X[[0, 50, 100]]).tolist()
        [0, 1, 2]
    """

    model: str = "logistic"

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the labels `y` from `X`: an array, a sparse matrix, or a DataFrame with mixed columns."""
        y = self._targets(y, None)
        check_classification_targets(y)
        classes, numbers = np.unique(y, return_inverse=True)
        self._fit(X, numbers, classify=True)
        self.classes_ = classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row of `X`."""
        numbers = self._apply("predict", X)
        return self.classes_[numbers]

    @available_if(lambda self: self.model != "svm")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of `classes_`, for each row of `X`. The model "svm" has none."""
        return self._apply("predict_proba", X)

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class and each row of `X`, or with two classes the second's lead."""
        scores = self._apply("decision_function", X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores


@inherit_arguments
@dataclass(eq=False, repr=False, kw_only=True)
class Regressor(RegressorMixin, _Estimator):
    """A scikit-learn regressor that is trained over a graph.

    Args:
        model: "ridge", "lasso", "lad" (least absolute deviations) or "mlp".

    Attributes:
        result_: what `td.train` returned.
        n_iter_: the steps taken.
    """

    model: str = "ridge"

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the values `y` from `X`: an array, a sparse matrix, or a DataFrame with mixed columns."""
        return self._fit(X, self._targets(y, np.float64), classify=False)

    def predict(self, X: Any) -> np.ndarray:
        """The value of each row of `X`."""
        return self._apply("predict", X)

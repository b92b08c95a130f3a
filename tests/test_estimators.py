import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.ranks import ROOT
from torchdec.estimators import Classifier, Regressor
from torchdec.run.config import Config


@parametrize_with_checks([Classifier(nodes=2, l2=0.05), Regressor(nodes=2, l2=0.05)])  # for speed
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_every_parameter_is_a_setting_with_the_same_default():
    for name, value in Classifier().get_params().items():
        assert value in (None, Config.model_fields[name].default) or name == "model"  # a run's is auto


def test_a_pipeline_gives_scikit_learns_probabilities():
    X, y = load_iris(return_X_y=True)
    names = np.array(["NA", "yes", "Yes"])[y]  # which a file's reader would merge, or take for missing
    ours = Classifier(l2=0.1, intercept=False, scale="none", nodes=4, tol=1e-9)
    theirs = LogisticRegression(C=1 / 15, fit_intercept=False, tol=1e-12)
    ours, theirs = (make_pipeline(StandardScaler(), last).fit(X, names) for last in (ours, theirs))
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


def test_a_grid_search_scores_as_scikit_learns_ridge_does():
    X, y = load_diabetes(return_X_y=True)
    X, y, grid = X[:440] * 20, y[:440] - y.mean(), np.array([0.1, 10])
    ours = Regressor(intercept=False, scale="none", tol=1e-9)
    ours = GridSearchCV(ours, {"l2": grid, "nodes": np.array([3])}, cv=2).fit(X, y)
    theirs = GridSearchCV(Ridge(fit_intercept=False), {"alpha": 220 * grid}, cv=2).fit(X, y)
    np.testing.assert_allclose(
        *(search.cv_results_["mean_test_score"] for search in (ours, theirs)), rtol=1e-6
    )


def test_a_frame_with_sites_text_and_gaps():
    frame = pd.read_csv(ROOT / "data" / "patients.csv")
    X, y = frame.iloc[:, :-1], frame.iloc[:, -1]
    fitted = Classifier(partition="column:hospital", method="Scaffold", l2=0.1).fit(X, y)
    assert fitted.result_.summary["nodes"] == X["hospital"].nunique()
    assert fitted.score(X, y) == pytest.approx(fitted.result_.summary["accuracy"])


def test_a_short_run_warns_and_a_wrong_model_is_refused():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="not converged"):
        Classifier(steps=2).fit(X, y)
    with pytest.raises(ValueError, match="model for a Regressor"):
        Regressor(model="logistic").fit(X, y)
    assert not hasattr(Classifier(model="svm"), "predict_proba")

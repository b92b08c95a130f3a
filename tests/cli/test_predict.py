import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from tests.commands import invoke, refusal, result_of
from tests.data.tables import load
from tests.ranks import ROOT
from torchdec.data.readers import read_table

PATIENTS, NEW, MESSAGES = (ROOT / "data" / n for n in ("patients.csv", "patients-new.csv", "messages.libsvm"))


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)  # most of a short run's time


def train(data, *flags):
    return result_of("run", "--data", data, "--nodes", 4, "--out", "out", *flags)


def with_ones(rows):
    return np.c_[rows, np.ones(len(rows))]


def test_predictions_are_scikit_learn_s_and_need_no_training_data():
    result = train(shutil.copy(PATIENTS, "copy.csv"), "--test", NEW, "--tol", 1e-9)
    Path("copy.csv").unlink()
    data, new = load(PATIENTS, scale=None), read_table(NEW)
    peer = LogisticRegression(C=1e3 / 240, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    peer.fit(with_ones(data.features), np.array(["no", "yes"])[data.targets])
    rows = with_ones(data.rules.features(new, []))
    header, *printed = csv.reader(invoke("predict", "out", NEW).stdout.splitlines())
    assert header == ["prediction", "probability"]
    assert [label for label, _ in printed] == peer.predict(rows).tolist()
    assert_allclose([float(p) for _, p in printed], peer.predict_proba(rows).max(axis=1), atol=1e-6)
    assert result["test_accuracy"] == peer.score(rows, new.columns[-1].cells())
    saved = torch.load("out/model.pt", weights_only=True)
    assert (saved["version"], saved["preprocessing"]["target"]["labels"]) == (2, ["no", "yes"])


@pytest.mark.parametrize(
    ("data", "flags"),
    [
        (MESSAGES, "--scale standard --no-intercept"),
        (MESSAGES, "--model mlp"),
        (PATIENTS, "--target admission"),
        (PATIENTS, "--model svm"),
    ],
)
def test_predict_scores_the_training_file_as_training_did(data, flags):
    result = train(data, *flags.split(), "--steps", 40, "--test", data)
    predicted = result_of("predict", "out", data)
    assert predicted["accuracy"] == result["test_accuracy"] == pytest.approx(result["accuracy"])
    assert len(set(predicted["prediction"])) > 1 and ("probability" in predicted) == ("svm" not in flags)


def test_a_model_of_digits_takes_raw_pixels():
    result, (pixels, digits) = train("digits", "--model", "cnn", "--steps", 10), load_digits(return_X_y=True)
    np.savetxt("pixels.csv", pixels, "%d", ",")
    predicted = result_of("predict", "out", "pixels.csv")
    assert np.mean(digits == predicted["prediction"]) == pytest.approx(result["accuracy"], abs=2e-3)


def test_regression_matches_the_closed_form():
    result = train(
        PATIENTS, "--model", "ridge", "--target", "age", "--test", PATIENTS, "--tol", 1e-10, "--l2", 0.1
    )
    data = load(PATIENTS, scale=None, target="age", classify=False)
    a, b = with_ones(data.features), data.targets
    penalty = np.diag([0.1] * data.features.shape[1] + [0])  # the intercept is free
    expected = a @ np.linalg.solve(a.T @ a / 240 + penalty, a.T @ b / 240)
    assert_allclose(result_of("predict", "out", PATIENTS)["prediction"], expected, atol=1e-6)
    assert result["test_mse"] == pytest.approx(np.mean((expected - b) ** 2))


def test_labels_stay_text():
    labels = ["=1+1", 'a,"b"', "\x1b[2Jc", "-1", "@d", "@d"]
    with open("t.csv", "w", newline="") as file:
        csv.writer(file).writerows([("x", "k", "y"), *((0, f"k{i}", y) for i, y in enumerate(labels))])
    train("t.csv", "--steps", 50)
    assert "\x1b" not in invoke("predict", "out", "t.csv").output
    assert invoke("predict", "out", "t.csv", "--out", "p.csv").stdout == ""
    written = [row[0] for row in csv.reader(Path("p.csv").read_text().splitlines())]
    assert written == ["prediction", "'=1+1", 'a,"b"', "\x1b[2Jc", "-1", "'@d", "'@d"]
    assert "exists" in refusal("predict", "out", "t.csv", "--out", "p.csv")


def test_an_empty_target_column_does_not_stop_predictions():
    train(PATIENTS, "--steps", 2)
    Path("new.csv").write_text(NEW.read_text().replace(",yes\n", ",\n").replace(",no\n", ",\n"))
    done = invoke("predict", "out", "new.csv")
    assert done.stdout == invoke("predict", "out", NEW).stdout and "not scored" in done.stderr


def test_models_that_cannot_predict_are_refused():
    class Creates:
        def __reduce__(self):
            return open, ("created", "w")

    assert "does not exist" in refusal("predict", ".", NEW)
    train(PATIENTS, "--steps", 2)
    saved = torch.load("out/model.pt", weights_only=True)
    for change, message in (
        ({"version": 3}, "upgrade torchdec"),
        ({"model": "median"}, "predicts nothing"),
        ({"state_dict": {"weight": torch.zeros(1, 2)}}, "cannot be read as a trained model"),
        ({"state_dict": Creates()}, "is damaged"),
    ):
        torch.save(saved | change, "out/model.pt")
        assert message in refusal("predict", "out", NEW)
    assert not Path("created").exists()

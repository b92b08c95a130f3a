"""td.train, td.compare and td.load_model."""

import csv
import io
import os
import re
import signal
import sys
import tempfile
import types
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

import torchdec as td
from tests.commands import assert_same_result, invoke, result_of
from tests.optim.test_own_method import ExactDiffusion, ProjectedGossip
from tests.ranks import ROOT, on_ranks
from torchdec.optim.table import METHODS

pytestmark = pytest.mark.usefixtures("in_empty_folder")

PATIENTS, NEW = ROOT / "data" / "patients.csv", ROOT / "data" / "patients-new.csv"
GENERATOR = np.random.default_rng(0)
X = GENERATOR.standard_normal((60, 4)) * (GENERATOR.random((60, 4)) < 0.6)
VALUES = X @ [1, -2, 0.5, 0] + GENERATOR.standard_normal(60)
QUICK = {"nodes": 3, "l2": 0.1, "progress": False}


@pytest.fixture(autouse=True)
def no_convergence_plot(monkeypatch):
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)  # most of a short run's time


def mixed():
    return pd.DataFrame(
        {
            "size": np.where(X[:, 0] > 1.5, np.nan, X[:, 0]),
            "count": pd.array([None, *range(59)], "Int64"),
            "colour": [None, *np.where(X[1:, 1] > 0, "red", "green")],
            "kind": pd.Categorical(np.where(X[:, 2] > 0, "big", "small")),
            "new": X[:, 3] > 0,
            "day": pd.to_datetime([None, *["2020-01-01", "2020-01-02"] * 29, None]),
            "good": VALUES > 0,
        }
    )


def test_a_path_and_its_frame_give_the_command_lines_numbers():
    flags = "--data", PATIENTS, "--test", NEW, "--partition", "column:hospital", "--l2", 0.1
    expected = result_of("run", *flags, "--out", "cli")
    rows = list(csv.DictReader(io.StringIO(invoke("predict", "cli", NEW).stdout)))
    for read in (Path, pd.read_csv):
        result = td.train(read(PATIENTS), test=read(NEW), partition="column:hospital", l2=0.1)
        assert_same_result(result.summary, expected, rel=1e-9)
        assert result.history[-1]["loss"] == result.summary["loss"] and "converged" in result.notes[-1]
        for model in (result.model, td.load_model("cli")):
            assert model.predict(read(NEW)).tolist() == [row["prediction"] for row in rows]
            assert_allclose(model.predict_proba(read(NEW)).max(1), [float(r["probability"]) for r in rows])
    assert os.listdir() == ["cli"]


def test_mixed_columns_are_read_as_their_file_is():
    frame = mixed()
    frame.to_csv("frame.csv", index=False)
    result = td.train(frame, "good", out="out", **QUICK)
    assert_same_result(result.summary, td.train("frame.csv", "good", **QUICK).summary, rel=1e-9)
    predicted = td.load_model("out").predict(frame)
    assert predicted.dtype == bool and (predicted == frame["good"]).mean() == pytest.approx(
        result.summary["accuracy"]
    )
    features = frame.drop(columns="good")
    for table in (features[features.columns[::-1]], features.to_numpy(), dict(features.items()), "frame.csv"):
        assert_array_equal(result.model.predict(table), predicted)
    for data in (features, frame):  # the target must not leak from the second
        assert_same_result(td.train(data, frame["good"], **QUICK).summary, result.summary)
    with pytest.warns(UserWarning, match="no known category"):
        result.model.predict(frame.assign(colour="blue"))


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_matrix, sparse.coo_array, torch.tensor, np.ndarray.tolist]
)
def test_matrices_reach_scikit_learns_model(form):
    exact = {**QUICK, "scale": "none", "intercept": False, "tol": 1e-9}
    result = td.train(form(X), VALUES, model="ridge", test=(form(X), VALUES), **exact)
    expected = Ridge(alpha=6, fit_intercept=False).fit(X, VALUES).predict(X)
    assert_allclose(result.model.predict(form(X)), expected, atol=1e-7)
    assert result.summary["test_mse"] == pytest.approx(np.mean((expected - VALUES) ** 2))
    labels = np.array(["low", "mid", "high"])[np.digitize(VALUES, [-1, 1])]
    model = td.train(form(X), labels, **exact).model
    reference = LogisticRegression(C=1 / 6, fit_intercept=False, tol=1e-12).fit(X, labels)
    assert_array_equal(model.classes, reference.classes_)
    assert_allclose(model.predict_proba(form(X)), reference.predict_proba(X), atol=1e-6)


@given(
    st.sampled_from(
        [("01", "2"), (False, True), (-1, 1), (0.5, 2.0), (" a  b", "C."), (2**60, 2**60 + 1), (1, "x")]
    )
)
def test_labels_come_back_as_they_were_given(pair):
    labels = [pair[int(x > 0)] for x in X[:, 0] - 0.01]
    labels = labels if isinstance(pair[0], type(pair[1])) else np.array(labels, object)
    model = td.train(np.sign(X[:, :1] - 0.01), labels, steps=20, **QUICK).model
    assert model.predict(np.sign(X[:, :1] - 0.01)).tolist() == list(labels)


def test_settings_may_be_pythons_and_numpys_objects():
    usual = td.train(X, VALUES, model="ridge", graph="path", steps=9, **QUICK)
    settings = QUICK | {"nodes": None, "steps": np.int64(9), "out": Path("out"), "lr": None}
    assert_same_result(
        td.train(X, VALUES, model="ridge", graph=nx.path_graph(3), **settings).summary, usual.summary
    )
    frame = pd.DataFrame(np.c_[VALUES, X, VALUES])
    numbered = td.train(frame, 0, ignore=5, model="ridge", graph="path", steps=9, **QUICK)
    solved = {"residual": 0}  # what is left of it is rounding
    assert numbered.summary["residual"] < 1e-7
    assert_same_result(numbered.summary | solved, usual.summary | solved, rel=1e-9)


def test_a_median_needs_no_target_and_predicts_nothing():
    result = td.train(X, model="median", rounds=5, **QUICK)
    assert result.model.state["median"].shape == (4,)
    with pytest.raises(ValueError, match="predicts nothing"):
        result.model.predict(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.train(X), "an array needs targets"),
        (lambda: td.train(X, VALUES[1:]), "60 rows and 59 targets"),
        (lambda: td.train(mixed(), VALUES[1:]), "one length"),
        (lambda: td.train(X[:, 0], VALUES), "got the shape"),
        (lambda: td.train(X, 0), "no column is called 0"),
        (lambda: td.train(X, VALUES, model="logistic"), 'use model="ridge"'),
        (lambda: td.train(PATIENTS, VALUES), "holds its own targets"),
        (lambda: td.train(mixed(), "god"), "`target` names the column 'god'.* did you mean 'good'"),
        (lambda: td.train(mixed(), mixed()["good"][::-1]), "in another order"),
        (lambda: td.train(mixed().assign(size=[[1]] * 60)), "lists or records"),
        (lambda: td.train(mixed()[:0]), "at least one row"),
        (lambda: td.train(np.where(X > 1, np.inf, X), VALUES > 0), "row \\d+ holds NaN"),
        (lambda: td.train("digits", batchsize=3), "unknown setting 'batchsize': did you mean 'batch_size'"),
        (lambda: td.train("digits", method="APAPC", lr=0.1), "leave out `lr`"),
        (lambda: td.train("digits", method=torch.optim.SGD), "subclass of td.optim.Method"),
        (lambda: td.train("digits", options={"form": (1, 2)}), "option 'form' must be a number"),
        (lambda: td.train("digits", checkpoint_every=5), "add `out`"),
        (lambda: td.train("digits", resume=True), "needs the `out`"),
        (lambda: td.train("digits", method=ExactDiffusion, l1=0.1), "cannot handle an l1 term.*prox="),
        (lambda: td.train("digits", method=ExactDiffusion, drop=0.1), "fixed undirected graph"),
        (lambda: td.compare("digits", methods=["NIDS", type("NIDS", (ExactDiffusion,), {})]), "one name"),
        (lambda: td.train(X, VALUES > 0, model="svm", rounds=1).model.predict_proba(X), "no probabilities"),
    ],
)
def test_bad_input_is_refused_in_pythons_terms(call, message):
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        call()
    assert "--" not in str(caught.value) and not os.listdir()


def test_an_own_method_is_compared_with_ours_in_one_call():
    class Counted(td.optim.NIDS):
        calls = 0

        def __init__(self, params, net, start=0, **keywords):
            super().__init__(params, net, **keywords)
            Counted.calls = start

        def step(self, closure=None):
            Counted.calls += 1
            super().step(closure)

    methods = [ExactDiffusion, "nids", Counted, td.optim.APAPC]
    results = td.compare(X, VALUES > 0, methods=methods, options={"start": 5}, plot="all.png", **QUICK)
    assert list(results) == ["ExactDiffusion", "NIDS", "Counted", "APAPC"] and os.listdir() == ["all.png"]
    for result in results.values():
        assert result.summary["converged"]
        assert_allclose(result.model.predict_proba(X), results["NIDS"].model.predict_proba(X), atol=1e-5)
    assert Counted.calls == 5 + results["NIDS"].summary["steps"]
    alone = td.train(X, VALUES > 0, method=ExactDiffusion, **QUICK)
    assert_same_result(alone.summary, results["ExactDiffusion"].summary)


def test_an_own_method_gets_the_prox_that_it_declares_and_resumes():
    settings = {**QUICK, "method": ProjectedGossip, "model": "lasso", "l1": 0.3, "lr": 0.05, "drop": 0.1}
    whole = td.train(X, VALUES, steps=60, **settings | {"l1": 5.0})
    assert not whole.model.state["weight"][:, :-1].any()
    td.train(X, VALUES, steps=25, out="out", **settings)
    resumed = td.train(X, VALUES, steps=60, out="out", resume=True, **settings)
    assert_same_result(resumed.summary, td.train(X, VALUES, steps=60, **settings).summary)
    assert "resumed from step 25" in resumed.notes


def test_a_diverged_method_keeps_the_others_results():
    results = td.compare(X, VALUES, methods="EXTRA,APAPC", model="ridge", lr=50, **QUICK)
    assert results["EXTRA"].model is None and "lr=50" in results["EXTRA"].notes[-1]
    assert results["APAPC"].summary["converged"]


@pytest.mark.parametrize("row", METHODS, ids=lambda row: row.name)
def test_resume_takes_more_rounds_unless_the_method_plans_by_them(row):
    model = "bilinear" if row.saddle else "lad" if row.nonsmooth else "ridge"
    settings = {**QUICK, "model": model, "method": row.name, "tol": 0}
    td.train(X, VALUES, rounds=4, out="out", **settings)
    if "budget" in row.keywords():
        with pytest.raises(ValueError, match=f"{row.name} plans its steps by them"):
            td.train(X, VALUES, rounds=9, out="out", resume=True, **settings)
    else:
        resumed = td.train(X, VALUES, rounds=9, out="out", resume=True, **settings)
        assert_same_result(resumed.summary, td.train(X, VALUES, rounds=9, **settings).summary)
        least = 8 if row.line_search else 9  # whole sums
        assert resumed.summary["rounds"] >= least and any("resumed from" in note for note in resumed.notes)


def test_a_plan_that_more_steps_have_changed_is_noted():
    td.train(X, VALUES, model="lad", steps=10, out="out", **QUICK)
    notes = td.train(X, VALUES, model="lad", steps=40, out="out", resume=True, **QUICK).notes
    assert any("differs from an unbroken run" in note for note in notes)


def test_ctrl_c_saves_and_stays_a_keyboard_interrupt():
    class Impatient(ExactDiffusion):
        def _iterate(self, s, x, grad):
            if self.steps == 3:
                signal.raise_signal(signal.SIGINT)
            return super()._iterate(s, x, grad)

    with pytest.raises(KeyboardInterrupt, match="saved at step 10"):
        td.train(X, VALUES > 0, method=Impatient, out="out", **QUICK)
    assert td.train(X, VALUES > 0, method=Impatient, out="out", resume=True, **QUICK).summary["converged"]


def test_the_bar_goes_to_stderr_or_to_one_output_of_a_notebook(capsys, monkeypatch):
    td.train(X, VALUES > 0, steps=5, **QUICK)
    assert capsys.readouterr() == ("", "")
    td.train(X, VALUES > 0, steps=5)
    shown = capsys.readouterr()
    assert not shown.out and re.search("LBFGS .* step 5", shown.err)
    drawn = []
    notebook = types.SimpleNamespace(display=lambda *_, **__: types.SimpleNamespace(update=drawn.append))
    monkeypatch.setitem(sys.modules, "IPython.display", notebook)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    td.train(X, VALUES > 0, steps=5)
    assert "step 5" in drawn[-1]._repr_mimebundle_(None, None)["text/plain"]
    assert capsys.readouterr() == ("", "")


def test_the_engine_names_no_method_outside_the_ranking():
    names = re.compile(rf"\b({'|'.join(row.name for row in METHODS)})\b")
    naming = [
        path.name for path in (ROOT / "torchdec" / "run").glob("*.py") if names.search(path.read_text())
    ]
    assert naming == ["choice.py"]


def ranks_python():
    settings = {**QUICK, "nodes": 5, "steps": 30}
    trained = td.train(mixed(), **settings)
    compared = td.compare(sparse.csr_array(X), VALUES > 0, methods=[ExactDiffusion, "FedAvg"], **settings)
    return [result.summary for result in (trained, *compared.values())], trained.model.predict_proba(mixed())


def ranks_load_at_once():
    folder = td.Network("ring").transport.gather_objects(tempfile.mkdtemp())[0]
    trained = td.train(X, VALUES > 0, steps=5, out=folder, **QUICK)
    assert_array_equal(td.load_model(folder).predict_proba(X), trained.model.predict_proba(X))


def ranks_unlike_tables():
    with pytest.raises(ValueError, match="disagree about the data's checksum"):
        td.train(X + int(os.environ["RANK"]), VALUES > 0, **QUICK)


def test_ranks_give_the_simulations_results_and_refuse_unlike_tables():
    summaries, probabilities = ranks_python()
    for theirs, their_probabilities in on_ranks(ranks_python):
        assert_allclose(their_probabilities, probabilities, rtol=1e-9)
        for actual, expected in zip(theirs, summaries, strict=True):
            for key in ("loss", "consensus_error", "accuracy", "bytes_sent", "samples"):
                assert actual[key] == pytest.approx(expected[key], rel=1e-8, abs=1e-12)
    on_ranks(ranks_unlike_tables)
    on_ranks(ranks_load_at_once)

"""From a table to a model and a score that can be trusted."""

import csv
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import metrics
from sklearn.linear_model import ElasticNet, LinearRegression, QuantileRegressor, Ridge

import torchdec as td
from tests.commands import invoke, refusal, result_of
from tests.ranks import ROOT
from torchdec.estimators import Regressor
from torchdec.run.config import Config
from torchdec.run.setting import Given, prepare

PATIENTS = ROOT / "data" / "patients.csv"
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(80, 3))
Y = X @ [2, -1, 0] + 0.2 * RANDOM.normal(size=80)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)  # most of a short run's time


def train(*data, **settings):
    return td.train(*data, progress=False, **settings)


def rmse(model, y):
    return metrics.root_mean_squared_error(y, model.predict(X))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("model", ["ridge", "lasso", "lad"])
def test_regression_is_as_good_as_scikit_learn_s_at_any_scale(model, scale):
    y, peer = scale * (Y + 1000), QuantileRegressor(alpha=0) if model == "lad" else LinearRegression()
    result = train(X, y, model=model, nodes=2, rounds=100 if model == "lad" else None)
    assert result.summary["rmse"] == pytest.approx(rmse(result.model, y))
    assert result.summary["r2"] == pytest.approx(metrics.r2_score(y, result.model.predict(X)))
    assert result.summary["rmse"] == pytest.approx(scale * rmse(peer.fit(X, Y), Y), rel=0.01)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize(("l1", "peer"), [(0, Ridge(40)), (0.5, ElasticNet(1, l1_ratio=0.5, tol=1e-12))])
def test_the_intercept_is_free_also_beside_features_far_from_zero(form, l1, peer):
    x, y = X + 2000, Y + 300
    model = train(form(x), y, scale="none", l2=0.5, l1=float(l1), nodes=2, tol=1e-10).model
    assert_allclose(model.predict(form(x)), peer.fit(x, y).predict(x), atol=1e-6)


def test_lad_finds_its_way_along_features_that_nearly_agree():
    x = X + 8 * X[:, [2]]
    ours, theirs = train(x, Y, model="lad", nodes=2, rounds=100).model, QuantileRegressor(alpha=0).fit(x, Y)
    assert abs(ours.predict(x) - Y).mean() < 1.02 * abs(theirs.predict(x) - Y).mean()


def test_an_mlp_regresses_a_curve_far_from_zero():
    y = 1e9 + 10 * np.abs(X[:, 0])
    result = train(X, y, model="mlp", nodes=2, steps=200, out="out")
    assert result.summary["r2"] > 0.9 and "accuracy" not in result.summary
    assert rmse(td.load_model("out"), y) == pytest.approx(result.summary["rmse"], rel=1e-4)
    assert Regressor(model="mlp", nodes=2, steps=2).fit(X, Y > 0).predict(X).dtype == float


def test_an_outlying_row_does_not_blow_up_an_mlp():
    x = np.r_[X[1:], [[0, 0, 100]]]
    assert train(x, np.roll(Y, -1), model="mlp", scale="none", nodes=1, steps=50).summary["rmse"] < 1000


def test_gaps_in_an_array_are_filled_and_a_sparse_one_is_not_scaled():
    gaps = np.where(np.eye(80, 3), np.nan, X)
    filled = np.where(np.isnan(gaps), np.nanmean(gaps, axis=0), gaps)
    ours, theirs = (train(x, Y, nodes=2, steps=20).model for x in (gaps, filled))
    assert_allclose([ours.predict(filled), theirs.predict(gaps)], [theirs.predict(filled)] * 2)
    data = prepare(Config(), Given(sparse.csr_array(5 * np.eye(4)), [0, 1, 0, 1])).data
    assert data.shards.features.max() == 5 and data.shards.net.nodes == 4


@pytest.mark.parametrize("source", ["column", "folder"])
def test_held_out_rows_are_scored_and_never_seen(source):
    frame = pd.DataFrame({"site": np.repeat(["a", "b", "c"], [40, 30, 10]), "x": X[:, 1], "y": Y > 0})
    Path("sites").mkdir()
    for name, rows in frame.groupby("site"):
        rows[["x", "y"]].to_csv(f"sites/{name}.csv", index=False)
    frame.to_csv("t.csv", index=False)
    settings = {"data": "sites"} if source == "folder" else {"data": "t.csv", "partition": "column:site"}
    settings |= {"holdout": 0.3, "scale": "none"}
    data, result = prepare(Config(**settings)).data, train(**settings, steps=40)
    held = frame["x"].round(9).isin(data.test[0][:, 0].round(9))
    assert frame[held].groupby("site").size().tolist() == [12, 9, 3]
    assert_allclose(np.sort(data.shards.features[:, 0]), np.sort(frame["x"][~held]))
    assert data.preprocessing.encoder.numeric["x"][0] == pytest.approx(frame["x"][~held].mean())
    for prefix, rows in (("", frame[~held]), ("test_", frame[held])):
        hits, chances = result.model.predict(rows) == rows["y"].astype(str), result.model.predict_proba(rows)
        assert result.summary[f"{prefix}accuracy"] == pytest.approx(hits.mean())
        assert result.summary[f"{prefix}auc"] == pytest.approx(
            metrics.roc_auc_score(rows["y"], chances[:, 1])
        )
        assert (
            result.summary[f"{prefix}baseline_accuracy"] == (rows["y"] == frame["y"][~held].mode()[0]).mean()
        )
        by_site = [site[f"{prefix}accuracy"] for site in result.summary["sites"]]
        assert by_site == pytest.approx(hits.groupby(rows["site"]).mean().tolist())


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_a_class_that_is_held_out_whole_is_still_one_of_the_model_s(model):
    result = train(X[:10], [*"aaaaabbbbc"], model=model, nodes=1, holdout=0.9, steps=2)
    assert result.summary["rows"] == 1 and result.model.predict_proba(X).shape == (80, 3)


def test_the_summary_tells_training_scores_from_held_out_ones():
    flags = "--partition column:hospital --holdout 0.25 --target age --ignore bmi,smoker --steps 20 --out o"
    shown = " ".join(invoke("run", "--data", PATIENTS, *flags.split()).stdout.split())
    for words in (
        "model ridge",
        "training RMSE",
        "held-out RMSE",
        "always the mean",
        "R²",
        "on 60 rows",
        "St Anne:",
    ):
        assert words in shown
    assert Path("o/sites.png").exists()
    again = result_of("run", "o/config.toml", "--steps", 30, "--out", "o", "--resume")
    assert again["test_mse"] == pytest.approx(result_of("run", "o/config.toml", "--steps", 30)["test_mse"])


def test_a_list_of_passengers_runs_with_no_flag_but_the_target():
    first = RANDOM.integers(1, 4, 80)
    frame = pd.DataFrame(
        {
            "PassengerId": range(1, 81),
            "Survived": (Y > 0).astype(int),
            "Pclass": first,
            "Name": [f"Family{i}, Mr. Given" for i in range(80)],
            "Age": np.where(first == 3, np.nan, 30 + 5 * X[:, 0].round(1)),
            "Ticket": [f"A/5 {7 * i}" if i % 4 == 0 else str(3000 + i // 3 * 11) for i in range(80)],
            "Cabin": [f"C{i}" if i % 3 == 0 else None for i in range(80)],
        }
    )
    frame.to_csv("t.csv", index=False)
    assert (
        result_of("run", "--data", "t.csv", "--target", "Survived", "--steps", 9, "--out", "o")["features"]
        == 2
    )
    rows = list(csv.DictReader(invoke("predict", "o", "t.csv").stdout.splitlines()))
    assert [row["PassengerId"] for row in rows] == list(map(str, range(1, 81)))
    chances = [[float(row[f"probability_{label}"]) for label in "01"] for row in rows]
    assert_allclose(chances, td.load_model("o").predict_proba(frame))
    header = invoke("predict", "o", "t.csv", "--id", "name,2", "--no-probabilities").stdout.splitlines()[0]
    assert header == "Survived,Name,prediction,probability"


def test_labels_are_printed_as_written_and_copied_cells_stay_text():
    Path("t.csv").write_text("=k,x,y\n=1+1,-1,-1\n@a,1,+1\n")
    result_of("run", "--data", "t.csv", "--steps", 20, "--out", "o")
    printed = invoke("predict", "o", "t.csv", "--id", 1).stdout.splitlines()
    assert [line.split(",")[:2] for line in printed] == [
        ["'=k", "prediction"],
        ["'=1+1", "-1"],
        ["'@a", "+1"],
    ]
    assert result_of("predict", "o", "t.csv")["prediction"] == [-1, 1]


@pytest.mark.parametrize("source", ["column", "folder"])
def test_sites_meet_the_graph_s_nodes_by_name(source):
    sizes, graph = {"ash": 2, "Elm": 3, "oak": 4}, nx.path_graph(["Oak", "ash", "elm"])
    Path("d").mkdir()
    for name, size in sizes.items():
        Path(f"d/{name}.csv").write_text("x,y\n" + "".join(f"{i},{i % 2}\n" for i in range(size)))
    Path("d/columns.txt").write_text("x: the length, in metres\ny: whether it passed\n")
    rows = pd.concat(pd.read_csv(f"d/{name}.csv").assign(site=name) for name in sizes)
    data, settings = ("d", {}) if source == "folder" else (rows, {"partition": "column:site"})
    sites = train(data, graph=graph, steps=1, **settings).summary["sites"]
    assert [(site["name"], site["rows"]) for site in sites] == [("oak", 4), ("ash", 2), ("Elm", 3)]
    with pytest.raises(ValueError, match="only the data has oak, and only the graph has fir"):
        train(data, graph=nx.path_graph(["fir", "ash", "elm"]), **settings)
    notes = train(data, graph=nx.path_graph("abc"), steps=1, **settings).notes
    assert any("paired in order" in note for note in notes)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data split", "--data split/train.csv --test split/test.csv"),
        ("split/train.csv", "--data split/train.csv"),
        ("--data split/train.csv --test split/test.csv --holdout 0.2", "keep one"),
        ("--data split/train.csv --holdout 0.001", "takes none"),
        ("--data split/train.csv --numeric smoker", "holds no numbers"),
        ("--data split/train.csv --numeric age --categorical age", "drop one"),
        ("--model ridge --task classification", "does no classification"),
        ("--model median --holdout 0.2", "leave out --holdout"),
        ("nested.toml", "too deeply"),
        ("windows.toml", "backslash"),
    ],
)
def test_refusals_name_the_remedy(flags, message):
    Path("split").mkdir()
    for name in ("train", "test"):
        shutil.copy(PATIENTS, f"split/{name}.csv")
    Path("nested.toml").write_text("graph = " + "[" * 5000 + "]" * 5000)
    Path("windows.toml").write_text(r'data = "C:\Users\table.csv"')
    assert message in refusal("run", *flags.split())


def test_a_config_finds_the_files_beside_it():
    Path("d").mkdir()
    shutil.copy(PATIENTS, "d/t.csv")
    Path("d/run.toml").write_text('data = "t.csv"\nsteps = 1')
    assert result_of("run", "d/run.toml")["rows"] == 240


def test_the_help_shows_whole_names_in_a_narrow_terminal(monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    shown = invoke("run", "--help").stdout
    assert "--no-largest-component" in shown and "…" not in shown and "torus" in shown


def test_a_lack_of_memory_is_one_line(monkeypatch):
    def allocate(*_, **__):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8 bytes")

    monkeypatch.setattr("torchdec.run.job.build_problem", allocate)
    assert "more memory" in refusal("run")

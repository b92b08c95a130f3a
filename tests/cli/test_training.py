import csv
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdec as td
from tests.commands import assert_same_result, invoke, refusal, result_of
from tests.ranks import ROOT
from torchdec.optim.table import METHODS
from torchdec.run.config import Config

pytestmark = pytest.mark.usefixtures("in_empty_folder")

PIXELS, DIGITS = load_digits(return_X_y=True)
FEATURES = np.c_[PIXELS / 16, np.ones(len(PIXELS))]


def test_the_demo_reaches_scikit_learns_loss_and_leaves_its_results():
    done = invoke("run")
    assert done.exit_code == 0 and "converged to 1e-06" in done.stdout
    (folder,) = Path("runs").iterdir()
    result = json.loads((folder / "result.json").read_text())
    reference = LogisticRegression(C=1e3 / 1797, fit_intercept=False, solver="newton-cg", tol=1e-10)
    reference.fit(FEATURES, DIGITS)
    loss = log_loss(DIGITS, reference.predict_proba(FEATURES)) + 5e-4 * np.square(reference.coef_).sum()
    assert result["loss"] == pytest.approx(loss, abs=1e-9)
    assert result["accuracy"] == pytest.approx(reference.score(FEATURES, DIGITS))
    assert (result["rows"], result["features"], result["nodes"], result["converged"]) == (1797, 64, 16, True)
    assert result["method"] == "LBFGS" and "second moments" in " ".join(done.stdout.split())
    assert result["rounds"] == 16 * result["steps"] <= 850
    numbers = result["steps"] * 651 + 6 * 65 * 66 // 2  # a loss and a gradient each, and six triangles
    assert result["bytes_sent"] == 2 * 15 * 8 * numbers <= 15e6

    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    curves = EventAccumulator(str(folder / "tensorboard")).Reload()
    assert {"loss", "consensus_error", "rounds", "bytes_sent"} <= set(curves.Tags()["scalars"])
    assert curves.Scalars("loss")[-1].value == pytest.approx(loss)
    stored = tomllib.loads((folder / "config.toml").read_text())
    assert stored.keys() >= {key for key, value in Config() if value is not None}
    assert_same_result(result_of("run", folder / "config.toml"), result)


@pytest.mark.parametrize("partition", ["iid", "dirichlet", "quantity"])
def test_every_row_counts_once_whatever_the_shards(partition):
    x = np.linalg.solve(FEATURES.T @ FEATURES / 1797 + np.diag([0.1] * 64 + [0]), FEATURES.T @ DIGITS / 1797)
    loss = np.square(FEATURES @ x - DIGITS).mean() / 2 + 0.05 * x[:-1] @ x[:-1]  # the intercept is free
    result = result_of("run", "--model", "ridge", "--l2", 0.1, "--partition", partition, "--tol", 1e-8)
    assert result["loss"] == pytest.approx(loss, abs=1e-11)


@pytest.mark.parametrize("row", METHODS, ids=lambda row: row.name)
def test_every_method_makes_progress_with_nothing_to_tune(row, monkeypatch):
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *arguments: None)
    model = {"saddle": "bilinear", "nonsmooth": "lad"}.get(row.family, "ridge")
    steps = 1000 if row.oracle == "values" else 100  # their first stage alone takes more than 100
    flags = (
        "--model",
        model,
        "--l2",
        0.5,
        "--nodes",
        4,
        "--partition",
        "iid",
        "--steps",
        steps,
        "--out",
        "out",
    )
    flags += ("--no-intercept",) * (model == "lad")  # which starts at the median, within 10% of the best
    assert result_of("run", "--method", row.name.lower(), *flags)["method"] == row.name
    first, *_, last = csv.DictReader(Path("out/history.csv").read_text().splitlines())
    measure = "residual" if "residual" in first else "loss"
    assert float(last[measure]) < 0.9 * float(first[measure])


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.name)
def test_every_config_runs(config, monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    assert f"configs/{config.name}" in config.read_text().splitlines()[0]  # its launch line
    assert 1 <= result_of("run", config, "--steps", 3, "--out", tmp_path)["steps"] <= 3


def test_flags_override_the_config_and_budgets_hold():
    Path("run.toml").write_text('method = "OPAPC"\nnodes = 5\nSteps = 7\n[options]\nconsensus_rounds = 3\n')
    result = result_of("run", "run.toml", "--nodes", 6)
    assert (result["nodes"], result["steps"], result["rounds"], result["converged"]) == (6, 7, 21, False)
    assert result_of("run", "--rounds", 33)["rounds"] == 33
    assert result_of("run", "--rounds", 111)["rounds"] == 96  # whole sums of 16
    assert result_of("run", "--model", "ridge", "--l2", 100, "--tol", 0, "--steps", 900)["steps"] == 900


def test_compare_counts_each_method_as_run_does():
    tables = "--data", ROOT / "data/patients.csv", "--test", ROOT / "data/patients-new.csv"
    flags = *tables, "--l2", 0.1, "--nodes", 6
    results = result_of("compare", "--methods", "mudag,NIDS", "--out", "out", *flags)["results"]
    for result in results:
        alone = result_of("run", "--method", result["method"], *flags)
        assert result["converged"]
        assert_same_result(result, alone)
    assert sorted(path.name for path in Path("out/tensorboard").iterdir()) == ["Mudag", "NIDS"]
    assert Path("out/convergence.png").exists()


def test_divergence_stops_the_run_and_names_the_cause():
    message = refusal("run", "--model", "ridge", "--method", "extra", "--lr", 5, status=1)
    assert "EXTRA diverged by step 20" in message and "--lr 5 is probably too large" in message
    done = invoke("compare", "--model", "ridge", "--methods", "extra,apapc", "--lr", 5, "--json")
    diverged, fine = json.loads(done.stdout)["results"]
    assert done.exit_code == 1 and "diverged" in diverged and fine["converged"]


def test_results_are_replaced_only_on_request():
    first = result_of("run", "--steps", 2, "--out", "out")
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in refusal("run", "--out", "out")
    assert "unknown method" in refusal("run", "--out", "out", "--overwrite", "--method", "none")
    assert json.loads(Path("out/result.json").read_text()) == first
    assert result_of("run", "--steps", 3, "--out", "out", "--overwrite")["steps"] == 3
    assert Path("out/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--graph split.txt", "2 components"),
        ("--nodes 2000", "more nodes (2000) than rows (1797)"),
        ("--data absent.csv", "absent.csv"),
        ("--data nan.libsvm --nodes 2", "NaN"),
        ("--graph absent.gml", "absent.gml does not exist"),
        ("absent.toml", "absent.toml does not exist"),
        ("typo.toml", "unknown key 'methd' in typo.toml: did you mean 'method'?"),
        ("wrong.toml", "nodes in wrong.toml is 'many'"),
        ("later.toml", "upgrade torchdec"),
        ("--l2 -1", "--l2 is -1.0"),
        ("--tol nan", "finite"),
        ("--method extar", "did you mean 'EXTRA'?"),
        ("--method extra --graph directed-ring", "EXTRA needs a fixed undirected graph"),
        ("--method apapc --lr 0.1", "leave out --lr"),
        ("--method nids --optimizer adam", "--optimizer"),
        ("--method apapc --option cautius=true", "did you mean 'cautious'?"),
        ("--partition lable", "did you mean 'label'?"),
        ("--device tpu", "--device cpu"),
        ("--model game --data nan.libsvm", "makes its own data"),
        ("--resume", "--resume needs the --out"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(arguments, message):
    files = {
        "split.txt": "0 1\n2 3\n",
        "nan.libsvm": "0 1:1\n1 1:nan\n",
        "typo.toml": 'methd = "NIDS"',
        "wrong.toml": 'nodes = "many"',
        "later.toml": "version = 3",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    assert message in refusal("run", *arguments.split())
    assert not Path("runs").exists()


def test_graph_and_methods():
    report = result_of("graph", "ring", "--nodes", 20, "--picture", "ring.png")
    assert (report["nodes"], report["edges"], report["diameter"]) == (20, 20, 10)
    assert (report["chi"], report["gap"]) == pytest.approx((40.8635, 0.032629), rel=1e-5)
    assert "ring.png exists" in refusal("graph", "ring", "--picture", "ring.png")
    assert result_of("graph", "directed-ring")["chi"] is None
    listing = invoke("methods").stdout
    assert all(row.name in listing for row in METHODS)


def test_names_from_a_file_stay_text():
    Path("odd.txt").write_text("[bold]a $\\frac$\n$\\frac$ \x1b[2Jc\n")
    shown = invoke("graph", "odd.txt", "--picture", "odd.png").stdout
    assert "[bold]a" in shown and "\\x1b[2Jc" in shown and "\x1b" not in shown


def test_help_imports_neither_torch_nor_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "torchdec", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"torch", "numpy"}


def test_monitor_averages_over_nodes_and_adds_no_rounds():
    net = td.Network("ring", 4)
    x = net.replicate(torch.zeros(1))
    x.data[:, 0] = torch.tensor([1.0, 2, 2, 3])
    with td.Monitor("logs", net) as monitor:
        logged = monitor.log(5, loss=torch.arange(4.0), lr=0.1, params=[x])
    assert logged == {"loss": 1.5, "lr": 0.1, "consensus_error": 0.5, "rounds": 0, "bytes_sent": 0}
    (event,) = EventAccumulator("logs").Reload().Scalars("loss")
    assert (event.step, event.value) == (5, 1.5)

import functools

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from tests.commands import refusal, result_of
from torchdec.problems.linear import Linear

pytestmark = pytest.mark.usefixtures("in_empty_folder")

L2 = 1.0
UNEQUAL = "--nodes", 6, "--partition", "dirichlet", "--l2", L2


@functools.cache
def least_loss():
    pixels, labels = load_digits(return_X_y=True)
    rows = np.c_[pixels / 16, np.ones(len(pixels))]
    fit = LogisticRegression(C=1 / (L2 * len(rows)), fit_intercept=False, tol=1e-12).fit(rows, labels)
    return log_loss(labels, fit.predict_proba(rows)) + L2 / 2 * np.sum(fit.coef_**2)


@pytest.mark.parametrize(
    "method",
    [
        "FedAvg --option local_steps=1",
        "Scaffold --option clients=3 --option local_steps=4",
        "AccVREXTRA",
        "SONATA",
        "AccSONATA --drop 0.2",
        "SPAG",
    ],
)
def test_unequal_shards_reach_scikit_learns_loss(method):
    result = result_of("run", *UNEQUAL, "--method", *method.split())
    assert result["converged"] and result["loss"] == pytest.approx(least_loss(), rel=1e-10)


@pytest.mark.parametrize("density", [1, 0.1])
def test_adfs_solves_softmax_on_unequal_shards(density):
    generator = np.random.default_rng(0)
    rows = generator.standard_normal((30, 20)) * (generator.random((30, 20)) < density)
    np.savetxt("table.csv", np.c_[rows, np.arange(30) % 3], delimiter=",")
    flags = (
        "run",
        "--data",
        "table.csv",
        "--scale",
        "none",
        "--nodes",
        4,
        "--partition",
        "quantity",
        "--l2",
        L2,
    )
    adfs, nids = (result_of(*flags, "--method", method) for method in ("ADFS", "NIDS"))
    assert adfs["converged"] and adfs["loss"] == pytest.approx(nids["loss"], rel=1e-10)
    assert adfs["samples"] == adfs["oracle_calls"] == adfs["steps"]


def test_calls_and_rows_are_counted():
    flags = "run", "--nodes", 3, "--steps", 10, "--model", "ridge"
    sonata = result_of(*flags, "--method", "SONATA", "--option", "local_steps=4")
    assert (sonata["oracle_calls"], sonata["samples"]) == (41, 41 * 599)
    spag = result_of(*flags, "--method", "SPAG")
    assert spag["oracle_calls"] == spag["rounds"] == 10
    batches = result_of(*flags, "--method", "AccVREXTRA", "--batch-size", 100)
    assert batches["samples"] == 20 * 100 + (batches["oracle_calls"] - 20) * 599


@pytest.mark.parametrize("method", ["FedAvg", "Scaffold"])
@pytest.mark.parametrize("batch", [(), ("--batch-size", 4)])
def test_only_sampled_clients_compute_and_send(method, batch, monkeypatch):
    asked, gradient = [], Linear.gradient
    monkeypatch.setattr(Linear, "gradient", lambda *given: asked.append(len(given[1])) or gradient(*given))
    result = result_of(
        "run", "--method", method, "--nodes", 40, "--rounds", 4, "--option", "clients=0.1", *batch
    )
    assert asked == [4] * 40 and result["oracle_calls"] == 4
    assert result["bytes_sent"] == 4 * 4 * 650 * 8 * {"FedAvg": 2, "Scaffold": 4}[method]


def test_scaffold_converges_on_skewed_data_where_fedavg_and_gossip_stall():
    flags = "--nodes", 10, "--l2", L2, "--rounds", 40
    results = result_of("compare", "--methods", "FedAvg,Scaffold,Gossip,Choco", *flags)["results"]
    assert [result["converged"] for result in results] == [False, True, False, False]
    assert results[3]["bytes_sent"] < results[2]["bytes_sent"] / 15


@pytest.mark.parametrize("method", ["FedAvg --optimizer adam --option compressor=sign", "Scaffold"])
def test_a_run_resumes_in_the_middle_of_a_round(method):
    flags = "run", *UNEQUAL, "--method", *method.split(), "--batch-size", 8, "--option", "clients=2"
    result_of(*flags, "--steps", 13, "--out", "broken")
    resumed = result_of(*flags, "--steps", 30, "--out", "broken", "--resume")
    assert resumed | {"seconds": 0} == result_of(*flags, "--steps", 30) | {"seconds": 0}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("FedAvg --graph ring", "server"),
        ("FedAvg --drop 0.1", "server"),
        ("FedAvg --option clients=17", "clients"),
        ("FedAvg --option rows=3", "rows"),
        ("FedAvg --oracle two-point", "--oracle"),
        ("Scaffold --model svm", "smooth"),
        ("Scaffold --optimizer adam", "--optimizer"),
        ("Choco --option compressor=top-k", "top-k:"),
        ("Choco --model lasso", "l1"),
        ("ADFS --model mlp", "mlp"),
        ("ADFS --batch-size 4", "--batch-size"),
        ("SONATA --lr 0.1", "--lr"),
        ("AccVREXTRA --batch-policy linear", "--batch-policy"),
    ],
)
def test_what_would_be_ignored_is_refused(flags, message):
    assert message in refusal("run", "--method", *flags.split())

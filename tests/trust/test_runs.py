"""Privacy and liars from `torchdec run` and `td.train`."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchdec as td
from tests.commands import invoke, refusal
from tests.remedies.advice import table
from tests.trust.rigs import recorded, repeatable
from torchdec.data.shards import Batch, Shards
from torchdec.run.config import Config, load_config
from torchdec.run.job import Trial
from torchdec.run.setting import Given, prepare
from torchdec.trust.accountant import Releases, epsilon_of

X = np.random.default_rng(0).normal(size=(400, 4))
Y = (X.sum(1) > 0).astype(int)
RECORDS = {"privacy": "records", "clip": 1.0, "noise": 2.0}
CLIENTS = RECORDS | {"privacy": "clients"}


def train(**settings):
    return td.train(X, Y, **{"nodes": 8, "partition": "iid", "steps": 20, "progress": False} | settings)


def trial(features=X, **settings):
    config = Config(**{"nodes": 4, "partition": "quantity", "alpha": 20.0, "scale": "none"} | settings)
    return Trial(config, prepare(config, Given(features, Y)))


@pytest.mark.parametrize("kind", ["Logistic", "sparse", "Ridge", "MLP", "CNN"])
def test_a_problem_clips_each_rows_own_gradient(kind):
    features = X * (np.abs(X) > 1.7) if kind == "sparse" else X
    shards = Shards(
        sparse.csr_array(features) if kind == "sparse" else X, Y + (X[:, 0] > 1), td.Network("ring", 2)
    )
    problem = getattr(td.problems, kind.replace("sparse", "Logistic"))(
        shards, l2=0.0, **{"image_shape": (1, 2, 2)} if kind == "CNN" else {}
    )
    x, rows = problem.x.detach() + 0.01, torch.tensor([range(8), range(300, 308)])
    weights = (rows % 4 > 0).double()
    each = torch.stack([problem.gradient(x, Batch(rows[:, [j]], weights[:, [j]])) for j in range(8)])
    assert each.norm(dim=2).max() > 0.8
    expected = (each * (0.8 / each.norm(dim=2, keepdim=True)).clamp(max=1)).sum(0)
    assert_close(problem.clipped_sums(x, Batch(rows, weights), 0.8), expected)


@pytest.mark.parametrize("graph", ["ring", "server"])
def test_a_runs_private_gradient_is_the_usual_one_with_the_stated_noise(graph):
    def gradient(**settings):
        plan = trial(np.tile(X, 200) / 30, graph=graph, optimizer="sgd", **settings).plan
        plan.oracle._query(plan.method)
        return plan.problem.x.grad, plan.problem.shards

    usual, shards = gradient()
    with repeatable():
        private, _ = gradient(privacy="records", clip=5.0, noise=0.1)
    rows = shards.local_sizes.double() if graph == "server" else torch.full((4,), 100.0).double()
    assert_close((private - usual).std(1), 0.5 / rows, rtol=0.08, atol=0)


@pytest.mark.parametrize(
    "settings", [RECORDS, RECORDS | {"options": {"track": True}}, CLIENTS | {"graph": "server"}], ids=str
)
def test_the_step_size_does_not_tell_of_the_data(settings):
    first, second = (trial(scale * X, **settings).plan for scale in (1, 50))
    assert first.method.defaults["lr"] == second.method.defaults["lr"] and first.config.tol == 0


@pytest.mark.parametrize(
    ("settings", "method", "releases"),
    [
        (RECORDS | {"batch_size": 10}, "Gossip", (0.2, 2.0, 20)),
        (RECORDS | {"model": "mlp", "lr": 0.5, "batch_size": 10, "tolerate": 1}, "FedAvg", (0.2, 2.0, 20)),
        (CLIENTS | {"nodes": 200, "options": {"clients": 0.5}}, "FedAvg", (0.5, 2.0, 2)),
    ],
    ids=str,
)
def test_a_private_run_learns_and_states_its_guarantee(settings, method, releases):
    with repeatable():
        result = train(**settings)
    privacy = result.summary["privacy"]
    assert (result.summary["method"], privacy["delta"]) == (method, 1e-5) and result.summary["accuracy"] > 0.8
    assert privacy["epsilon"] == epsilon_of([Releases(*releases)], 1e-5)
    assert "ε = " in result.notes[-2] and "δ = 1e-05" in result.notes[-2]
    assert all(word in result.notes[-1] for word in ("preprocessing statistics", "logged losses", "buffers"))


@pytest.mark.parametrize("unit", ["records", "clients"])
def test_the_command_meets_a_target_and_a_resumed_run_keeps_count(unit, in_empty_folder, monkeypatch):
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)
    command = f"run --nodes 4 --privacy {unit} --clip 1 --privacy-epsilon 2 --out out".split()
    shown = " ".join(invoke(*command, "--rounds", 4).output.split())
    assert "ε = 1.99" in shown and "ε does not cover preprocessing statistics" in shown
    assert "would miss" in refusal(*command, "--rounds", 5, "--resume")
    settings = RECORDS | {"privacy": unit, "out": "own"}
    train(**settings, steps=15)
    resumed, unbroken = train(**settings, resume=True), train(**settings | {"out": None})
    assert resumed.summary["privacy"] == unbroken.summary["privacy"]
    assert "resumed from step 15: ε leaves out any later steps that a crash has lost" in resumed.notes


@pytest.mark.parametrize("holdout", [None, 0.25])
@pytest.mark.parametrize("folder", [False, True])
def test_one_rows_target_moves_no_other_row(folder, holdout, tmp_path):
    def dealt(targets):
        rows = np.c_[X, targets]
        for node, part in enumerate(np.split(rows, 4) if folder else [rows]):
            np.savetxt(tmp_path / f"{node}.csv", part, delimiter=",", header="a,b,c,d,y", comments="")
        data = str(tmp_path if folder else tmp_path / "0.csv")
        return prepare(Config(data=data, scale="none", holdout=holdout, **RECORDS)).data.shards.features

    assert np.array_equal(dealt(Y), dealt(np.r_[1 - Y[0], Y[1:]]))


def test_a_stored_config_deals_as_its_run_did_and_a_partition_by_target_is_named(
    in_empty_folder, monkeypatch
):
    monkeypatch.setattr("torchdec.run.plots.convergence", lambda *_: None)
    blind = train(**RECORDS, partition=None, steps=1, out="out").summary["privacy"]["not_covered"]
    assert load_config(Path("out/config.toml")).partition == "iid"
    by_label = train(**RECORDS, partition="label", steps=1).summary["privacy"]["not_covered"]
    assert by_label == [*blind, "the dealing of rows by their targets"]


def test_the_least_noise_still_gives_a_statement():
    result = train(**RECORDS | {"noise": 0.1, "privacy_delta": 1e-12})
    assert 1000 < result.summary["privacy"]["epsilon"] < 2000 and "ε = 1" in result.notes[-2]


@pytest.mark.parametrize("graph", ["server", "exponential"])
def test_a_run_survives_liars_only_with_a_defence(graph):
    settings = {"graph": graph, "liars": (0,), "attack": "nan"}
    with recorded():
        defended = train(**settings, tolerate=1)
        assert defended.summary["accuracy"] > 0.9 and "the attack nan comes from node 0" in defended.notes
        assert any("against up to 1 liar" in note for note in defended.notes)
        with pytest.raises(FloatingPointError, match="defend it with tolerate=1"):
            train(**settings)
        compared = td.compare(
            X, Y, methods="FedAvg Gossip", steps=20, progress=False, **settings | {"graph": "ring"}
        )
    assert all("liars" in result.summary["diverged"] for result in compared.values())


def test_the_command_takes_liars_between_commas(in_empty_folder):
    assert "liars lists nodes from 0 to 15" in refusal("run", "--liars", "0,16", "--attack", "flip")
    assert "--liars is 'x'" in refusal("run", "--liars", "0,x", "--attack", "flip")


@table(
    ("whom to protect", {"clip": 1.0, "noise": 2.0}, RECORDS, CLIENTS),
    ("needs `clip`", {"privacy": "records", "noise": 2.0}, {"clip": 1.0}),
    ("`privacy_epsilon`", RECORDS | {"epsilon": 2.0}, {"epsilon": None}),
    ("leave out `tol`", RECORDS | {"tol": 0.1}, {"tol": None}),
    ("leave out `oracle`", RECORDS | {"oracle": "two-point"}, {"oracle": None}),
    ("and `batch_policy`", CLIENTS | {"batch_policy": "geometric"}, {"batch_policy": None}),
    ("`privacy_delta` is 1e-30", RECORDS | {"privacy_delta": 1e-30}, {"privacy_delta": 1e-12}),
    ("leave it out, or use", CLIENTS | {"tolerate": 1}, {"tolerate": None}, {"privacy": "records"}),
    ("use Gossip", RECORDS | {"method": "NIDS"}, {"method": "Gossip"}),
    ("use FedAvg", CLIENTS | {"method": "Scaffold"}, {"method": "FedAvg"}),
    ("use FedAvg", {"method": "ProxSkip", "graph": "server", "tolerate": 1}, {"method": "FedAvg"}),
    ("`graph` server", CLIENTS | {"graph": "ring"}, {"graph": "server"}),
    ("`graph` server", {"graph": "exponential", "tolerate": 1, "aggregate": "median"}, {"graph": "server"}),
    ("no `l1`", RECORDS | {"l1": 0.1}, {"l1": None}),
    ("give `noise`", {"method": "FedAvg", "options": {"noise": 2.0}}, CLIENTS | {"options": None}),
)
def test_what_would_void_a_run_is_refused(**settings):
    return train(**settings, steps=2).summary["steps"], 2


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_auto_does_not_track_among_liars(model):
    result = train(graph="exponential", partition="label", model=model, tolerate=1, steps=2)
    assert result.summary["method"] == "Gossip"

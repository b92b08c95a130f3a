"""The advice of the loader, the evaluation, the checkpoints and the other commands."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

import torchdec as td
from tests.commands import refusal, result_of
from tests.remedies.advice import remedy, table
from tests.test_remedies import loader, ring, solved
from torchdec.run import barycenter_files, plots

X = np.arange(12.0)[:, None]
CLASSES = np.arange(12) // 6
QUICK = {"nodes": 2, "steps": 2, "progress": False}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module, picture in ((plots, "convergence"), (plots, "comparison"), (barycenter_files, "_draw")):
        monkeypatch.setattr(module, picture, lambda *_: None)  # drawing would take most of the time


@remedy("leave out partition=")
def test_own_datasets(mended):
    own = [TensorDataset(torch.full((2,), node)) for node in range(2)]
    return loader(own, **({} if mended else {"partition": "label"})).draw()[0], torch.tensor([[0, 0], [1, 1]])


@remedy("pass a collate_fn that pads them, with stack=True")
def test_ragged_items(mended):
    options = {"collate_fn": lambda items: nn.utils.rnn.pad_sequence(items, True), "stack": True}
    batch = loader(
        [torch.ones(2), torch.ones(1)], 1, partition=[[0], [1]], **(options if mended else {})
    ).draw()
    return batch, torch.tensor([[[1, 1]], [[1, 0]]])


@remedy('pass reduction="none" to a loss')
def test_reduced_metric(mended):
    rows = loader(TensorDataset(torch.arange(4.0), torch.zeros(4)))
    reduction = "none" if mended else "mean"
    return td.evaluate(nn.Identity(), rows, lambda x, y: F.l1_loss(x, y, reduction=reduction)).mean, 1.5


@remedy("give both the same network")
def test_model_of_another_network(mended):
    rows = loader(TensorDataset(torch.arange(4.0), torch.zeros(4)))
    model = td.Replicas(nn.Identity(), rows.net if mended else td.Network("ring", 3))
    return td.evaluate(model, rows, lambda x, _: x).mean, 1.5


@remedy("save the torchdec optimizer that wraps it")
def test_inner_optimizer(mended):
    net, x = ring()
    opt = td.optim.Gossip(inner := torch.optim.SGD([x], 0.1), net)
    td.save("saved", net, optimizer=opt if mended else inner)
    inner.param_groups[0]["lr"] = 0.0
    td.load("saved", net, optimizer=opt)
    return solved(opt, x)


@remedy("pass its state_dict() instead")
def test_plain_module(mended):
    net, module = ring()[0], nn.Linear(1, 1)
    td.save("saved", net, teacher=module.state_dict() if mended else module)
    return dict(td.load("saved", net)["teacher"]), dict(module.state_dict())


@remedy("read it from what load() returns")
def test_plain_value(mended):
    td.save("saved", net := ring()[0], epoch=3)
    return td.load("saved", net, **({} if mended else {"epoch": 0}))["epoch"], 3


@remedy("pass target.loc[data.index]", "target.to_numpy()")
def test_shuffled_target(mended):
    data, target = pd.DataFrame({"x": X[:, 0]}), pd.Series(CLASSES)[::-1]
    given = [target, target.loc[data.index], target.to_numpy()][mended]
    model = td.train(data, given, **QUICK | {"steps": 40}).model
    return int(model.predict(data)[-1]), int(mended == 1)


@remedy("use predict", "train logistic")
def test_probabilities(mended):
    model = td.train(X, CLASSES, model="logistic" if mended == 2 else "svm", **QUICK).model
    return len(model.predict(X) if mended == 1 else model.predict_proba(X)), len(X)


@table(
    ("needs a folder: add", {"checkpoint_every": 1}, {"out": "out"}),
    ("give a value for each row as the second argument", {"target": None}, {"target": CLASSES}),
    ("use fewer nodes", {"holdout": 0.2, "nodes": 12}, {"nodes": 2}),
)
def test_train(target=CLASSES, **settings):
    return td.train(X, target, **QUICK | settings).summary["steps"], 2


@table(
    ("list them all there", {"method": "EXTRA"}, {"method": None, "methods": ["NIDS", "EXTRA"]}),
    ("compare keeps no checkpoints: leave out", {"checkpoint_every": 1}, {"checkpoint_every": None}),
)
def test_compare(methods=("NIDS",), **settings):
    results = td.compare(X, CLASSES, methods=methods, **QUICK, **settings)
    return [results[name].summary["steps"] for name in methods], [2] * len(methods)


@pytest.mark.parametrize(
    ("advice", "wrong", "right"),
    [
        ("is none: leave it out", "rows.npy --invert", "rows.npy"),
        ("not images: leave them out", "a.png a.png --in-columns", "a.png a.png"),
        ("needs a height and a width", "a.png a.png --shape 4", "a.png a.png --shape 2x2"),
        ("resize images with --shape", "a.png b.png", "a.png b.png --shape 2x2"),
        ("change --shape", "rows.npy --shape 3x3", "rows.npy --shape 2x2"),
        ("leave out --in-columns", "cube.npy --in-columns", "cube.npy"),
        ("write numbers between commas", "rows.npy --weights 1:2", "rows.npy --weights 1,2"),
        ("use fewer nodes", "rows.npy --graph ring --nodes 3", "rows.npy --graph ring --nodes 2"),
    ],
)
def test_barycenter(advice, wrong, right):
    np.save("rows.npy", np.ones((2, 4))), np.save("cube.npy", np.ones((2, 2, 2)))
    Image.new("L", (2, 2), 9).save("a.png"), Image.new("L", (3, 3), 9).save("b.png")
    assert advice in refusal("barycenter", *wrong.split())
    assert result_of("barycenter", *right.split())["converged"]


def test_predict_without_probabilities():
    Path("rows.csv").write_text("x,y\n" + "".join(f"{x},{x // 6}\n" for x in range(12)))
    td.train("rows.csv", model="svm", out="out", **QUICK)
    command = ("predict", "out", "rows.csv", "--out", "predicted.csv")
    assert "leave out --probabilities" in refusal(*command, "--probabilities")
    result_of(*command)
    assert len(pd.read_csv("predicted.csv")) == 12

"""The advice about checkpoints, states and models that are damaged or do not fit."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdec as td
from tests.commands import refusal, result_of
from tests.remedies.advice import remedy
from tests.test_remedies import loader, ring, solved
from torchdec.run import plots

RUN = "run --data rows.csv --nodes 2 --method NIDS --steps 4 --tol 0 --checkpoint-every 2 --out out"


@pytest.fixture(autouse=True)
def folder(in_empty_folder, monkeypatch):
    monkeypatch.setattr(plots, "convergence", lambda *_: None)  # drawing would take most of the time
    Path("rows.csv").write_text("a,y\n" + "".join(f"{i % 5},{i % 2}\n" for i in range(12)))


def damage(pattern):
    for path in Path().glob(pattern):
        path.write_bytes(path.read_bytes()[:40])


@pytest.mark.parametrize("file", ["manifest.json", "nodes-*.pt"])
def test_an_earlier_checkpoint(file):
    net = ring()[0]
    td.save("early", net, epoch=1), td.save("late", net, epoch=2)
    damage(f"late/{file}")
    with pytest.raises(ValueError, match="use an earlier checkpoint"):
        td.load("late", net)
    assert td.load("early", net) == {"epoch": 1}


@remedy("copy it here")
def test_a_file_on_another_disk(mended):
    td.save("saved", net := ring()[0], epoch=1)
    file = next(Path("saved").glob("nodes-*"))
    elsewhere = file.rename(file.name)
    if mended:
        shutil.copy(elsewhere, "saved")
    return td.load("saved", net)["epoch"], 1


@remedy("another graph, or with other weights: use the same")
def test_another_graph(mended):
    td.save("saved", ring()[0], epoch=1)
    return td.load("saved", ring("ring" if mended else "star")[0])["epoch"], 1


@remedy("plain data: convert the")
def test_an_array_in_a_checkpoint(mended):
    td.save("saved", net := ring()[0], scores=np.ones(2).tolist() if mended else np.ones(2))
    return td.load("saved", net)["scores"], [1.0, 1.0]


@remedy("use the same dataset, number of nodes, partition, seed and shuffle")
def test_another_loader(mended):
    old, new = (loader(list(range(8)), partition="iid", seed=seed) for seed in (1, 1 if mended else 2))
    old.draw(), new.load_state_dict(old.state_dict())
    return new.draw(), old.draw()


@remedy("parameter groups, not 2: pass the same")
def test_other_groups(mended):
    def built(split):
        (net, x), y = ring(), ring()[1]
        groups = [{"params": [x]}, {"params": [y]}] if split else [{"params": [x, y]}]
        return td.optim.NIDS(groups, net, lr=1), x

    opt, x = built(split=not mended)
    opt.load_state_dict(built(split=False)[0].state_dict())
    return solved(opt, x, 40)


@pytest.mark.parametrize(
    ("advice", "harm", "wrong", "fixes"),
    [
        (
            "start again with --overwrite",
            lambda: damage("out/checkpoints/*/nodes-*"),
            "--resume",
            ["--overwrite"],
        ),
        (
            "replace them with --overwrite",
            lambda: shutil.rmtree("out/checkpoints"),
            "--resume",
            ["--overwrite"],
        ),
        (
            "another --out, go on with --resume, or replace",
            None,
            "",
            ["--out other", "--resume", "--overwrite"],
        ),
        ("else use another --out", None, "--resume --l2 0.5", ["--resume --l2 0.5 --out other", "--resume"]),
        ("name a folder", None, "--out rows.csv", ["--out other"]),
    ],
    ids=["damaged", "no checkpoint", "taken", "changed", "a file"],
)
def test_a_folder_of_results(advice, harm, wrong, fixes):
    result_of(*RUN.split())
    if harm:
        harm()
    assert advice in refusal(*f"{RUN} {wrong}".split())
    for fix in fixes:
        assert result_of(*f"{RUN} {fix} --steps 6".split())["steps"] == 6


def test_a_method_that_planned_its_rounds():
    run = [*RUN.split(), "--model", "svm", "--method", "CommunicationSliding"]
    del run[run.index("--tol") : run.index("--tol") + 2]
    result_of(*run, "--rounds", 5)
    assert "keep --rounds, or use another --out" in refusal(*run, "--resume", "--rounds", 6)
    for fix in (("--rounds", 5), ("--rounds", 6, "--out", "other")):
        assert result_of(*run, "--resume", "--steps", 6, *fix)["steps"] == 6


def test_a_model_that_is_missing_or_damaged():
    assert "name the --out folder of a finished run" in refusal("predict", "out", "rows.csv")
    result_of(*RUN.split())
    damage("out/model.pt")
    assert "train it again" in refusal("predict", "out", "rows.csv")
    result_of(*RUN.split(), "--overwrite")
    assert "accuracy" in result_of("predict", "out", "rows.csv")


def test_a_model_that_predicts_nothing():
    result_of("run", "--model", "game", "--nodes", 2, "--steps", 2, "--out", "out")
    assert 'read its "state_dict" with torch.load' in refusal("predict", "out", "rows.csv")
    strategies = torch.load("out/model.pt")["state_dict"].values()
    assert [float(strategy.sum()) for strategy in strategies] == pytest.approx([1, 1])

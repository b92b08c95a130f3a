import json
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import torchdec as td
from tests.commands import refusal, result_of
from tests.run.training import Script
from torchdec.run import checkpoint


@contextmanager
def full_disk():
    """Writes past 1000 bytes fail, as they do on a disk without room."""
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_resumed_script_equals_an_unbroken_one_dropout_included(tmp_path):
    Script(dropout=0.3).train(5).save(tmp_path, epoch=3)
    resumed = Script(dropout=0.3).load(tmp_path).train(7)
    torch.testing.assert_close(resumed.weights(), Script(dropout=0.3).train(12).weights(), rtol=0, atol=0)
    assert resumed.values == {"epoch": 3}
    (stored,) = tmp_path.glob("*.pt")
    by_node = torch.load(stored, weights_only=True)["parts"]["model"]["by_node"]
    assert {len(rows) for rows in by_node.values()} == {7}


def test_a_plain_model_and_a_scaler_are_restored(tmp_path):
    def parts(scale):
        return {"model": torch.nn.Linear(2, 2), "scaler": torch.amp.GradScaler("cpu", init_scale=scale)}

    net, saved, loaded = td.Network("ring"), parts(4.0), parts(8.0)
    td.save(tmp_path, net, **saved)
    td.load(tmp_path, net, **loaded)
    assert torch.equal(saved["model"].weight, loaded["model"].weight) and loaded["scaler"].get_scale() == 4


@pytest.mark.parametrize("failure", ["full disk", "killed before the manifest", "not plain data"])
def test_a_failed_save_leaves_the_one_before(tmp_path, failure, monkeypatch):
    script = Script().train(2).save(tmp_path, epoch=1).train(1)
    if failure == "full disk":
        with pytest.raises(OSError, match="free some space"), full_disk():
            script.save(tmp_path, epoch=2)
    elif failure == "not plain data":
        with pytest.raises(TypeError, match="PosixPath"):
            script.save(tmp_path, epoch=Path("2"))
    else:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(checkpoint.os, "replace", lambda *paths: exit())
            script.save(tmp_path, epoch=2)
    assert Script().load(tmp_path).values == {"epoch": 1}
    script.save(tmp_path, epoch=3)
    assert len(list(tmp_path.iterdir())) == 2


def test_what_does_not_fit_is_refused_before_anything_changes(tmp_path):
    net = td.Network("ring", 3)
    x, y = net.replicate(torch.ones(2)), net.replicate(torch.zeros(2))
    td.save(tmp_path, net, x=x, z=x)
    for other, parts, message in [
        (td.Network("ring", 4), {}, "3 nodes, but the network has 4"),
        (td.Network("path", 3), {}, "another graph"),
        (net, {"x": y, "w": y}, "no 'w', only x, z"),
        (net, {"x": y, "z": net.replicate(torch.ones(5))}, r"\(5,\) here, but \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            td.load(tmp_path, other, **parts)
    assert not y.any()
    with pytest.raises(FileNotFoundError, match="no complete checkpoint"):
        td.load(tmp_path / "absent", net)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "CHECKPOINT_VERSION", 2)
        td.save(tmp_path, td.Network("ring"))
    with pytest.raises(ValueError, match="upgrade torchdec"):
        td.load(tmp_path, td.Network("ring"))


def outcome(folder, *flags):
    result = result_of("run", "--nodes", 5, "--out", folder, *flags)
    del result["seconds"]
    return result, torch.load(folder / "model.pt", weights_only=True)["state_dict"]


@pytest.mark.parametrize(
    "flags",
    [
        "--method OPAPC",
        "--method GradientTracking --batch-size 8 --drop 0.3",
        "--model mlp --method Gossip --optimizer adam --option overlap=true",
        "--method MSDA",
        "--method FedAvg --batch-size 8",
        "--method Choco",
        "--method AccVREXTRA",
        "--method auto",
        "--model svm --oracle two-point --method Subgradient",
        "--model game",
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, flags):
    outcome(tmp_path / "broken", *flags.split(), "--steps", 7)
    resumed = outcome(tmp_path / "broken", *flags.split(), "--steps", 16, "--resume")
    unbroken = outcome(tmp_path / "unbroken", *flags.split(), "--steps", 16)
    assert resumed[0] == unbroken[0]
    torch.testing.assert_close(resumed[1], unbroken[1], rtol=0, atol=0)


@pytest.mark.parametrize("pattern", ["*.pt", "manifest.json"])
def test_a_damaged_newest_checkpoint_leaves_the_one_before_usable(tmp_path, pattern):
    first, _ = outcome(tmp_path, "--steps", 45, "--tol", 0, "--checkpoint-every", 15)
    assert sorted(p.name for p in (tmp_path / "checkpoints").iterdir()) == [
        "step-000000030",
        "step-000000045",
    ]
    flip_a_byte(next(tmp_path.glob(f"checkpoints/step-*45/{pattern}")))
    assert outcome(tmp_path, "--steps", 45, "--tol", 0, "--resume")[0] == first
    for path in tmp_path.glob(f"checkpoints/*/{pattern}"):
        flip_a_byte(path)
    assert "every checkpoint" in refusal("run", "--nodes", 5, "--out", tmp_path, "--resume")


def test_resuming_something_else_is_refused_naming_the_difference(tmp_path):
    table, out = tmp_path / "table.csv", tmp_path / "out"
    table.write_text("a,y\n" + "".join(f"{i},{i % 2}\n" for i in range(20)))
    base = ["run", "--data", table, "--nodes", 5, "--steps", 5, "--out", out, "--resume"]
    result_of(*base)  # with no checkpoint it starts afresh
    stored = (out / "config.toml").read_text(), json.loads((out / "result.json").read_text())
    assert "l2 = 0.001, but this run has 0.5" in refusal(*base, "--l2", 0.5)
    assert "method = 'LBFGS', but this run has 'NIDS'" in refusal(*base, "--method", "nids")
    assert "another graph" in refusal(*base, "--graph", "star")
    table.write_text(table.read_text().replace("19,1", "25,1"))
    assert "the data differ" in refusal(*base)
    assert stored == ((out / "config.toml").read_text(), json.loads((out / "result.json").read_text()))

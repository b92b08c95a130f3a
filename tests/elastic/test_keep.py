import os
import re
import signal

import pytest
import torch

from tests.elastic.jobs import Job, is_running
from tests.ranks import ROOT, torchrun
from tests.recipes.running import curves


def test_a_script_that_always_fails_stops_with_its_error(tmp_path):
    with Job(tmp_path, "failing", 1, where="loop") as job:
        assert job.statuses() == [1] and len(job.events(0, "try")) == 5
        assert "ZeroDivisionError: in the loop" in job.log and "stops after 5 tries" in job.log


def test_a_script_that_is_always_killed_stops_too(tmp_path):
    with Job(tmp_path, "failing", 1, keeper=["--tries", "2"], where="killed") as job:
        assert job.statuses() == [137] and len(job.events(0, "try")) == 8


def test_a_failure_after_the_loop_is_not_hidden_by_the_others_success(tmp_path):
    with Job(tmp_path, "failing", where="end") as job:
        assert job.statuses() == [3, 0, 0]


@pytest.mark.parametrize(
    ("where", "advice"), [("alone", "let every rank make this call"), ("synchronous", "elastic=True")]
)
def test_a_script_that_is_not_fit_for_the_keeper_fails_with_the_remedy(tmp_path, where, advice):
    with Job(tmp_path, "failing", keeper=["--tries", "1"], where=where) as job:
        assert job.statuses()[0] == 1 and advice in job.log


def test_ctrl_c_leaves_no_process_and_no_file(tmp_path):
    with Job(tmp_path, "stubborn") as job:
        job.steps(3)
        job.send(1, signal.SIGSTOP)
        started = [
            event[key] for r in range(3) for event in job.events(r, "child") for key in ("pid", "child")
        ]
        for keeper in job.keepers:
            os.killpg(keeper.pid, signal.SIGINT)  # as torchrun does
        assert job.statuses() == [130] * 3 and not any(map(is_running, started))
        assert all(job.events(rank, "cleaned") for rank in range(3))
        assert [path.name for path in tmp_path.glob("torchdec-*/*")] == ["secret"]


def test_a_script_ends_with_its_keeper(tmp_path):
    with Job(tmp_path, "quadratic", 2) as job:
        job.steps(1)
        job.remove(0)
        job.until(lambda: not is_running(job.pid(0)))


def test_the_recipe_under_torchrun_survives_a_kill(tmp_path):
    killer = tmp_path / "train.py"
    killer.write_text(KILLED_ONCE.format(recipe=str(ROOT / "recipes" / "elastic.py"), out=str(tmp_path)))
    done = torchrun(2, "-m", "torchdec.keep", killer, "--steps", 300, "--pause", 0.005, "--out", tmp_path)
    assert done.returncode == 0 and "rank 0 was ended by signal 9" in done.stderr, done.stderr
    assert float(re.search(r"test accuracy ([\d.]+)%", done.stdout)[1]) > 80
    assert torch.load(tmp_path / "model.pt")["0.weight"].shape == (128, 64)
    assert {"alive", "loss", "delay", "consensus_error"} <= set(curves(tmp_path / "rank-1"))


KILLED_ONCE = """
import os, pathlib, runpy
import torchdec as td
save, mark = td.save, pathlib.Path({out!r}, "killed")
def save_and_die(*args, **parts):
    save(*args, **parts)
    if os.environ["RANK"] == "0" and not mark.exists():
        mark.touch()
        os.kill(os.getpid(), 9)
td.save = save_and_die
runpy.run_path({recipe!r}, run_name="__main__")
"""

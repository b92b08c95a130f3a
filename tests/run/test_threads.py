"""The choice of threads, on an imagined machine of four cores."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchdec as td
from tests.commands import result_of
from torchdec.run import threads
from torchdec.run.loop import Training


@pytest.fixture
def machine(monkeypatch):
    """Every look at the clock finds a second gone, in which others kept `taken` cores busy."""
    state = SimpleNamespace(threads=4, taken=0.0, now=0.0, busy=0.0, seen=[])

    def clocks():
        state.now, state.busy = state.now + 1, state.busy + state.taken
        return state.now, state.busy

    def step(self, original=Training.step):
        state.seen.append(state.threads)
        original(self)

    for name in threads.VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(threads, "_clocks", clocks)
    monkeypatch.setattr(threads, "_cpus", lambda: {1000, 1001, 1002, 1003})
    monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=lambda: state.now + 1))
    monkeypatch.setattr(threads.psutil, "cpu_count", lambda logical: 4)
    monkeypatch.setattr(torch, "get_num_interop_threads", lambda: 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: state.threads)
    monkeypatch.setattr(torch, "set_num_threads", lambda number: setattr(state, "threads", number))
    monkeypatch.setattr(Training, "step", step)
    return state


def train(large, call=td.train, **settings):
    """Softmax on 4,000 rows of 60 features takes 2.4 million multiply-adds a step."""
    rows = np.random.default_rng(0).normal(size=(4000 if large else 100, 60))
    return call(rows, rows[:, :10].argmax(1), **{"nodes": 2, "steps": 1, "progress": False} | settings)


@pytest.mark.parametrize(
    ("large", "taken", "settings", "used"),
    [
        (False, 0, {}, 1),
        (True, 0.1, {}, 4),
        (True, 0, {"batch_size": 8}, 1),
        (True, 0.7, {}, 3),
        (True, 4, {}, 1),
    ],
)
def test_threads_follow_the_work_and_the_free_cores(machine, large, taken, settings, used):
    machine.taken = taken
    train(large, **settings)
    assert (machine.seen, machine.threads) == ([used], 4)


def test_a_comparison_and_the_commands_choose_too(machine, in_empty_folder):
    machine.taken = 3
    train(True, td.compare, methods="auto")
    result_of("run", "--steps", 1)
    assert (machine.seen, machine.threads) == ([1, 1], 4)


def test_load_that_comes_and_goes_is_followed(machine):
    with threads.Threads() as chosen:
        chosen.expect(1e9)
        for machine.taken in (0, 2, 0):
            chosen.adjust()
            assert machine.threads == 4 - machine.taken


@pytest.mark.parametrize(
    ("running", "ours", "used"),
    [
        ("1/90", "RS", 4),
        ("3/90", "RS", 2),
        ("3/90", "RRR", 4),
        ("9/90", "R", 1),
        ("0/0", "R", 1),
        ("", "R", 1),
    ],
)
def test_before_the_load_is_measured_the_running_threads_of_others_count(
    machine, monkeypatch, running, ours, used
):
    tasks = [SimpleNamespace(read_text=lambda state=state: f"7 (python) {state} 1") for state in ours]
    monkeypatch.setattr(threads, "WINDOW", 1e9)
    monkeypatch.setattr(threads.Path, "glob", lambda path, pattern: tasks)
    monkeypatch.setattr(threads.Path, "read_text", lambda path: f"0.1 0.1 0.1 {running}")
    with threads.Threads() as chosen:
        chosen.expect(1e9)
        assert machine.threads == used


@pytest.mark.parametrize("how", [*threads.VARIABLES, "torch"])
def test_the_users_number_stands(machine, monkeypatch, how):
    torch.set_num_threads(3) if how == "torch" else monkeypatch.setenv(how, "4")
    own = machine.threads
    train(False)
    assert (machine.seen, machine.threads) == ([own], own)


def test_the_callers_number_returns_after_an_error(machine):
    with pytest.raises(ValueError, match="unknown"):
        train(False, partition="nothing")
    with pytest.raises(FloatingPointError):
        train(False, model="ridge", method="EXTRA", lr=1e9, steps=20)
    assert machine.threads == 4


def test_the_real_clocks_run_forwards():
    (then, before), (now, after) = threads._clocks(), threads._clocks()
    assert now >= then and abs(after - before) <= len(threads._cpus()) * (now - then + 0.1)

"""Real processes on loopback that are killed, frozen or interrupted."""

import multiprocessing
import os
import re
import signal
import socket
import sys
import time

import pytest

from benchmarks.kills import survive
from tests.commands import assert_same_result, result_of
from torchdec.cli import app

TIMEOUT = 8
FLAGS = ["--nodes", "6", "--graph", "path", "--method", "NIDS", "--tol", "0", "--timeout", str(TIMEOUT)]


def as_rank(rank, ranks, port, folder):
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(ranks), MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    sys.stderr = (folder / f"{rank}.log").open("w", buffering=1)
    app(["run", *FLAGS, "--checkpoint-every", "100", "--out", str(folder / "out")])


@pytest.fixture
def training(tmp_path):
    """Starts ranks without torchrun, which would end the survivors itself, and waits until they train."""
    context, processes = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload([__name__, "torchdec.run.job"])

    def start(ranks):
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        processes.extend(
            context.Process(target=as_rank, args=(r, ranks, port, tmp_path)) for r in range(ranks)
        )
        for process in processes:
            process.start()
        deadline = time.monotonic() + 400
        while not any(tmp_path.glob("out/checkpoints/*/manifest.json")):
            assert time.monotonic() < deadline and all(process.is_alive() for process in processes)
            time.sleep(0.02)
        return processes

    yield start
    for process in processes:
        process.kill()
        process.join()


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_the_others_stop_and_name_the_lost_rank_and_the_round(training, tmp_path, fault):
    *survivors, victim = training(3)  # rank 0 is no neighbour of the victim
    os.kill(victim.pid, fault)
    for rank, process in enumerate(survivors):
        process.join(TIMEOUT + 90)  # finding who is silent, and exiting on a busy machine, take a while too
        log = (tmp_path / f"{rank}.log").read_text()
        assert process.exitcode == 1 and "Traceback" not in log
        assert re.search(rf"error: rank {rank} lost rank 2 in round \d\d\d+:", log), log


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_to_one_rank_saves_and_stops_them_all(training, tmp_path, number, ranks):
    processes = training(ranks)
    os.kill(processes[-1].pid, number)
    for process in processes:
        process.join(200)
        assert process.exitcode == 128 + number
    log = (tmp_path / "0.log").read_text()
    saved = int(re.search(r"saved at step ([\d,]+)", log)[1].replace(",", ""))
    assert "Traceback" not in log and (tmp_path / f"out/checkpoints/step-{saved:09d}/manifest.json").exists()
    resumed = result_of("run", *FLAGS, "--steps", saved + 5, "--out", tmp_path / "out", "--resume")
    unbroken = result_of("run", *FLAGS, "--steps", saved + 5, "--out", tmp_path / "unbroken")
    assert_same_result(resumed, unbroken, rel=1e-10)


def test_torchrun_restarts_end_with_the_unbroken_result(tmp_path):
    restarts, _, distance = survive(2, tmp_path)
    assert restarts == 2 and distance < 1e-10

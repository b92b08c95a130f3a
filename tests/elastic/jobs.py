"""Elastic jobs of real keepers, which are forked from one process that has imported torch, to start at once.

A job's script is a function of `scripts.py`. What it passes to `tell` arrives in `job.events`.
"""

import atexit
import json
import multiprocessing
import os
import pickle
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil

from torchdec import keep

PATIENCE = 240  # seconds; no test depends on it unless it fails

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload([*keep.PRELOADED, "torchdec.keep", "tests.elastic.scripts"])


def _keeper(folder, rank, variables, words):
    os.environ.update(variables)
    os.chdir(folder)
    os.setsid()  # as under torchrun
    signal.signal(signal.SIGINT, signal.default_int_handler)
    tempfile.tempdir = None
    log = os.open("log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(log, 1), os.dup2(log, 2)
    sys.stdout, sys.stderr = open(1, "w", 1), open(2, "w", 1)  # noqa: SIM115
    sys.argv = ["keep", *words]
    try:
        keep.main()
    except Exception as error:
        sys.last_value = error
        raise
    finally:
        atexit._run_exitfuncs()  # multiprocessing leaves without


class Job:
    def __init__(self, folder, script, ranks=3, keeper=(), variables=None, **options):
        self.folder, self.ranks = Path(folder), ranks
        (self.folder / "train.py").write_text(
            f"from tests.elastic import scripts\nscripts.{script}(**{options!r})\n"
        )
        (self.folder / "log").touch()
        common = {"WORLD_SIZE": str(ranks), "LOCAL_WORLD_SIZE": str(ranks), "TORCHELASTIC_RUN_ID": "test"}
        self.keepers = []
        for rank in range(ranks):
            own = common | {"RANK": str(rank), "TMPDIR": str(folder)} | (variables or {}).get(rank, {})
            words = [*keeper, "train.py"]
            self.keepers.append(_forks.Process(target=_keeper, args=(folder, rank, own, words)))
            self.keepers[-1].start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for keeper in self.keepers:
            keeper.kill()
            keeper.join()
        print(self.log)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def events(self, rank, kind="step"):
        path = self.folder / f"events-{rank}"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event for event in map(json.loads, lines) if event["kind"] == kind]

    def last(self, rank):
        return (self.events(rank) or [{"step": -1, "alive": None, "pid": None, "swaps": []}])[-1]

    def result(self, rank):
        return pickle.loads((self.folder / f"result-{rank}").read_bytes())

    def pid(self, rank):
        return int(re.findall(rf"rank {rank} .*as process (\d+)", self.log)[-1])

    def send(self, rank, number):
        os.kill(pid := self.pid(rank), number)
        return pid

    def remove(self, rank):
        """For good, as when its host is gone."""
        self.keepers[rank].kill()

    def flag(self, name):
        (self.folder / name).touch()

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < deadline and any(k.is_alive() for k in self.keepers), self.log
            time.sleep(0.02)

    def steps(self, number, ranks=None):
        """Wait until each of the ranks has taken so many more."""
        before = {rank: len(self.events(rank)) for rank in ranks or range(self.ranks)}
        self.until(lambda: all(len(self.events(rank)) >= count + number for rank, count in before.items()))

    def sees(self, alive):
        self.until(lambda: all(self.last(rank)["alive"] == alive for rank in alive))

    def statuses(self):
        for keeper in self.keepers:
            keeper.join(PATIENCE)
        return [keeper.exitcode for keeper in self.keepers]


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False

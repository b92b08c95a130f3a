"""Jobs to break: starting them, finding their processes, and reading what their ranks logged."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits

from benchmarks.common import ROOT

TORCHRUN = [sys.executable, "-m", "torch.distributed.run"]
KEPT = ["-m", "torchdec.keep", "-m", "benchmarks.support.elastic_rank"]


def on_one_host(ranks):
    rendezvous = ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    return [*TORCHRUN, "--nproc-per-node", ranks, *rendezvous, *KEPT]


class Job:
    """Its ranks work in `folder`, and get `settings` from there."""

    def __init__(self, folder, ranks, **settings):
        self.folder, self.ranks, self.launches = Path(folder), range(ranks), []
        self.folder.mkdir()
        pixels, digits = load_digits(return_X_y=True)
        order = torch.randperm(len(digits), generator=torch.Generator().manual_seed(0))
        rows = torch.tensor(pixels / 16).float()[order], torch.tensor(digits)[order]
        torch.save((*rows, settings | {"ranks": ranks}), self.folder / "work.pt")

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        for launch in self.launches:
            launch.terminate()
        for launch in self.launches:
            launch.wait()
        if kind:
            print(self.log[-5000:], file=sys.stderr)

    def launch(self, command, **variables):
        variables = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)} | variables
        with (self.folder / "log").open("a") as log:
            words = list(map(str, [*command, self.folder]))
            self.launches.append(subprocess.Popen(words, cwd=ROOT, env=variables, stdout=log, stderr=log))
        return self.launches[-1]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def pid(self, rank):
        return int(re.findall(rf"rank {rank} .*as process (\d+)", self.log)[-1])

    def steps(self, rank, start=0.0, stop=float("inf")):
        """Those that ended in this time."""
        path = self.folder / f"steps-{rank}"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [step for step in map(json.loads, lines) if start <= step["time"] <= stop]

    def result(self, rank):
        return json.loads((self.folder / f"result-{rank}").read_text())

    def next_step(self, rank, after, fit=lambda step: True):
        """Wait for one."""
        deadline = time.monotonic() + 300
        while not (found := list(filter(fit, self.steps(rank, after)))):
            if time.monotonic() > deadline or all(launch.poll() is not None for launch in self.launches):
                raise RuntimeError(f"rank {rank} takes no more steps")
            time.sleep(0.1)
        return found[0]

    def running(self):
        now = time.monotonic()
        for rank in self.ranks:
            self.next_step(rank, now, lambda step: step["alive"] == len(self.ranks))

    def longest(self, ranks, start, stop):
        return max(step["seconds"] for rank in ranks for step in self.steps(rank, start, stop))

    def speed(self, ranks, start, stop):
        """Steps in a second, of the slowest of these ranks."""
        windows = [self.steps(rank, start, stop) for rank in ranks]
        return min(len(steps) / sum(step["seconds"] for step in steps) for steps in windows)


def lasting(seconds):
    """Wait, and return when that began and ended."""
    start = time.monotonic()
    time.sleep(seconds)
    return start, time.monotonic()

"""What a rank of either library does in a step of the benchmarks with faults, and what it logs."""

import json
import os
import time
from pathlib import Path

import torch
from torch import nn


class Work:
    def __init__(self, folder, rank):
        self.folder, self.rank = Path(folder), rank
        self.images, self.labels, self.settings = torch.load(self.folder / "work.pt")
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr=self.settings.get("lr", 1e-3))
        self._shard = torch.arange(rank, len(self.labels), self.settings["ranks"])
        self._last = time.monotonic()

    def loss(self, model, rows=slice(None)):
        return nn.functional.cross_entropy(model(self.images[rows]), self.labels[rows])

    def backward(self, step):
        """A pause stands for a device's work, so that the ranks do not compete for the cores."""
        generator = torch.Generator().manual_seed(step * self.settings["ranks"] + self.rank)
        rows = self._shard[torch.randint(len(self._shard), (32,), generator=generator)]
        self.loss(self.model, rows).backward()
        time.sleep(self.settings["pause"] * (5 if self.flagged(f"slow-{self.rank}") else 1))

    def flagged(self, name):
        return (self.folder / name).exists()

    def log(self, **facts):
        before, self._last = self._last, time.monotonic()
        facts |= {"time": self._last, "seconds": self._last - before, "pid": os.getpid()}
        with (self.folder / f"steps-{self.rank}").open("a") as file:
            file.write(json.dumps(facts) + "\n")

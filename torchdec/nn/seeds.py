"""Random numbers inside a module, such as dropout masks, by seed, node and training pass."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.network.network import Network
from torchdec.network.replay import on_rewind


class NodeSeeds(nn.Module):
    """Counts each node's training passes. As extra state the counts are saved, yet stay on the CPU."""

    def __init__(self, net: Network) -> None:
        super().__init__()
        self._seed, self._first = net.seed, net.local_nodes.start
        self.passes = torch.zeros(len(net.local_nodes), dtype=torch.int64)

    def seeder(self, device: torch.device) -> Callable[[int], None]:
        """A function that seeds torch for a local node's present pass, also if called after that pass."""
        passes, training = self.passes.numpy(), self.training

        def seed(node: int) -> None:
            if training:
                key = f"{self._seed} {self._first + node} {passes[node]}".encode()
                value = int.from_bytes(hashlib.blake2b(key, digest_size=7).digest())
                torch.default_generator.manual_seed(value)
                if device.type != "cpu":
                    torch.get_device_module(device).manual_seed(value)

        return seed

    def forked(self, device: torch.device) -> AbstractContextManager[Any]:
        """Keeps the seeding in this block from disturbing the caller's own random numbers."""
        if not self.training:
            return nullcontext()
        if device.type == "cpu":
            return torch.random.fork_rng([])
        return torch.random.fork_rng([device], device_type=device.type)

    def advance(self, nodes: Tensor) -> None:
        if self.training:
            on_rewind(partial(setattr, self, "passes", self.passes))
            self.passes = self.passes.index_add(0, nodes, torch.ones_like(nodes))

    def get_extra_state(self) -> Tensor:
        return self.passes.clone()

    def set_extra_state(self, state: Tensor) -> None:
        self.passes = state.to("cpu", torch.int64, copy=True)

"""Random numbers inside a module, such as dropout masks, by seed, model, node and training pass."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchdec.network.network import Network
from torchdec.network.replay import on_rewind
from torchdec.nn.mapping import Refused

_counts: WeakKeyDictionary[Network, list[int]] = WeakKeyDictionary()


class _Stream:
    """Numbers the models on a network in the order in which they are built or copied."""

    def __init__(self, count: list[int]) -> None:
        self._count, self.number = count, count[0]
        count[0] += 1

    @classmethod
    def on(cls, net: Network) -> "_Stream":
        return cls(_counts.setdefault(net, [0]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Stream":
        return _Stream(self._count)


class NodeSeeds(nn.Module):
    """Counts each node's training passes. As extra state the counts are saved, yet stay on the CPU."""

    _stream = _Stream([0])  # for a model that was pickled without one

    def __init__(self, net: Network) -> None:
        super().__init__()
        self._seed, self._first, self._stream = net.seed, net.local_nodes.start, _Stream.on(net)
        self.passes = torch.zeros(len(net.local_nodes), dtype=torch.int64)

    def seeder(self, device: torch.device) -> Callable[[int], None]:
        """A function that seeds torch for a local node's present pass, also if called after that pass."""
        passes, training = self.passes.numpy(), self.training
        model = f" {self._stream.number}" if self._stream.number else ""

        def seed(node: int) -> None:
            if training:
                key = f"{self._seed} {self._first + node} {passes[node]}{model}".encode()
                value = int.from_bytes(hashlib.blake2b(key, digest_size=7).digest())
                torch.default_generator.manual_seed(value)
                if device.type != "cpu":
                    _seed_device(device, value)

        return seed

    @contextmanager
    def forked(self, device: torch.device) -> Iterator[None]:
        """Keeps the seeding in this block from disturbing the caller's own random numbers."""
        devices = [] if device.type == "cpu" else [device]
        options = {"device_type": device.type} if devices else {}
        with torch.random.fork_rng(devices, enabled=self.training, **options):
            try:
                yield
            finally:
                if self.training and recomputing() and _has_drawn(device):
                    raise Refused(
                        "torch.utils.checkpoint around Replicas would draw other dropout masks in the "
                        "backward pass: remove it, and pass chunk_size= to Replicas"
                    )

    def advance(self, nodes: Tensor) -> None:
        if self.training and not recomputing():
            on_rewind(partial(setattr, self, "passes", self.passes))
            self.passes = self.passes.index_add(0, nodes, torch.ones_like(nodes))

    def get_extra_state(self) -> Tensor:
        return self.passes.clone()

    def set_extra_state(self, state: Tensor) -> None:
        self.passes = state.to("cpu", torch.int64, copy=True)


def _seed_device(device: torch.device, value: int) -> None:
    backend = torch.get_device_module(device)
    if not hasattr(backend, "device"):  # there is only one
        return backend.manual_seed(value)
    with backend.device(device):  # manual_seed reaches the current device alone
        backend.manual_seed(value)


def recomputing() -> bool:
    """Whether this forward pass runs inside a backward pass."""
    return torch._C._current_graph_task_id() != -1


def _has_drawn(device: torch.device) -> bool:
    """Whether the device's generator has moved since `seed`. Leaves it newly seeded."""
    value = torch.initial_seed()
    if device.type == "cpu":
        return not torch.equal(torch.get_rng_state(), torch.Generator().manual_seed(value).get_state())
    state = torch.get_device_module(device).get_rng_state(device)
    _seed_device(device, value)
    return not torch.equal(state, torch.get_device_module(device).get_rng_state(device))

"""Random numbers that depend on seed, purpose, step and node, and never on where a node is placed."""

import math
import zlib

import numpy as np
import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network


class Draws:
    """Stateless: the same step gives the same numbers, so a checkpoint needs only the step.

    Node i reads the i-th stretch of the step's stream. A process jumps to its first node and draws
    for all its nodes in one call.
    """

    def __init__(self, net: Network, purpose: str, seed: int | None = None) -> None:
        self._local = net.local_nodes
        self._key = (net.seed if seed is None else count("seed", seed, least=0), zlib.crc32(purpose.encode()))

    def shared(self, step: int) -> np.random.Generator:
        """A generator that gives the same numbers on every rank, as for a coin that all nodes must see."""
        return np.random.default_rng([*self._key, 0, step])

    def uniform(self, step: int, *shape: int) -> Tensor:
        """Shape (k, *shape), in [0, 1), as float64 on the CPU."""
        bits = np.random.PCG64([*self._key, 1, step]).advance(self._local.start * math.prod(shape))
        return torch.from_numpy(np.random.Generator(bits).random((len(self._local), *shape)))

    def normal(self, step: int, *shape: int) -> Tensor:
        # By inversion, since rejection sampling would use a varying stretch of the stream.
        centred = self.uniform(step, *shape).mul_(2).sub_(1 - 2**-53)
        return centred.erfinv_().mul_(math.sqrt(2))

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

    def uniform(self, step: int, *shape: int, rows: Tensor | None = None) -> Tensor:
        """Shape (k, *shape), in [0, 1), as float64 on the CPU; or only its `rows`, at the cost of those."""
        size = math.prod(shape)
        bits = np.random.PCG64([*self._key, 1, step]).advance(self._local.start * size)
        generator = np.random.Generator(bits)
        if rows is None:
            return torch.from_numpy(generator.random((len(self._local), *shape)))
        drawn, position = np.empty((len(rows), size)), 0
        for values, row in zip(drawn, rows.tolist(), strict=True):
            bits.advance((row - position) * size % 2**128)  # the stream is a cycle, so this also goes back
            generator.random(out=values)
            position = row + 1
        return torch.from_numpy(drawn).view(len(rows), *shape)

    def normal(self, step: int, *shape: int) -> Tensor:
        # By inversion, since rejection sampling would use a varying stretch of the stream.
        centred = self.uniform(step, *shape).mul_(2).sub_(1 - 2**-53)
        return centred.erfinv_().mul_(math.sqrt(2))

    def coarse_normal(self, step: int, width: int, dtype: torch.dtype) -> Tensor:
        """Shape (k, width), from 32 bits each and several times faster than `normal`. Never exactly 0."""
        words = (width + 1) // 2
        bits = np.random.PCG64([*self._key, 2, step]).advance(self._local.start * words)
        whole = torch.from_numpy(bits.random_raw((len(self._local), words)).view(np.int32)[:, :width])
        # The scale keeps a value that float32 rounds up from reaching 1, where erfinv is infinite.
        return whole.to(dtype).add_(0.5).mul_((1 - 2**-24) / 2**31).erfinv_().mul_(math.sqrt(2))

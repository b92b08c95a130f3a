"""Gossip with error feedback, by which ADOM and ADOM+ keep their dual variables summing to zero."""

import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.optim.changing.blocks import block_gap


class Feedback:
    """Blocks of `rounds` products with M = I - W/lambda_max.

    Attributes:
        chi: the condition number of one block.
    """

    def __init__(self, net: Network, rounds: int) -> None:
        self.net, self.rounds = net, count("consensus_rounds", rounds)
        self.chi = 1 / block_gap(1 / net.spectrum.chi, net.spectrum.window, rounds)

    def __call__(self, memory: Tensor, signal: Tensor, scale: float) -> tuple[Tensor, Tensor]:
        """With H = E + scale · signal: set E = M H in place, and return H - M H and signal - M signal.

        The mean row of E grows for ever and no node can subtract it, so E and the message are float64.
        """
        message = torch.stack([memory.add_(signal, alpha=scale), signal.double()], 1)
        removed = self.net.disagreement(message, self.rounds, "plain")
        memory.sub_(removed[:, 0])
        fed_back, plain = removed.to(signal.dtype).unbind(1)
        return fed_back, plain

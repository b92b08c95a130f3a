"""A choice among the nodes of this process, such as a round's sampled clients."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Nodes = Tensor | np.ndarray | Sequence[int]


def local_rows(nodes: Nodes | None, local: range) -> Tensor:
    """Where the distinct `nodes` are among the `local` ones, on the CPU. None stands for all of them."""
    if nodes is None:
        return torch.arange(len(local))
    numbers = torch.as_tensor(nodes, device="cpu")
    if numbers.shape == (0,):
        return numbers.long()
    if numbers.ndim != 1 or numbers.is_floating_point() or numbers.dtype == torch.bool:
        raise ValueError(
            f"nodes must list whole numbers, got {numbers.dtype} of shape {tuple(numbers.shape)}"
        )
    if numbers.min() < local.start or numbers.max() >= local.stop:
        raise ValueError(
            f"this process holds the nodes from {local.start} to {local.stop - 1}, but nodes runs from "
            f"{int(numbers.min())} to {int(numbers.max())}: keep only those in net.local_nodes"
        )
    if len(numbers.unique()) < len(numbers):
        raise ValueError("nodes names a node twice: give each once")
    return numbers.long() - local.start

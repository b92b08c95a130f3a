"""A choice among the nodes of this process, such as a round's sampled clients."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Nodes = Tensor | np.ndarray | Sequence[int]


def local_indices(nodes: Nodes, local: int) -> Tensor:
    """`nodes` as distinct row numbers below `local`, on the CPU."""
    indices = torch.as_tensor(nodes, device="cpu")
    if indices.shape == (0,):
        return indices.long()
    if indices.ndim != 1 or indices.is_floating_point() or indices.dtype == torch.bool:
        raise ValueError(
            f"nodes must be a list of whole numbers, got {indices.dtype} of {tuple(indices.shape)}"
        )
    if indices.min() < 0 or indices.max() >= local:
        raise ValueError(
            f"nodes counts this process's nodes, from 0 to {local - 1}, got {int(indices.min())} to "
            f"{int(indices.max())}: subtract net.local_nodes.start from numbers in the whole network"
        )
    if len(indices.unique()) < len(indices):
        raise ValueError("nodes names a node twice: give each once")
    return indices.long()

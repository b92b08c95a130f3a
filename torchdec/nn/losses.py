"""One loss for each node."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec.nn import containers, mapping

_IGNORED = -100  # the label that torch's cross-entropy leaves out


def per_node(loss: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`loss` applied to each node's own arguments, with the results stacked.

    `per_node(F.cross_entropy)(model(x), y).sum().backward()` gives node i the gradient of its own loss.
    Positional arguments have the node axis first, or are lists with an entry per node. Keyword arguments,
    such as class weights, are the same for all nodes.

    Args:
        loss: a function of one node's tensors, such as `torch.nn.functional.cross_entropy`.

    Examples:
        >>> outputs, targets = torch.zeros(2, 16), torch.tensor([[1.0], [3.0]]).expand(2, 16)
        >>> td.per_node(torch.nn.functional.mse_loss)(outputs, targets)
        tensor([1., 9.])
    """

    def losses(*args: Any, **shared: Any) -> Tensor:
        if loss is F.cross_entropy and not shared and _are_logits_and_labels(args):
            return _cross_entropy(*args)
        leaves = mapping.per_node_leaves(containers.opened(args, containers.is_mapping))
        if not leaves or (isinstance(leaves[0], Tensor) and leaves[0].ndim == 0):
            raise ValueError("per_node needs a positional argument with a row for each node")
        nodes = len(leaves[0])
        args = containers.split_by_node(args, nodes)
        mapping.check_node_axis(mapping.per_node_leaves(args), nodes)

        def function(*own: Any) -> Tensor:
            return loss(*containers.closed(own), **shared)

        if nodes == 0:  # no client was sampled here, and backward() must still work
            tensors = [x for x in leaves if isinstance(x, Tensor)]
            nothing = torch.zeros(0, device=tensors[0].device if tensors else None, requires_grad=True)
            return sum((x.sum().real for x in tensors if x.requires_grad), nothing.clone())
        if nodes > 1:
            with suppress(*mapping.FAILURES):
                return mapping.vectorized(function, args)
        return mapping.stacked([function(*own) for own in mapping.by_node(args, nodes)])

    return losses


def _are_logits_and_labels(args: tuple[Any, ...]) -> bool:
    if len(args) != 2 or not all(isinstance(arg, Tensor) for arg in args):
        return False
    return args[0].ndim == 3 and args[1].shape == args[0].shape[:2] and args[1].numel() > 0


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The commonest loss in one call: under vmap, torch runs it in Python, several times slower."""
    rows = F.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="none")
    return rows.view(labels.shape).sum(1) / (labels != _IGNORED).sum(1)

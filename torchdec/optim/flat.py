"""Several parameters seen as one matrix with a row per node."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.network.constraint import Constraint
from torchdec.network.network import Network
from torchdec.network.stacked import is_stacked
from torchdec.optim.table import check_takes_constraint


@torch.no_grad()
def adopt(parameters: Sequence[Tensor], net: Network, user: str) -> None:
    """Check that all ranks hold the same parameters, each with a node axis where one is needed.

    Plain parameters, allowed with one node per rank, are set to rank 0's values.
    """
    if not isinstance(net, Network):
        raise TypeError(f"{user} needs a td.Network after the parameters, got {type(net).__name__}")
    if isinstance(net, Constraint):
        check_takes_constraint(user)
    facts: dict[str, object] = {"the method": user, "the number of parameters": len(parameters)}
    for i, p in enumerate(parameters):
        facts[f"the shape of parameter {i}"] = tuple(p.shape[is_stacked(p) :])
        facts[f"the dtype of parameter {i}"] = str(p.dtype)
        facts[f"whether parameter {i} is trained, and stacked"] = (p.requires_grad, is_stacked(p))
    net.transport.agree(facts)
    for p in parameters:
        if is_stacked(p) and len(p) != len(net.local_nodes):
            raise ValueError(
                f"a parameter was replicated for {len(p)} local nodes, but this network has "
                f"{len(net.local_nodes)}: use one Network for the model and for {user}"
            )
        if not is_stacked(p) and net.nodes > net.transport.ranks:
            raise ValueError(
                f"the network has {net.nodes} nodes on {net.transport.ranks} process(es), but {user} got a "
                f"plain parameter of shape {tuple(p.shape)}, which is one node's: use "
                "td.Replicas(model, net) or net.replicate(tensor), or start one process per node"
            )
        if not is_stacked(p) and net.transport.ranks > 1:
            p.copy_(net.transport.broadcast(p.detach().clone()))


class Flat:
    """Reads and writes parameters as one (k, width) matrix, in logical order and in at least float32.

    It keeps no copy, so what a user writes to the parameters is what the next read sees. The matrix may
    share memory with a single parameter or with its gradient.
    """

    def __init__(self, parameters: Sequence[Tensor], rows: int) -> None:
        self.parameters, self.rows = list(parameters), rows
        self.widths = [p.numel() // rows for p in self.parameters]
        self.width = sum(self.widths)

    @property
    def dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, {p.dtype for p in self.parameters}, torch.float32)

    def values(self) -> Tensor:
        return self._join([p.detach() for p in self.parameters])

    def gradients(self) -> Tensor:
        """A missing gradient counts as zero, so that messages never depend on which exist."""
        return self._join([_dense_gradient(p) for p in self.parameters])

    def write(self, matrix: Tensor) -> None:
        for p, block in zip(self.parameters, self._split(matrix), strict=True):
            if block.data_ptr() != p.data_ptr():
                p.detach().copy_(block.reshape(p.shape))

    def write_gradients(self, matrix: Tensor) -> None:
        for p, block in zip(self.parameters, self._split(matrix), strict=True):
            p.grad = block.reshape(p.shape).to(p.dtype)

    def _split(self, matrix: Tensor) -> Sequence[Tensor]:
        return (matrix,) if len(self.widths) == 1 else matrix.split(self.widths, dim=1)

    def _join(self, tensors: list[Tensor]) -> Tensor:
        if len(tensors) > 1:
            matrix = torch.cat([tensor.reshape(self.rows, -1) for tensor in tensors], dim=1)
        elif tensors[0].shape == (self.rows, self.width):
            matrix = tensors[0]
        else:
            matrix = tensors[0].reshape(self.rows, -1)
        return matrix if matrix.element_size() >= 4 else matrix.float()


def _dense_gradient(parameter: Tensor) -> Tensor:
    grad = parameter.grad
    if grad is None:
        return torch.zeros_like(parameter)
    return grad.to_dense() if grad.is_sparse else grad.detach() if grad.requires_grad else grad

"""Several parameters seen as one matrix with a row per node."""

import copy
import functools
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network import marks, parallel
from torchdec.network.averaging import mark_trained
from torchdec.network.constraint import Constraint
from torchdec.network.network import Network
from torchdec.network.stacked import held, is_sharded, is_stacked
from torchdec.optim.table import check_takes_constraint


@torch.no_grad()
def adopt(parameters: Sequence[Tensor], net: Network, user: str, personal: Container[Tensor] = ()) -> None:
    """Check that all ranks hold the same parameters, each with a node axis where one is needed.

    Plain parameters, allowed with one node per rank, are set to rank 0's values, unless they are `personal`.
    Clients that an earlier optimizer has left with old models first get its latest.
    """
    if not isinstance(net, Network):
        raise TypeError(f"{user} needs a td.Network after the parameters, got {type(net).__name__}")
    if isinstance(net, Constraint):
        check_takes_constraint(user)
    parallel.check_shards(parameters, net)
    marks.refuse_unnoised(parameters)
    facts: dict[str, object] = {"the method": user, "the number of parameters": len(parameters)}
    for i, p in enumerate(parameters):
        shape = tuple(held(p).shape[is_stacked(p) :])
        facts[f"the shape of parameter {i}"] = "personal" if p in personal else shape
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
        federation = marks.federation_of([p])
        if federation and federation.current is not None and len(federation.weights) == net.nodes:
            catch_up([held(p) if is_stacked(p) else held(p)[None]], federation.current, net)
        # On an elastic network the values come when the rank joins.
        if not is_stacked(p) and net.transport.ranks > 1 and p not in personal and not net.transport.elastic:
            held(p).copy_(net.transport.broadcast(held(p).clone()))
        if p.requires_grad:
            mark_trained(p)


def catch_up(tensors: Sequence[Tensor], current: np.ndarray, net: Network) -> None:
    """Give all nodes but the `current` ones the rows of the first of those. Every rank must call this."""
    behind = torch.from_numpy(~np.isin(net.local_nodes, current))
    source = int(current[0]) - net.local_nodes.start
    for rows in tensors:
        row = rows[source].clone() if 0 <= source < len(rows) else torch.zeros_like(rows[0])
        rows[behind] = net.transport.reduce(row.contiguous(), "sum")


def snapshot(value: Any, device: torch.device | str = "cpu") -> Any:
    """A deep copy of plain data. A state dict's lies on the host, since a device has no room to spare."""
    if isinstance(value, Tensor):
        return value.detach().to(device, copy=True, memory_format=torch.contiguous_format)
    if type(value) is dict:
        return {key: snapshot(each, device) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(each, device) for each in value)
    return copy.deepcopy(value)


class Flat:
    """Reads and writes parameters as one (k, width) matrix, in logical order and in at least float32.

    It keeps no copy, so what a user writes to the parameters is what the next read sees. The matrix may
    share memory with a single parameter or with its gradient.
    """

    _sharded = False  # for one that was pickled without

    def __init__(self, parameters: Sequence[Tensor], rows: int) -> None:
        self.parameters, self.rows = list(parameters), rows
        self._sharded = any(map(is_sharded, self.parameters))
        self.widths = [held(p).numel() // rows for p in self.parameters]
        self.width = sum(self.widths)

    @property
    def dtype(self) -> torch.dtype:
        return functools.reduce(torch.promote_types, {p.dtype for p in self.parameters}, torch.float32)

    def values(self) -> Tensor:
        return self._join(self._held(self.parameters))

    def gradients(self) -> Tensor:
        """A missing gradient counts as zero, so that messages never depend on which exist."""
        grads = [_dense_gradient(p) for p in self.parameters]
        return self._join(self._held(grads) if self._sharded else grads)

    def write(self, matrix: Tensor) -> None:
        targets, blocks = self._held(self.parameters), self._split(matrix)
        if len(targets) > 1:
            torch._foreach_copy_(targets, [b.reshape(t.shape) for b, t in zip(blocks, targets, strict=True)])
        elif matrix.data_ptr() != targets[0].data_ptr():
            targets[0].copy_(matrix.reshape(targets[0].shape))

    def write_gradients(self, matrix: Tensor) -> None:
        for p, block in zip(self.parameters, self._split(matrix), strict=True):
            p.grad = like_parameter(block, p)

    def _held(self, tensors: list[Tensor]) -> list[Tensor]:
        return [held(t) for t in tensors] if self._sharded else [t.detach() for t in tensors]

    def _split(self, matrix: Tensor) -> Sequence[Tensor]:
        return (matrix,) if len(self.widths) == 1 else matrix.split(self.widths, dim=1)

    def _join(self, tensors: list[Tensor]) -> Tensor:
        if len(tensors) > 1:
            matrix = torch.cat(
                [t.reshape(self.rows, n) for t, n in zip(tensors, self.widths, strict=True)], dim=1
            )
        elif tensors[0].shape == (self.rows, self.width):
            matrix = tensors[0]
        else:
            matrix = tensors[0].reshape(self.rows, self.width)
        return matrix if matrix.element_size() >= 4 else matrix.float()


def like_parameter(values: Tensor, parameter: Tensor) -> Tensor:
    """Values for the entries in this process, as a tensor that can be the parameter's gradient."""
    if not is_sharded(parameter):
        return values.reshape(parameter.shape).to(parameter.dtype)
    whole = torch.empty_like(parameter)
    held(whole).copy_(values.reshape(held(whole).shape))
    return whole


def _dense_gradient(parameter: Tensor) -> Tensor:
    grad = parameter.grad
    if grad is None:
        return torch.zeros_like(parameter)
    return grad.to_dense() if grad.is_sparse else grad.detach() if grad.requires_grad else grad

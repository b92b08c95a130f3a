"""A torch optimizer's step for some of the nodes, as if each node had an optimizer of its own.

The other nodes keep their values and state, and cost nothing. Once nodes have stepped unequally often, a
parameter's state says so: `HELD` tells which nodes have any, and a counter such as Adam's `step` has an entry
for each node. The optimizer never sees that. It is given parts of the parameter, in each of which the nodes
have equal counters.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer, SparseAdam

from torchdec.network.marks import is_branching
from torchdec.network.stacked import is_stacked

COUNTERS = {"step", "mu_product", "eta", "mu"}  # the state of torch's optimizers that is one number a tensor
HELD = "held_by_node"  # in the state of a parameter whose nodes have stepped unequally often


def parameters(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def pick_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """Dense rows of a tensor that may be sparse along axis 0."""
    if tensor.is_sparse and tensor.sparse_dim() == 1 and torch.equal(tensor._indices()[0], rows):
        return tensor._values()
    return tensor.index_select(0, rows).to_dense()


def is_entry(key: str, value: Any, parameter: Tensor) -> bool:
    """Whether this part of the state has an entry for each of the parameter's."""
    if not isinstance(value, Tensor) or key in COUNTERS or key == HELD:
        return False
    return value.shape == parameter.shape and (value.ndim > 1 or value.dtype != torch.int64)


def is_counter(key: str, value: Any, parameter: Tensor) -> bool:
    """Whether this part of a stacked parameter's state is one number for each node."""
    by_node = isinstance(value, Tensor) and value.shape == parameter.shape[:1]
    return by_node and key != HELD and not is_entry(key, value, parameter)


def are_level(counters: Tensor) -> bool:
    """Whether one counter can stand for all nodes'. A Python int cannot: it would not be saved by node."""
    return counters.is_floating_point() and bool(counters.eq(counters[0]).all())


class Parts:
    """Until `finish()`, the optimizer holds the rows that step in place of the stacked parameters.

    Args:
        rows: the local nodes that may step, on the CPU. None for all that have a gradient.
    """

    def __init__(self, optimizer: Optimizer, rows: Tensor | None) -> None:
        self._optimizer, self._groups = optimizer, [group["params"] for group in optimizer.param_groups]
        self._pieces = {
            p: _Piece(optimizer, p, rows) for p in parameters(optimizer) if _is_uneven(optimizer, p, rows)
        }
        for group, params in zip(optimizer.param_groups, self._groups, strict=True):
            parts = (self._pieces[p].parts if p in self._pieces else [p] for p in params)
            group["params"] = [part for own in parts for part in own]

    def finish(self) -> None:
        for group, params in zip(self._optimizer.param_groups, self._groups, strict=True):
            group["params"] = params
        for piece in self._pieces.values():
            piece.put_back()


def is_uneven(optimizer: Optimizer, rows: Tensor | None) -> bool:
    """Whether the optimizer's own step would be wrong for some node."""
    return any(_is_uneven(optimizer, p, rows) for p in parameters(optimizer))


class _Piece:
    """The rows of one parameter that step, with their gradients and state."""

    def __init__(self, optimizer: Optimizer, parameter: Tensor, rows: Tensor | None) -> None:
        self._all, self._whole = optimizer.state, parameter.detach()
        self._state = state = optimizer.state[parameter]
        if state and HELD not in state:
            self._spread()
        self._rows, sizes = self._by_counters(_rows_with_gradient(parameter, rows))
        self._sizes = sizes
        self._index = self._rows.to(parameter.device)
        self._values = self._whole.index_select(0, self._index)
        self.parts = list(self._values.split(sizes))
        assert parameter.grad is not None
        for part, grad in zip(self.parts, pick_rows(parameter.grad, self._index).split(sizes), strict=True):
            # SparseAdam moves only the rows of a node's table that were looked up.
            part.grad = grad.to_sparse(min(2, grad.ndim)) if isinstance(optimizer, SparseAdam) else grad
        self._blocks: dict[str, tuple[Tensor, Sequence[Tensor]]] = {}  # the state's rows, and their parts
        if state:
            self._deal_state(sizes)

    def put_back(self) -> None:
        self._whole.index_copy_(0, self._index, self._values)
        states = [self._all.pop(part, {}) for part in self.parts]
        if not states or not all(states):
            return
        state, nodes = self._state, len(self._whole)
        owners = torch.from_numpy(np.arange(len(states)).repeat(self._sizes))
        for key, first in states[0].items():
            values = [own[key] for own in states]
            if is_entry(key, first, self.parts[0]):
                if key not in state:
                    state[key] = torch.zeros_like(self._whole, dtype=first.dtype)
                block, given = self._blocks.get(key, (first, [first]))
                in_place = len(given) == len(values) and all(map(operator.is_, given, values))
                state[key].index_copy_(0, self._index, block if in_place else torch.cat(values))
            elif _is_number(first):
                counters = torch.stack(values if isinstance(first, Tensor) else list(map(_as_tensor, values)))
                if key not in state:
                    state[key] = counters.new_zeros(nodes)
                state[key][self._rows] = counters[owners].to(state[key])
            else:
                state[key] = first
        state.setdefault(HELD, torch.zeros(nodes, dtype=torch.bool))[self._rows] = True
        self._join()

    def _counters(self) -> dict[str, Tensor]:
        return {key: value for key, value in self._state.items() if is_counter(key, value, self._whole)}

    def _spread(self) -> None:
        """From counters that all nodes share to an entry for each."""
        for key, value in self._state.items():
            if _is_number(value):
                self._state[key] = _as_tensor(value).repeat(len(self._whole))
        self._state[HELD] = torch.ones(len(self._whole), dtype=torch.bool)

    def _join(self) -> None:
        """And back, if all nodes are level."""
        counters = self._counters()
        if self._state[HELD].all() and all(map(are_level, counters.values())):
            self._state.update({key: value[0].clone() for key, value in counters.items()})
            del self._state[HELD]

    def _by_counters(self, rows: Tensor) -> tuple[Tensor, list[int]]:
        """The rows in an order in which those with equal counters are neighbours, and how many each are."""
        if not self._state or not len(rows):
            return rows, [len(rows)] if len(rows) else []
        columns = [self._state[HELD], *self._counters().values()]
        table = np.stack([column.cpu().double().numpy()[rows.numpy()] for column in columns])
        order = np.lexsort(table)
        starts = np.flatnonzero(np.diff(table[:, order]).any(0)) + 1
        return torch.from_numpy(rows.numpy()[order]), np.diff([0, *starts, len(rows)]).tolist()

    def _deal_state(self, sizes: list[int]) -> None:
        """A node's first step finds no state, so that the optimizer starts it in its own way."""
        firsts, counters = self._rows[np.cumsum([0, *sizes])[:-1]], self._counters()
        columns: dict[str, Any] = {}
        for key, value in self._state.items():
            if key in counters:
                columns[key] = value[firsts].unbind() if value.is_floating_point() else value[firsts].tolist()
            elif is_entry(key, value, self._whole):
                block = value.index_select(0, self._index)
                self._blocks[key] = block, columns.setdefault(key, block.split(sizes))
            elif key != HELD:
                columns[key] = [value] * len(sizes)
        for i, held in enumerate(self._state[HELD][firsts].tolist()):
            if held:
                self._all[self.parts[i]] = {key: column[i] for key, column in columns.items()}


def _is_uneven(optimizer: Optimizer, parameter: Tensor, rows: Tensor | None) -> bool:
    if not is_stacked(parameter) or parameter.grad is None:
        return False
    if parameter.grad.is_sparse or (rows is not None and len(rows) < len(parameter)):
        return True
    return (
        is_branching(parameter)
        or HELD in optimizer.state.get(parameter, ())
        or isinstance(optimizer, SparseAdam)
    )


def _rows_with_gradient(parameter: Tensor, allowed: Tensor | None) -> Tensor:
    grad = parameter.grad
    assert grad is not None
    rows = torch.arange(len(parameter)) if allowed is None else allowed
    if grad.is_sparse and not torch.equal(stored := grad._indices()[0].cpu(), rows):
        rows = stored.unique() if allowed is None else rows[torch.isin(rows, stored)]
    if is_branching(parameter) and len(rows):
        rows = rows[pick_rows(grad, rows.to(grad.device)).reshape(len(rows), -1).any(1).cpu()]
    return rows


def _is_number(value: Any) -> bool:
    return value.ndim == 0 if isinstance(value, Tensor) else type(value) in (int, float)


def _as_tensor(value: Tensor | float) -> Tensor:
    return torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)

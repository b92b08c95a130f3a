"""One round's graph as this process sees it, and the products that it takes."""

import warnings
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.network.placement import Placement, Route
from torchdec.network.transport import Transport
from torchdec.topology.weights import Weights, laplacian

Operator = Literal["mixing", "pull", "laplacian"]  # M, M - I and W


def to_csr_tensor(matrix: sparse.sparray, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = sparse.csr_array(matrix).sorted_indices()
    index = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64  # what MKL takes as is
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # torch calls CSR a beta
        return torch.sparse_csr_tensor(
            torch.as_tensor(matrix.indptr, dtype=index),
            torch.as_tensor(matrix.indices, dtype=index),
            torch.as_tensor(matrix.data, dtype=dtype),
            size=matrix.shape,
            device=device,
            check_invariants=False,
        )


def multiply(matrix: Tensor, rows: Tensor, *, rows_sum_to_zero: bool) -> Tensor:
    if rows_sum_to_zero and rows.dtype != torch.float64:
        # Rounding then scales with the disagreement, not with the values, and sums over rounds do not drift.
        rows = rows - rows[0]
    result = rows.new_empty(matrix.shape[0], rows.shape[1])  # with `out`, autocast leaves a product alone
    if matrix.layout == torch.strided:
        return torch.mm(matrix, rows, out=result)
    # torch.mm would zero its result and then copy it, which takes longer than a ring's product.
    return torch.addmm(result, matrix, rows, beta=0, out=result)


class Links:
    """The rows of M and W for the local nodes, over the local columns and then the halo's."""

    def __init__(self, weights: Weights, placement: Placement) -> None:
        self.weights, self._local = weights, placement.local
        self.route = placement.route(weights.shares)
        self.messages = weights.shares.nnz  # in the whole network
        self._matrices: dict[tuple[str, torch.dtype, torch.device], Tensor] = {}

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_matrices": {}}  # CSR tensors cannot be copied

    def product(self, operator: Operator, own: Tensor, halo: Tensor | None) -> Tensor:
        """In at least float32. `own` has shape (k, n), `halo` a row for each node of `route.halo`."""
        rows = own if halo is None else torch.cat([own, halo])
        if rows.dtype != torch.float64:
            rows = rows.float()
            if operator == "mixing" and self.weights.balanced:
                return self.product("pull", rows, None).add_(own)
        matrix = self._matrices.get((operator, rows.dtype, rows.device))
        if matrix is None:
            matrix = self._matrices[operator, rows.dtype, rows.device] = self._build(operator, rows)
        zero_sums = operator == "laplacian" or (operator == "pull" and self.weights.balanced)
        return multiply(matrix, rows, rows_sum_to_zero=zero_sums)

    def others(self, own: Tensor, halo: Tensor, wide: torch.dtype) -> Tensor:
        """What `pull` needs beside the local rows."""
        return halo

    def pull(self, own: Tensor, others: Tensor, dtype: torch.dtype) -> tuple[Tensor | None, float]:
        """(M - I) times the rows, as a tensor (None for zeros) and a factor. May overwrite `others`."""
        if len(own) > 1 or not self.weights.balanced:
            return self.product("pull", own.to(dtype), others.to(dtype) if len(others) else None), 1.0
        if not len(others):
            return None, 0.0
        # One node: a few scaled differences are far quicker than a product with one row.
        first, *shares = self._shares
        differences = others.to(dtype).sub_(own.to(dtype))
        if len(shares) > 4 and not own.is_cpu:  # two launches, where a loop has one for each peer
            return differences.mul_(self._shares_on(differences)).sum(0, keepdim=True), 1.0
        for j, share in enumerate(shares, start=1):
            differences[:1].add_(differences[j : j + 1], alpha=share / first)
        return differences[:1], first

    def _shares_on(self, like: Tensor) -> Tensor:
        key = ("shares", like.dtype, like.device)
        if key not in self._matrices:
            self._matrices[key] = like.new_tensor(self._shares)[:, None]
        return self._matrices[key]

    @cached_property
    def _shares(self) -> list[float]:
        """What the only local node takes from each node of the halo."""
        return self.local_rows("mixing").toarray()[0, 1:].tolist()

    def local_rows(self, operator: Operator) -> sparse.csr_array:
        if operator == "pull":
            whole = -laplacian(self.weights.shares.T).T.tocsr()
        else:
            whole = getattr(self.weights, operator)
        if len(self._local) == whole.shape[0]:
            return whole
        return whole[self._local.start : self._local.stop][:, np.r_[self._local, self.route.halo]]

    def _build(self, operator: Operator, like: Tensor) -> Tensor:
        rows = self.local_rows(operator)
        if rows.shape[0] * rows.shape[1] <= 2500 + 8 * rows.nnz:
            return torch.as_tensor(rows.toarray(), dtype=like.dtype, device=like.device)
        return to_csr_tensor(rows, like.dtype, like.device)


class ServerLinks:
    """Every client to the server and back: M is the exact mean, and W = I - M."""

    route = Route([], [], np.empty(0))

    def __init__(self, nodes: int, transport: Transport) -> None:
        self._nodes, self._transport, self.messages = nodes, transport, 2 * nodes

    def product(self, operator: Operator, own: Tensor, halo: Tensor | None) -> Tensor:
        own = own.to(torch.promote_types(own.dtype, torch.float32))
        mean = self._transport.reduce(own.sum(0), "sum") / self._nodes
        if operator == "mixing":
            return mean.expand_as(own).clone()
        pull = mean - own
        if own.dtype != torch.float64:  # the mean's rounding error would add up over rounds
            pull -= self._transport.reduce(pull.sum(0), "sum") / self._nodes
        return pull if operator == "pull" else pull.neg_()

    def others(self, own: Tensor, halo: Tensor, wide: torch.dtype) -> Tensor:
        """The mean, as one row of the dtype `wide`."""
        total = own.sum(0, keepdim=True, dtype=wide)
        return self._transport.reduce(total, "sum").div_(self._nodes)

    def pull(self, own: Tensor, others: Tensor, dtype: torch.dtype) -> tuple[Tensor | None, float]:
        return others.to(dtype) - own.to(dtype), 1.0

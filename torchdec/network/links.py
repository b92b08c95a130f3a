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
    if matrix.layout == torch.strided:
        return torch.mm(matrix, rows)
    # torch.mm would zero its result and then copy it, which takes longer than a ring's product.
    result = rows.new_empty(matrix.shape[0], rows.shape[1])
    return torch.addmm(result, matrix, rows, beta=0, out=result)


class Links:
    """The rows of M and W for the local nodes, over the local columns and then the halo's."""

    def __init__(self, weights: Weights, placement: Placement) -> None:
        self.weights, self._local = weights, placement.local
        self.route = placement.route(weights.shares)
        self.messages = weights.shares.nnz  # in the whole network
        self._matrices: dict[tuple[Operator, torch.dtype, torch.device], Tensor] = {}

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

    def add_pull(self, target: Tensor, own: Tensor, halo: Tensor) -> None:
        """Add (M - I) times the rows to `target`, of any shape, layout and dtype. May overwrite `halo`."""
        wide = torch.promote_types(target.dtype, torch.float32)
        if len(own) > 1 or not self.weights.balanced:
            pull = self.product("pull", own.to(wide), halo.to(wide) if len(halo) else None)
            target.add_(pull.view(target.shape).to(target.device))
        elif len(halo):  # one node: a few scaled differences are far quicker than a product with one row
            own, (first, *shares) = own.to(wide), self._shares
            pull = halo[:1].to(wide).sub_(own)
            for j, share in enumerate(shares, start=1):
                pull.add_(halo[j : j + 1].to(wide).sub_(own), alpha=share / first)
            target.add_(pull.view(target.shape).to(target.device), alpha=first)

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

    def add_pull(self, target: Tensor, own: Tensor, halo: Tensor) -> None:
        pull = self.product("pull", own.to(torch.promote_types(target.dtype, torch.float32)), None)
        target.add_(pull.view(target.shape).to(target.device))

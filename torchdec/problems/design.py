"""All local nodes' feature matrices as one linear map, so that no loop runs over nodes.

Weights x have shape (k, c, d), for c outputs. Margins have shape (blocks, c, slots), with a row in each slot.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.data.shards import Batch, Shards
from torchdec.network.links import multiply, to_csr_tensor

SPARSE_DENSITY = 0.15  # below this share of non-zeros, sparse products are faster than dense ones
SPARSE_GRAM = 0.08  # above this share, AᵀA is faster with one of its factors dense
CHUNK = 2**17  # entries of the rows that are weighted at a time, so that they stay in the cache
PADDING = 1.3  # dense blocks hold at most this many slots per row


class DenseDesign:
    """Shards cut into blocks of one size, so that memory follows the rows and not the largest shard."""

    def __init__(self, blocks: Tensor, rows: Tensor, weights: Tensor, owners: Tensor | None = None) -> None:
        self.blocks, self.rows, self.weights, self.owners = blocks, rows, weights, owners
        self._transposed = blocks.mT

    def margins(self, x: Tensor) -> Tensor:
        return torch.bmm(x if self.owners is None else x.index_select(0, self.owners), self._transposed)

    def pull(self, slopes: Tensor, x: Tensor, alpha: float, beta: float) -> Tensor:
        """alpha · (each node's rows, weighted by their slopes) + beta · x."""
        if self.owners is None:
            return torch.baddbmm(x, slopes, self.blocks, alpha=alpha, beta=beta)
        return (beta * x).index_add_(0, self.owners, torch.bmm(slopes, self.blocks), alpha=alpha)

    def node_sums(self, values: Tensor, nodes: int) -> Tensor:
        """Add up (blocks, 1, slots) values by node."""
        sums = values.sum((1, 2))
        return sums if self.owners is None else sums.new_zeros(nodes).index_add_(0, self.owners, sums)


class SparseDesign:
    """One block-diagonal sparse matrix, in which a node's rows meet only that node's weights."""

    def __init__(self, features: sparse.csr_array, rows: Tensor, weights: Tensor, owners: Tensor) -> None:
        self.rows, self.weights, self.owners = rows, weights, owners
        width, nodes = features.shape[1], int(owners[-1]) + 1
        columns = features.indices + width * np.repeat(owners.cpu().numpy(), np.diff(features.indptr))
        matrix = sparse.csr_array((features.data, columns, features.indptr), (len(owners), nodes * width))
        self._matrix, self._transposed = (
            to_csr_tensor(side, weights.dtype, weights.device) for side in (matrix, matrix.T)
        )

    def margins(self, x: Tensor) -> Tensor:
        return multiply(self._matrix, x.mT.reshape(-1, x.shape[1]), rows_sum_to_zero=False).T[None]

    def pull(self, slopes: Tensor, x: Tensor, alpha: float, beta: float) -> Tensor:
        sums = multiply(self._transposed, slopes[0].T.contiguous(), rows_sum_to_zero=False)
        return (beta * x).add_(sums.view(len(x), -1, x.shape[1]).mT, alpha=alpha)

    def node_sums(self, values: Tensor, nodes: int) -> Tensor:
        return values.new_zeros(nodes).index_add_(0, self.owners, values.flatten())


Design = DenseDesign | SparseDesign


class Designs:
    """The design of all local rows, `whole`, and those of batches.

    A design's `rows` (blocks, slots) numbers the row in each slot, and its `weights` (blocks, 1, slots) are
    the rows' weights in f_i, 0 on padding. The layout follows from the whole network's data, not from
    the placement.
    """

    def __init__(self, shards: Shards, device: torch.device | str) -> None:
        features, self._device = shards.features, device
        stored = features.nnz if sparse.issparse(features) else features.size
        density = sum(shards.net.transport.gather_objects(stored)) / (shards.rows * features.shape[1])
        self._given, self._is_sparse = features, density < SPARSE_DENSITY
        if self._is_sparse:
            rows = torch.arange(features.shape[0], device=device)[None]
            weights = torch.full((1, *rows.shape), shards.row_weight, dtype=torch.float64, device=device)
            owners = torch.repeat_interleave(shards.local_sizes).to(device)
            self.whole: Design = SparseDesign(self.features, rows, weights, owners)
        else:
            self.whole = self._blocks(shards)

    @cached_property
    def features(self) -> Tensor | sparse.csr_array:
        """The local rows in order. A run on all rows never asks for them, and saves a dense copy."""
        return sparse.csr_array(self._given) if self._is_sparse else self._dense(self._given)

    def squared_row_norms(self) -> Tensor:
        if isinstance(self.features, Tensor):
            return self.features.square().sum(1)
        return torch.as_tensor(self.features.astype(float).power(2).sum(1), device=self._device)

    def of(self, batch: Batch) -> Design:
        rows, weights = batch.rows.to(self._device), batch.weights.to(self._device)
        if isinstance(self.features, Tensor):
            return DenseDesign(self.features[rows], rows, weights[:, None])
        features = self.features[batch.rows.flatten().numpy()]
        if rows.numel() * features.shape[1] <= 1_000_000:  # building a sparse design would take longer
            blocks = torch.as_tensor(features.toarray()).to(weights).view(*rows.shape, -1)
            return DenseDesign(blocks, rows, weights[:, None])
        owners = torch.arange(len(rows), device=self._device).repeat_interleave(rows.shape[1])
        return SparseDesign(features, rows.reshape(1, -1), weights.reshape(1, 1, -1), owners)

    def gram(self, weights: Tensor) -> Tensor:
        """Aᵀ diag(weights) A over all local rows A, for weights in the layout of `whole`."""
        if not isinstance(self.whole, DenseDesign):
            return torch.as_tensor(_sparse_gram(self.features, weights.flatten().cpu().numpy())).to(weights)
        rows = self.whole.blocks.flatten(0, 1)
        width = rows.shape[1]
        total, size = rows.new_zeros(width, width), max(1024, CHUNK // width)
        strip = max(32, 8 * math.ceil(width / 24))  # three strips of the upper half are 2/3 of the work
        for part, scales in zip(rows.split(size), weights.reshape(-1, 1).split(size), strict=True):
            scaled = part * scales
            for top in range(0, width, strip):
                total[top : top + strip, top:].addmm_(part[:, top : top + strip].T, scaled[:, top:])
        return total.triu().add_(total.triu_(1).T)

    def _blocks(self, shards: Shards) -> DenseDesign:
        rows, real, owners = block_layout(shards)
        if real.all():
            blocks = self.features.view(*rows.shape, -1)
        else:  # padding has zero features, so it adds nothing to a gradient without a mask
            blocks = self._dense(self._given[rows.flatten().numpy()]).view(*rows.shape, -1)
            blocks[~real] = 0
        rows, real, owners = (tensor.to(self._device) for tensor in (rows, real, owners))
        weights = real[:, None].double() * shards.row_weight
        return DenseDesign(blocks, rows, weights, None if len(owners) == len(shards.local_sizes) else owners)

    def _dense(self, rows: Any) -> Tensor:
        array = rows.toarray() if sparse.issparse(rows) else rows
        return torch.as_tensor(array, dtype=torch.float64, device=self._device).contiguous()


def _sparse_gram(rows: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    weighted, (count, width) = rows.astype(float), rows.shape
    weighted.data *= np.repeat(weights, np.diff(rows.indptr))
    if rows.nnz < SPARSE_GRAM * count * width:
        return (rows.T @ weighted).toarray()
    total, size = np.zeros((width, width)), max(1024, CHUNK // width)
    for start in range(0, count, size):
        total += rows[start : start + size].T @ weighted[start : start + size].toarray()
    return total


def block_layout(shards: Shards) -> tuple[Tensor, Tensor, Tensor]:
    """Local rows in equal blocks: (blocks, slots) row numbers, which slots are real, and the owners."""
    slots = int(shards.sizes.max())
    while (-(-shards.sizes // slots)).sum() * slots > PADDING * shards.rows:
        slots = int(slots * 0.8)
    counts = -(-shards.local_sizes // slots)
    owners = torch.repeat_interleave(counts)
    first_slot = (torch.arange(len(owners)) - (counts.cumsum(0) - counts)[owners]) * slots
    within, sizes = first_slot[:, None] + torch.arange(slots), shards.local_sizes[owners, None]
    return shards.starts[owners, None] + within % sizes, within < sizes, owners

"""The parameters of the sampled clients alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.network.stacked import held
from torchdec.optim.flat import Flat, like_parameter
from torchdec.optim.local import node_rows
from torchdec.optim.sampled import pick_rows


class ChosenRows(Flat):
    """A `Flat` with a row for each `chosen` local node (None for all), which never touches the others."""

    def __init__(self, parameters: Sequence[Tensor], rows: int, chosen: Tensor | None = None) -> None:
        super().__init__(parameters, rows)
        self.chosen = chosen

    def values(self) -> Tensor:
        rows = self._some()
        return super().values() if rows is None else self._joined(self._pick(self.parameters, rows))

    def gradients(self) -> Tensor:
        rows = self._some()
        if rows is None:
            return super().gradients()
        return self._joined(self._pick([p.grad for p in self.parameters], rows))

    def by_parameter(self) -> list[Tensor]:
        """`values()` as a matrix for each parameter, which saves the copy that joins them."""
        rows = self._some()
        if rows is None:
            parts = zip(self.parameters, self.widths, strict=True)
            return [held(p).reshape(self.rows, width).to(self.dtype) for p, width in parts]
        return [block.to(self.dtype) for block in self._pick(self.parameters, rows)]

    def write(self, matrix: Tensor) -> None:
        rows = self._some()
        if rows is None:
            return super().write(matrix)
        for p, block in zip(self.parameters, self._blocks(matrix), strict=True):
            node_rows(p, p).index_copy_(0, rows, block)

    def add_to_gradients(self, matrix: Tensor) -> None:
        rows = self._some()
        for p, block in zip(self.parameters, self._blocks(matrix), strict=True):
            if not p.requires_grad or not len(block):
                continue
            if rows is None:
                p.grad = like_parameter(block, p) if p.grad is None else like_parameter(block, p) + p.grad
            elif p.grad is None or p.grad.is_sparse:
                p.grad = (
                    sparse_rows(block, rows, p) if p.grad is None else p.grad + sparse_rows(block, rows, p)
                )
            else:
                p.grad.index_add_(0, rows, block)

    def _some(self) -> Tensor | None:
        if self.chosen is None or len(self.chosen) == self.rows:
            return None
        return self.chosen.to(self.parameters[0].device)

    def _blocks(self, matrix: Tensor) -> list[Tensor]:
        parts = zip(self.parameters, self._split(matrix), strict=True)
        return [part.reshape(len(part), *node_rows(p, p).shape[1:]).to(p.dtype) for p, part in parts]

    def _pick(self, tensors: Sequence[Tensor | None], rows: Tensor) -> list[Tensor]:
        return [
            held(p).new_zeros(len(rows), width)
            if tensor is None or not len(rows)
            else pick_rows(held(tensor), rows).reshape(len(rows), width)
            for p, tensor, width in zip(self.parameters, tensors, self.widths, strict=True)
        ]

    def _joined(self, blocks: list[Tensor]) -> Tensor:
        return (torch.cat(blocks, 1) if len(blocks) > 1 else blocks[0]).to(self.dtype)


def sparse_rows(values: Tensor, rows: Tensor, parameter: Tensor) -> Tensor:
    """A gradient for a stacked parameter that stores only the ascending `rows`."""
    return torch.sparse_coo_tensor(
        rows[None].to(values.device), values, parameter.shape, is_coalesced=True, check_invariants=False
    )

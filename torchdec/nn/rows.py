"""Taking some nodes' rows out of stacked tensors, and putting them back."""

from typing import Any

import torch
from torch import Tensor

from torchdec.optim.local import serve_bare_optimizers


def select(tensors: tuple[Tensor, ...], rows: Tensor) -> tuple[Tensor, ...]:
    """Copies of the rows. Their gradients reach `tensors` as sparse ones, which hold those rows alone."""
    if any(tensor.requires_grad for tensor in tensors):
        serve_bare_optimizers()
    return tuple(
        (_Select.apply if tensor.requires_grad else Tensor.__getitem__)(tensor, rows.to(tensor.device))
        for tensor in tensors
    )


def store(tensors: tuple[Tensor, ...], rows: Tensor, values: tuple[Tensor, ...]) -> None:
    stacks = isinstance(values, tuple) and all(
        isinstance(new, Tensor) and new.shape[1:] == old.shape[1:]
        for old, new in zip(tensors, values, strict=True)
    )
    if not stacks:
        raise ValueError(
            "forward changed the shape of a buffer, so it cannot be stacked: give it its final size, "
            "or keep it in a plain attribute"
        )
    for tensor, new in zip(tensors, values, strict=True):
        tensor.index_copy_(0, rows.to(tensor.device), new.detach().to(tensor))


class _Select(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, rows: Tensor) -> Tensor:
        ctx.rows, ctx.shape = rows, tensor.shape
        return tensor.index_select(0, rows)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return torch.sparse_coo_tensor(
            ctx.rows[None], grad.contiguous(), ctx.shape, check_invariants=False
        ), None

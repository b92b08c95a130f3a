"""Linear layers and activations in a row take the node axis as it is, without vmap's cost on each call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

_ELEMENTWISE = (nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Identity)
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def applies(module: nn.Module, args: tuple[Any, ...]) -> bool:
    """Whether the input is a batch of vectors for each node, and nothing can see that they are stacked."""
    if len(args) != 1 or not isinstance(args[0], Tensor) or args[0].ndim != 3 or args[0].is_sparse:
        return False
    layers = layers_of(module)
    return (
        all(type(layer) in (nn.Linear, *_ELEMENTWISE) for layer in layers)
        and type(next(iter(layers), None)) is nn.Linear
        and args[0].shape[2] == layers[0].in_features  # else let torch say what is wrong, in a node's terms
        and not any(getattr(sub, hooks) for sub in (module, *layers) for hooks in _HOOKS)
        and not any("forward" in vars(sub) for sub in (module, *layers))
        and not any(getattr(nn.modules.module, f"_global{hooks}") for hooks in _HOOKS)
    )


def forward(module: nn.Module, x: Tensor, rows: Callable[[Tensor], Tensor]) -> Tensor:
    """`rows` maps each stacked parameter to the rows of the nodes that compute."""
    for layer in layers_of(module):
        if type(layer) is nn.Linear:
            x = _linear(x, rows(layer.weight), None if layer.bias is None else rows(layer.bias))
        else:
            x = layer(x)
    return x.contiguous()


def layers_of(module: nn.Module) -> list[Any]:
    return list(module) if type(module) is nn.Sequential else [module]


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As (W xᵀ)ᵀ, so that W's gradient comes out in W's layout and autograd need not transpose it."""
    return (torch.bmm(weight, x.mT) if bias is None else torch.baddbmm(bias[..., None], weight, x.mT)).mT

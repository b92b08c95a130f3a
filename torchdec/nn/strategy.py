"""How to run a module for many nodes. Fixed rules and not a timing, so that a run can be repeated exactly."""

import sys
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch._C._dynamo import eval_frame
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils._pytree import tree_leaves

from torchdec.nn.mapping import Refused

Way = Literal["vmap", "channels last", "loop"]

# On a CPU, vmap's grouped convolutions lose to a loop once one node's feature maps hold about this much.
LARGE_FEATURE_MAPS = 2**16

EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_LOOKUPS = (nn.functional.embedding, nn.functional.embedding_bag)
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def fastest(submodules: Sequence[nn.Module], inputs: Sequence[Tensor | list[Any]], nodes: int) -> Way:
    """The way to try first; only "loop" is sure to work. `inputs` have the node axis first."""
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    if len(tensors) < len(inputs) or any(map(_has_padding, submodules)):
        return "loop"
    first = next((sub for sub in submodules if isinstance(sub, _CONVOLUTIONS)), None)
    if first is not None:
        values = max((x.shape[1:].numel() for x in tensors if x.is_cpu), default=0)
        if values * max(1, first.out_channels / first.in_channels) >= LARGE_FEATURE_MAPS:
            return "channels last"  # a loop still, in the layout that a CPU convolves and pools faster
    return "vmap" if nodes > 1 else "loop"


class NoPaddedLookup(TorchFunctionMode):
    """Fails an attempt with vmap on a bare `F.embedding(padding_idx=...)`, which no submodule gives away."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is nn.functional.embedding and kwargs.get("padding_idx") is not None:
            raise RuntimeError("vmap gets an embedding with padding_idx wrong: leave out vectorize=True")
        return function(*args, **kwargs)


class Inspection(TorchFunctionMode):
    """Refuses in the forward pass what would go wrong in the backward pass.

    That is a sparse gradient, and `torch.utils.checkpoint`, whose second pass would find stacked parameters.
    """

    def __init__(self, submodules: Sequence[nn.Module]) -> None:
        super().__init__()
        self._submodules, self._caller = submodules, sys._getframe(1)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (kwargs or {}).get("sparse") and function in _LOOKUPS:
            raise Refused(
                f"{function.__name__}(sparse=True) does not work inside Replicas: leave out sparse=True, "
                "or use nn.Embedding(sparse=True)"
            )
        frame: Any = sys._getframe()
        while frame not in (None, self._caller) and frame.f_globals is not vars(checkpoint):
            frame = frame.f_back
        if frame not in (None, self._caller):
            own = {
                id(t) for sub in self._submodules for t in (*sub._parameters.values(), *sub._buffers.values())
            }
            if any(isinstance(x, Tensor) and id(x) in own for x in tree_leaves((args, kwargs))):
                raise Refused(
                    "activation checkpointing does not work inside Replicas: switch it off (in transformers, "
                    "by activation_checkpointing_disable()), and pass chunk_size=1 to Replicas, which holds "
                    "one node's activations at a time"
                )
        return function(*args, **(kwargs or {}))


def is_compiled(submodules: Sequence[nn.Module]) -> bool:
    """Whether torch.compile would try to trace an `Inspection`."""
    if torch.compiler.is_compiling() or eval_frame.get_eval_frame_callback():
        return True
    return any(hasattr(sub, "_orig_mod") or sub._compiled_call_impl for sub in submodules)


def check_vmap(submodules: Sequence[nn.Module]) -> None:
    if any(map(_has_padding, submodules)):
        raise ValueError("vmap gets an Embedding with padding_idx wrong: leave out vectorize=True")


def clips_weights(submodules: Sequence[nn.Module]) -> bool:
    return any(isinstance(sub, EMBEDDINGS) and sub.max_norm is not None for sub in submodules)


def _has_padding(module: nn.Module) -> bool:
    """vmap joins the nodes' embedding tables into one, in which only node 0's padding row stays fixed."""
    return isinstance(module, nn.Embedding) and module.padding_idx is not None

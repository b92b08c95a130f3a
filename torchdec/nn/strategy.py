"""Whether vmap suits a module. Fixed rules and not a timing, so that a run can be repeated exactly."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

# On a CPU, vmap's grouped convolutions lose to a loop once a node's batch holds a few times this many values.
SMALL_BATCH_VALUES = 2048

EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def suits_vmap(submodules: Sequence[nn.Module], inputs: Sequence[Tensor | list[Any]]) -> bool:
    """`inputs` have the node axis first."""
    tensors = [x for x in inputs if isinstance(x, Tensor)]
    if len(tensors) < len(inputs) or any(map(_has_padding, submodules)):
        return False
    large = any(x.is_cpu and x.shape[1:].numel() > SMALL_BATCH_VALUES for x in tensors)
    return not (large and any(isinstance(sub, _CONVOLUTIONS) for sub in submodules))


def check_vmap(submodules: Sequence[nn.Module]) -> None:
    if any(map(_has_padding, submodules)):
        raise ValueError("vmap gets an Embedding with padding_idx wrong: leave out vectorize=True")


def clips_weights(submodules: Sequence[nn.Module]) -> bool:
    return any(isinstance(sub, EMBEDDINGS) and sub.max_norm is not None for sub in submodules)


def _has_padding(module: nn.Module) -> bool:
    """vmap joins the nodes' embedding tables into one, in which only node 0's padding row stays fixed."""
    return isinstance(module, nn.Embedding) and module.padding_idx is not None

"""What a rank that joins gets from one that trains: the parameters, and the state of the optimizer inside."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from torchdec.network.elastic import packing
from torchdec.optim.sampled import parameters

SCHEDULED = ("lr", "momentum", "betas")  # what torch's schedulers set, often from its value a step before


def give(optimizer: Optimizer) -> dict[str, Any]:
    """A copy, since the training goes on while it travels."""
    own, state = parameters(optimizer), optimizer.state_dict()
    on_host = {
        i: [key for key, value in entries.items() if isinstance(value, Tensor) and value.is_cpu]
        for i, entries in state["state"].items()
        if isinstance(entries, dict) and isinstance(i, int) and not own[i].is_cpu
    }
    return packing.copied({"parameters": own, "optimizer": state, "on_host": on_host})


def check(optimizer: Optimizer) -> None:
    """Refuse now what would otherwise fail only after the first loss."""
    try:
        packing.pack([parameters(optimizer), optimizer.state_dict()])
    except TypeError as error:
        name = type(optimizer).__name__
        raise TypeError(f"{name}'s state must reach a restarted rank without pickle, and {error}") from None


@torch.no_grad()
def take(optimizer: Optimizer, given: dict[str, Any], *, scheduled: bool) -> None:
    """With `scheduled`, the options that a scheduler sets stay as they are: it catches up by itself."""
    own, state = parameters(optimizer), given["optimizer"]
    for parameter, values in zip(own, given["parameters"], strict=True):
        parameter.copy_(values)
    for ours, theirs in zip(optimizer.param_groups, state["param_groups"], strict=True):
        theirs.update({key: ours[key] for key in SCHEDULED if scheduled and key in ours})
    optimizer.load_state_dict(state)
    for i, parameter in enumerate(
        own
    ):  # torch has cast each tensor to its parameter's dtype, and garbled text
        if isinstance(entries := state["state"].get(i), dict) and parameter in optimizer.state:
            for key, value in entries.items():
                stays = key in given["on_host"].get(i, ())
                optimizer.state[parameter][key] = value if stays else _beside(parameter, value)


def _beside(parameter: Tensor, value: Any) -> Any:
    """On the parameter's device, and in its memory format, which fused kernels need."""
    if type(value) is Tensor and not value.is_sparse and value.shape == parameter.shape:
        return torch.empty_like(parameter, dtype=value.dtype).copy_(value)
    return tree_map_only(Tensor, lambda t: t.to(parameter.device), value)

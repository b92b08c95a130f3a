"""How a process holds a tensor: with a node axis or without, whole or as a shard."""

from typing import Any

from torch import Tensor
from torch.nn import Parameter


def mark_stacked(parameter: Parameter) -> Parameter:
    """Tell a parameter with a node axis from a plain one. Their shape alone cannot."""
    parameter._torchdec_stacked = True  # type: ignore[attr-defined]
    return parameter


def is_stacked(tensor: Tensor) -> bool:
    return getattr(tensor, "_torchdec_stacked", False)


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a DTensor, as under FSDP2. Importing that class would slow every start."""
    return hasattr(tensor, "device_mesh")


def held(tensor: Any) -> Tensor:
    """The entries in this process, detached: writing to them changes `tensor`."""
    return tensor.detach().to_local() if is_sharded(tensor) else tensor.detach()

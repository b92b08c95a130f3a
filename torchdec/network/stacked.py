"""The mark that tells parameters with a node axis from plain ones. Their shape alone cannot."""

from torch import Tensor
from torch.nn import Parameter


def mark_stacked(parameter: Parameter) -> Parameter:
    parameter._torchdec_stacked = True  # type: ignore[attr-defined]
    return parameter


def is_stacked(tensor: Tensor) -> bool:
    return getattr(tensor, "_torchdec_stacked", False)

"""Linear layers under vmap, arranged so that a weight's gradient comes out in the weight's own layout."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode


class WeightsFirst(TorchFunctionMode):
    """Computes (W xᵀ)ᵀ for x Wᵀ. Otherwise autograd transposes every node's gradient, in a slow copy."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is F.linear and not kwargs and _pays(*args[:2]):
            x, weight, bias = (*args, None)[:3]
            y = (weight @ x.T).T.contiguous()
            return y if bias is None else y.add_(bias)
        return function(*args, **(kwargs or {}))


def _pays(x: Tensor, weight: Tensor) -> bool:
    """It copies the output twice instead, so that must be much the smaller."""
    return x.ndim == weight.ndim == 2 and 4 * len(x) <= x.shape[1]

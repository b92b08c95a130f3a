"""The built-in regularizers and feasible sets."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import one_of, positive
from torchdec.prox.base import Prox


@dataclass(frozen=True)
class L1(Prox):
    """The regularizer `weight` · |x|_1.

    Args:
        weight: how strongly to pull entries to zero.

    Examples:
        >>> td.prox.L1(1.0)(torch.tensor([[3.0, 0.5, -2.0]]))
        tensor([[ 2.,  0., -1.]])
    """

    weight: float

    def __post_init__(self) -> None:
        positive("weight", self.weight, zero=True)

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        if isinstance(step, Tensor):
            return u - u.clamp(-self.weight * step, self.weight * step)
        return torch.nn.functional.softshrink(u, self.weight * step)

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sum(1)


class FeasibleSet(Prox):
    def check_start(self, x: Tensor) -> None:
        nearest = self.decode(self(self.encode(x)))
        if not torch.allclose(nearest, x, rtol=1e-5, atol=1e-7) or not (self.euclidean or (x > 0).all()):
            raise ValueError(f"the start lies outside {self}: {self._remedy}")

    _remedy = "move the parameters into the set before building the optimizer"


@dataclass(frozen=True)
class Ball(FeasibleSet):
    """The Euclidean ball around zero.

    Args:
        radius: the largest norm that a node's parameters in the group may have.
    """

    radius: float

    def __post_init__(self) -> None:
        positive("radius", self.radius)

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return u * (self.radius / torch.linalg.vector_norm(u, dim=1, keepdim=True).clamp_(min=self.radius))


@dataclass(frozen=True)
class Box(FeasibleSet):
    """Every coordinate between two bounds.

    Args:
        low, high: the smallest and the largest value allowed. Either may be infinite.
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.low <= self.high:
            raise ValueError(f"a box needs low <= high, got {self.low} and {self.high}")

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        return u.clamp(self.low, self.high)


@dataclass(frozen=True)
class Simplex(FeasibleSet):
    """Non-negative coordinates that sum to 1.

    Args:
        geometry: "euclidean" projects after each step. "entropic" multiplies the coordinates by factors, and
            so keeps them positive.
    """

    geometry: str = "euclidean"
    _remedy = "start from the uniform point, with every coordinate 1/n"

    def __post_init__(self) -> None:
        one_of("geometry", self.geometry, ("euclidean", "entropic"))

    @property
    def euclidean(self) -> bool:  # type: ignore[override]
        return self.geometry == "euclidean"

    def __call__(self, u: Tensor, step: float | Tensor = 1.0) -> Tensor:
        if not self.euclidean:
            return u.log_softmax(1)
        sizes = torch.arange(1, u.shape[1] + 1, dtype=u.dtype, device=u.device)
        threshold = ((u.sort(1, descending=True).values.cumsum(1) - 1) / sizes).amax(1, keepdim=True)
        return (u - threshold).clamp_(min=0)

    def encode(self, x: Tensor) -> Tensor:
        # A coordinate that has underflowed could never return from ln 0.
        return x if self.euclidean else x.clamp(min=torch.finfo(x.dtype).tiny).log()

    def decode(self, u: Tensor) -> Tensor:
        return u if self.euclidean else u.exp()


def from_dict(fields: dict[str, Any], current: Prox | None = None) -> Prox:
    """The inverse of `Prox.to_dict`. A stored name never leads to code: a user's kind must be `current`."""
    kinds = {kind.__name__: kind for kind in (L1, Ball, Box, Simplex)}
    name, values = fields["kind"], {key: value for key, value in fields.items() if key != "kind"}
    if type(current).__name__ != name or type(current) in kinds.values():
        if name not in kinds:
            raise ValueError(
                f"this state has a prox of the class {name}: give its group a {name} before loading"
            )
        return kinds[name](**values)
    assert current is not None
    for key, value in values.items():
        own = vars(current).get(key)
        if isinstance(value, Tensor) and isinstance(own, Tensor):
            # Rows for the nodes of another placement are not this process's.
            value = value.to(own.device, copy=True) if value.shape == own.shape else own
        vars(current)[key] = value
    return current

"""What the training loop asks of a problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdec.common.docstrings import inherit_arguments
from torchdec.data.shards import Batch, Shards
from torchdec.network.network import Network
from torchdec.prox.base import Prox


@dataclass(frozen=True)
class Measurement:
    """The state of a run, the same on every rank."""

    loss: float  # the whole objective at the nodes' average
    consensus_error: float  # the worst node's distance from the average, over the average's norm
    residual: float | None = None  # zero at a solution only, as a gradient's norm is; None if there is none
    extras: dict[str, float] = field(default_factory=dict)  # such as "accuracy"


class Problem(ABC):
    """The mean over the nodes of f_i, with stacked parameters of its own.

    `constants` names the attributes that a run hands to a method's arguments of the same name. Most are
    computed when first read, by all ranks together.

    Args:
        shards: the rows and targets of each node, as `td.data.Shards`.
        l2: the weight of the penalty l2/2 |x|².
        l1: the weight of the penalty l1 |x|_1, which makes weights exactly zero. It needs a method that takes
            a prox.
        device: where to compute, such as "cpu" or "cuda".
    """

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True
    saddle: ClassVar[bool] = False
    residual_name: ClassVar[str] = "gradient norm"
    linear: ClassVar[bool] = False  # a loss of the margins, which a run can regularize
    constants: ClassVar[tuple[str, ...]] = ()
    batch_size: ClassVar[int | None] = None  # rows per node and step, unless the user says otherwise

    net: Network
    shards: Shards | None = None
    prox: Prox | None = None
    l2 = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        inherit_arguments(cls)

    @abstractmethod
    def groups(self) -> list[dict[str, Any]]:
        """The parameter groups, for an optimizer."""

    @abstractmethod
    def backward(self, batch: Batch | None = None) -> None:
        """Set `.grad` to each node's gradient at the parameters, on a `batch` or on all its rows."""

    @abstractmethod
    def losses(self, batch: Batch | None = None) -> Tensor:
        """Each local node's f_i at the parameters, on a `batch` or on all its rows."""

    def losses_and_backward(self) -> Tensor:
        """`losses` and `backward`, on all rows."""
        self.backward()
        return self.losses()

    @abstractmethod
    def measure(self) -> Measurement:
        """Evaluate the parameters. Every rank must call this."""

    @abstractmethod
    def export(self) -> dict[str, Tensor]:
        """The nodes' average, as the `state_dict` of a plain module. Every rank must call this."""

    def parameters(self) -> list[Tensor]:
        return [p for group in self.groups() for p in group["params"]]

    def constant(self, name: str, default: Any = None) -> Any:
        return getattr(self, name) if name in self.constants else default


def require_features(size: object) -> None:
    """Refuse data whose features have a `size` of 0, by any norm."""
    if not size:
        raise ValueError("every feature is zero, so there is nothing to learn: check the data")


def average_and_spread(x: Tensor, net: Network) -> tuple[Tensor, float]:
    """The mean of the (k, d) rows, and the worst node's distance from it over its norm."""
    mean = net.average(x)
    distance = float(net.maximum(torch.linalg.vector_norm(x - mean, dim=1)))
    spread = distance / (float(torch.linalg.vector_norm(mean)) or 1.0)
    return mean, 0.0 if spread < 1e-14 else spread  # the mean of equal rows is only rounded to them

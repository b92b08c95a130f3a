"""What a model, its optimizer and a monitor tell each other, although none is given the other."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from torchdec.network.stacked import is_stacked

if TYPE_CHECKING:
    from torchdec.network.network import Network

_modules = WeakTensorKeyDictionary()
_federations = WeakTensorKeyDictionary()
_computing: weakref.WeakKeyDictionary[Network, int] = weakref.WeakKeyDictionary()

weighing: weakref.WeakSet[Network] = weakref.WeakSet()  # those whose newest optimizer weighs nodes by rows


@dataclass
class Federation:
    """How a server treats the nodes.

    Attributes:
        weights: of all m nodes in its mean.
        current: the nodes that got its latest model, or None if all hold that. Empty while a `private`
            round is under way.
        private: whether the clients' own models, and who took part, must stay secret.
    """

    weights: np.ndarray
    current: np.ndarray | None = None
    private: bool = False


def mark_personal(parameter: Tensor, personal: bool = True) -> None:
    parameter._torchdec_personal = personal  # type: ignore[attr-defined]


def is_personal(parameter: Tensor) -> bool:
    """Whether the parameter stays with its node."""
    return getattr(parameter, "_torchdec_personal", False)


def personal_tensors(module: nn.Module) -> set[Tensor]:
    """The personal parameters, and the buffers of each layer that has no other parameters."""
    if not (personal := set[Tensor](filter(is_personal, module.parameters()))):
        return personal
    layers = [sub for sub in module.modules() if set(map(is_personal, sub.parameters())) == {True}]
    return personal.union(*(layer.buffers() for layer in layers))


def mark_branching(parameter: Tensor) -> None:
    parameter._torchdec_branching = True  # type: ignore[attr-defined]


def is_branching(parameter: Tensor) -> bool:
    """Whether some nodes have left it unused while others used it, so that a row of zeros is no gradient."""
    return getattr(parameter, "_torchdec_branching", False)


def mark_module(module: nn.Module) -> None:
    for parameter in module.parameters():
        _modules[parameter] = weakref.ref(module)


def modules_of(parameters: Iterable[Tensor]) -> list[nn.Module]:
    """The marked modules that hold any of the parameters."""
    found = dict.fromkeys(_modules[p]() for p in parameters if p in _modules)
    return [module for module in found if module is not None]


def mark_federation(parameters: Iterable[Tensor], federation: Federation | None) -> None:
    for parameter in parameters:
        _federations[parameter] = federation


def federation_of(parameters: Iterable[Tensor]) -> Federation | None:
    return next(filter(None, map(_federations.get, parameters)), None)


def weights_of(parameters: Iterable[Tensor]) -> np.ndarray | None:
    federation = federation_of(parameters)
    return None if federation is None else federation.weights


def note_computing(net: Network, nodes: int) -> None:
    _computing[net] = nodes


def computing(net: Network) -> int:
    """How many local nodes were last chosen to compute, and so stand behind the mean of a loss."""
    return _computing.get(net, len(net.local_nodes))


def refuse_unnoised(parameters: Iterable[Tensor]) -> None:
    """For whatever would show the clients' own models to other ranks."""
    federation = federation_of(parameters)
    if federation and federation.private and federation.current is not None:
        raise RuntimeError(
            "within a private round the clients hold changes without noise, which this call would share: "
            "finish the round first, or take a mean or a score inside `with opt.solution():`"
        )


def warn_if_behind(parameters: Iterable[Tensor]) -> None:
    behind = [p for p in parameters if getattr(_federations.get(p), "current", None) is not None]
    refuse_unnoised(behind)
    if any(not is_stacked(p) or len(p) == 1 or (p != p[0]).any() for p in behind):
        warnings.warn(
            "the clients that are not sampled hold old models: for the server's model, make this call "
            "inside `with opt.solution():`",
            stacklevel=4,
        )

"""Calling a module with one node's tensors in place of its own."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

# Parameters, buffers, positional arguments and keyword arguments.
Inputs = tuple[tuple[Any, ...], tuple[Tensor, ...], tuple[Any, ...], dict[str, Any]]
Attributes = dict[tuple[int, str], Any]  # by the submodule's number and the attribute's name

_DERIVED = ("_flat_weights", "_flat_weight_refs")  # an RNN renews these from its parameters


@dataclass
class Outcome:
    output: Any
    buffers: tuple[Tensor, ...]
    attributes: Attributes  # those that this node's forward passes have set


class Binding:
    """Unlike `torch.func.functional_call`, finds the tensors once for all nodes, and undoes side effects.

    Attributes:
        parameters, buffers: the module's own, a tied one once.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.submodules = module, list(module.modules())
        self.parameters, parameter_slots = _slots([sub._parameters for sub in self.submodules])
        self.buffers, self._buffer_slots = _slots([sub._buffers for sub in self.submodules])
        self._slots = [*parameter_slots, *self._buffer_slots]
        self._convolutions: list[Any] = [
            sub._parameters
            for sub in self.submodules
            if type(sub) is nn.Conv2d and "weight" in sub._parameters
        ]
        self._shared = [dict(vars(sub)) for sub in self.submodules]

    def call(self, inputs: Inputs, attributes: Attributes, *, channels_last: bool = False) -> Outcome:
        """Works on copies of the buffers and arguments, so a failed or repeated call changes nothing."""
        parameters, buffers, *arguments = inputs
        args, kwargs = tree_map_only(Tensor, Tensor.clone, arguments)
        self._place([*parameters, *(buffer.clone() for buffer in buffers)])
        for table in self._convolutions if channels_last else ():
            table["weight"] = table["weight"].to(memory_format=torch.channels_last)  # the activations follow
        for (number, name), value in attributes.items():
            vars(self.submodules[number])[name] = value
        try:
            output = self.module(*args, **kwargs)
            buffers = tuple(table[name] for (table, name), *_ in self._buffer_slots)
        finally:
            self._place([*self.parameters, *self.buffers])
            attributes = self._take_attributes()
        return Outcome(output, buffers, attributes)

    def _place(self, tensors: list[Tensor]) -> None:
        for places, tensor in zip(self._slots, tensors, strict=True):
            for table, name in places:
                table[name] = tensor

    def _take_attributes(self) -> Attributes:
        """Remove what the forward pass stored, such as a cached graph, so that no other node sees it."""
        own: Attributes = {}
        for number, (sub, shared) in enumerate(zip(self.submodules, self._shared, strict=True)):
            now = vars(sub)
            changed = [name for name, value in now.items() if shared.get(name, now) is not value]
            if changed:
                own |= {(number, name): now[name] for name in changed if name not in _DERIVED}
                now.clear()
                now.update(shared)
        return own


def _slots(tables: list[Any]) -> tuple[tuple[Tensor, ...], list[list[tuple[Any, str]]]]:
    """The distinct tensors in the tables, and the places of each."""
    places: dict[Tensor, list[tuple[Any, str]]] = {}
    for table in tables:
        for name, tensor in table.items():
            if tensor is not None:
                places.setdefault(tensor, []).append((table, name))
    return tuple(places), list(places.values())

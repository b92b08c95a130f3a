"""Calling a module with one node's tensors in place of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdec.nn import containers, shared
from torchdec.nn.attributes import CONTAINERS, Attributes, Key, Watched

# Parameters, buffers, positional arguments and keyword arguments.
Inputs = tuple[tuple[Any, ...], tuple[Tensor, ...], tuple[Any, ...], dict[str, Any]]

_DERIVED = ("_flat_weights", "_flat_weight_refs")  # an RNN renews these from its parameters
_TORCHS_OWN = {*vars(nn.Module()), *_DERIVED}
_EDITABLE = (Tensor, *CONTAINERS)


@dataclass
class Outcome:
    output: Any
    buffers: tuple[Tensor, ...]
    attributes: Attributes  # those that this node's forward passes have set


class Binding:
    """Unlike `torch.func.functional_call`, finds the tensors once for all nodes, and undoes side effects.

    Attributes:
        parameters, buffers: the module's own, a tied one once. Without the parameters that all nodes share.
        switches: the values of all submodules' flags, such as `training`.
    """

    def __init__(self, module: nn.Module) -> None:
        self.module, self.submodules = module, list(module.modules())
        parameters = _slots([sub._parameters for sub in self.submodules])
        frozen = {p: parameters.pop(p) for p in list(parameters) if shared.is_shared(p)}
        buffers = _slots([sub._buffers for sub in self.submodules])
        self.parameters, self.buffers, self._frozen = tuple(parameters), tuple(buffers), tuple(frozen)
        self._lent = [shared.lend(p) for p in frozen]
        self._buffer_slots = list(buffers.values())
        self._slots = [*parameters.values(), *frozen.values(), *self._buffer_slots]
        self._convolutions: list[Any] = [
            sub._parameters
            for sub in self.submodules
            if type(sub) is nn.Conv2d and "weight" in sub._parameters
        ]
        self._common = [dict(vars(sub)) for sub in self.submodules]
        self._hooks, self._buffer_count = self._count_hooks(), self._count_buffers()
        self._editable: Attributes = {
            (sub, name): values[name]
            for sub, values in zip(self.submodules, self._common, strict=True)
            for name in values.keys() - _TORCHS_OWN
            if isinstance(values[name], _EDITABLE)
        }
        self._copies: dict[int, Watched] = {}  # of those, by id. One serves until a node edits it

    @property
    def switches(self) -> tuple[bool, ...]:
        return tuple([value for values in self._common for value in values.values() if type(value) is bool])

    def call(self, inputs: Inputs, attributes: Attributes, *, channels_last: bool = False) -> Outcome:
        """Works on copies of buffers, arguments and attributes: a failed or repeated call changes nothing."""
        parameters, buffers, *arguments = inputs
        args, kwargs = containers.closed(tree_map_only(Tensor, Tensor.clone, arguments))
        self._place([*parameters, *self._lent, *(buffer.clone() for buffer in buffers)])
        for table in self._convolutions if channels_last else ():
            table["weight"] = table["weight"].to(memory_format=torch.channels_last)  # the activations follow
        lent = self._give_attributes(attributes)
        try:
            output = self.module(*args, **kwargs)
            buffers = tuple(table[name] for (table, name), *_ in self._buffer_slots)
        finally:
            self._place([*self.parameters, *self._frozen, *self.buffers])
            attributes = self._take_attributes(lent)
        if self._count_buffers() != self._buffer_count:
            self._refuse_new_buffer()
        if not isinstance(output, Tensor):
            output = containers.opened(output, containers.is_cache)
        return Outcome(output, buffers, attributes)

    @contextmanager
    def as_at_first(self) -> Iterator[None]:
        """For calls made again in the backward pass, by when the attributes or the mode may have changed."""
        present = [dict(vars(sub)) for sub in self.submodules]
        self._reset(self._common)
        try:
            yield
        finally:
            self._reset(present)

    def _place(self, tensors: list[Tensor]) -> None:
        for places, tensor in zip(self._slots, tensors, strict=True):
            for table, name in places:
                table[name] = tensor

    def _give_attributes(self, own: Attributes) -> dict[Key, Watched]:
        """Set the node's own attributes, and copies of the common ones that could be edited in place."""
        lent = {}
        for key, value in self._editable.items():
            if key not in own:
                if id(value) not in self._copies:
                    self._copies[id(value)] = Watched(value, copied=True)
                lent[key] = self._copies[id(value)]
                vars(key[0])[key[1]] = lent[key].value
        for (sub, name), value in own.items():
            vars(sub)[name] = Watched(value, copied=True).value
        return lent

    def _take_attributes(self, lent: dict[Key, Watched]) -> Attributes:
        """Remove what the forward pass stored, such as a cached graph, so that no other node sees it."""
        for (sub, name), copy in lent.items():
            if copy.edited():
                self._copies.pop(id(self._editable[sub, name]), None)
            elif vars(sub).get(name) is copy.value:
                vars(sub)[name] = self._editable[sub, name]
        own: Attributes = {}
        for sub, common in zip(self.submodules, self._common, strict=True):
            now = vars(sub)
            changed = [name for name, value in now.items() if common.get(name, now) is not value]
            if changed:
                own |= {(sub, name): now[name] for name in changed if name not in _DERIVED}
                now.clear()
                now.update(common)
        if own and self._hooks != (hooks := self._count_hooks()):
            # Hooks serve all nodes, and so must the flag by which a module knows that it has set them.
            self._hooks = hooks
            for sub, name in [key for key, value in own.items() if value is True]:
                vars(sub)[name] = self._common[self.submodules.index(sub)][name] = own.pop((sub, name))
        return own

    def _reset(self, values: list[dict[str, Any]]) -> None:
        for sub, own in zip(self.submodules, values, strict=True):
            vars(sub).clear()
            vars(sub).update(own)

    def _count_hooks(self) -> int:
        return sum([len(sub._forward_hooks) + len(sub._forward_pre_hooks) for sub in self.submodules])

    def _count_buffers(self) -> int:
        return sum([b is not None for sub in self.submodules if sub._buffers for b in sub._buffers.values()])

    def _refuse_new_buffer(self) -> None:
        known = set(self.buffers)
        new = [(sub, name) for sub in self.submodules for name, b in sub._buffers.items() if b not in known]
        names = [name for sub, name in new if sub._buffers[name] is not None]
        for sub, name in new:
            sub._buffers[name] = None
        raise ValueError(
            f"forward created the buffer {names[0]}, which has no node axis: call the module on one batch "
            "before giving it to Replicas, or keep it in a plain attribute"
        )


def _slots(tables: list[Any]) -> dict[Tensor, list[tuple[Any, str]]]:
    """The places of each distinct tensor in the tables."""
    places: dict[Tensor, list[tuple[Any, str]]] = {}
    for table in tables:
        for name, tensor in table.items():
            if tensor is not None:
                places.setdefault(tensor, []).append((table, name))
    return places

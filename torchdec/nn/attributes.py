"""What forward passes store on a module, such as a side loss or a cache: each node keeps its own."""

import copy
import operator
from collections import deque
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchdec.nn import mapping

Key = tuple[nn.Module, str]
Attributes = dict[Key, Any]

CONTAINERS = (list, dict, set, deque)


class Watched:
    """Tells whether a value's lists, dicts, sets or tensors are edited in place."""

    def __init__(self, value: Any, *, copied: bool) -> None:
        self._contents: list[tuple[Any, list[Any]]] = []
        self._tensors: list[tuple[Tensor, int]] = []
        with torch.inference_mode(False):  # or a copy would not count its edits
            self.value = self._visit(value, copied)

    def edited(self) -> bool:
        return any(tensor._version != version for tensor, version in self._tensors) or any(
            len(now := _entries(container)) != len(before) or not all(map(operator.is_, now, before))
            for container, before in self._contents
        )

    def _visit(self, value: Any, copied: bool) -> Any:
        if type(value) is Tensor and not value.requires_grad and value.layout == torch.strided:
            value = value.clone() if copied else value
            if not value.is_inference():
                self._tensors.append((value, value._version))
        elif isinstance(value, CONTAINERS):
            value = copy.copy(value) if copied else value
            for key, entry in list(value.items() if isinstance(value, dict) else enumerate(value)):
                if isinstance(entry, (Tensor, *CONTAINERS)) and not isinstance(value, set):
                    value[key] = self._visit(entry, copied)
            self._contents.append((value, _entries(value)))
        return value


@dataclass
class _Shown:
    nodes: list[int]
    watched: Watched
    stacked: bool  # or else a list with an entry for each node
    hidden: list[Any]  # the module's own value, if it has one


class NodeAttributes:
    """Between passes the module shows the values of the last pass's nodes, stacked as outputs are.

    Attributes:
        own: by local node.
    """

    def __init__(self) -> None:
        self.own: dict[int, Attributes] = {}
        self.nodes: list[int] = []  # those of the last pass
        self._shown: dict[Key, _Shown] = {}

    def show(self) -> None:
        if not self.own:
            return
        rows = [self.own.get(node, {}) for node in self.nodes]
        for key in dict.fromkeys(key for row in rows for key in row):
            values = [row.get(key, vars(key[0]).get(key[1])) for row in rows]
            value = mapping.stacked(values)
            self.put(key, value, stacked=value is not values)

    def put(self, key: Key, value: Any, *, stacked: bool = True) -> None:
        table, name = vars(key[0]), key[1]
        hidden = [table[name]] if name in table else []
        self._shown[key], table[name] = (
            _Shown(self.nodes, Watched(value, copied=False), stacked, hidden),
            value,
        )

    def hide(self) -> None:
        """Give the module its own values back, and the nodes whatever the user has assigned since."""
        while self._shown:
            (module, name), shown = self._shown.popitem()
            table = vars(module)
            if name in table and table[name] is shown.watched.value and not shown.watched.edited():
                parts = []
            elif name in table and (parts := _by_node(table[name], shown)):
                for node, part in zip(shown.nodes, parts, strict=True):
                    self.own.setdefault(node, {})[module, name] = part
            else:  # one value for all nodes, as in a reset
                for own in self.own.values():
                    own.pop((module, name), None)
                continue
            del table[name]
            table.update((name, value) for value in shown.hidden)


def _by_node(value: Any, shown: _Shown) -> list[Any]:
    """The nodes' parts of a value that has the form of the one shown, such as its `detach()`. Else none."""
    count = len(shown.nodes)
    if not shown.stacked:
        return value if isinstance(value, list) and len(value) == count else []
    (leaves, layout), (before, same) = tree_flatten(value), tree_flatten(shown.watched.value)
    shapes = [[getattr(leaf, "shape", None) for leaf in side] for side in (leaves, before)]
    if layout != same or shapes[0] != shapes[1] or not any(shapes[0]):
        return []
    if any(shape is not None and shape[:1] != (count,) for shape in shapes[0]):
        return []
    return [
        tree_unflatten([x[i] if isinstance(x, Tensor) else x for x in leaves], layout) for i in range(count)
    ]


def _entries(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)

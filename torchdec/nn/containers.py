"""Containers that torch's pytree takes for leaves, and whose tensors would so miss the node axis.

Those are mappings other than dict (a tokenizer's output), dataclasses, namespaces, and the attention caches
of transformers. `opened` turns them into a container that pytree knows, and `closed` turns them back.
"""

import copy
import dataclasses
import warnings
from collections import UserDict
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils._pytree import register_pytree_node, tree_leaves, tree_map, tree_map_only


@dataclasses.dataclass
class _Shell:
    """All that it takes to build a container again around other contents."""

    kind: type
    constants: dict[Any, Any]
    original: Any = dataclasses.field(compare=False)


@dataclasses.dataclass
class _Opened:
    contents: dict[Any, Any]
    shell: _Shell


register_pytree_node(
    _Opened, lambda x: ([x.contents], x.shell), lambda parts, shell: _Opened(next(iter(parts)), shell)
)


def is_list(value: Any) -> bool:
    return isinstance(value, list)


def is_cache(value: Any) -> bool:
    return any(kind.__module__ == "transformers.cache_utils" for kind in type(value).__mro__)


def is_mapping(value: Any) -> bool:
    return isinstance(value, Mapping)


def split_by_node(arguments: Any, nodes: int) -> Any:
    """Open the arguments that hold a batch. Any other object is the same for all nodes."""

    def is_batch(value: Any) -> bool:
        if is_mapping(value) or is_cache(value):
            return True
        if value is None or callable(value):
            return False
        inside = tree_leaves([value, opened(_attributes(value), is_mapping)])
        arrays = [leaf for leaf in inside if isinstance(leaf, Tensor | np.ndarray)]
        rows = [array.shape[:1] == (nodes,) for array in arrays]
        if rows and all(rows) and (dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace)):
            return True
        if nodes > 1 and rows and all(rows):
            warnings.warn(
                f"every node gets the whole {type(value).__name__}, although it has a row for each of the "
                f"{nodes} nodes: to split it, pass tensors, a dict of them, or a list with an entry per node",
                stacklevel=2,
            )
        return False

    return opened(arguments, is_batch)


def opened(tree: Any, wanted: Callable[[Any], bool]) -> Any:
    """`tree` with the `wanted` containers open. A list, which stands for the nodes, is not searched."""

    def open_one(value: Any) -> Any:
        if isinstance(value, Tensor | list) or not wanted(value):
            return value
        if is_cache(value):
            return _open_cache(value)
        contents = dict(value) if is_mapping(value) else _attributes(value)
        return _Opened(opened(contents, wanted), _Shell(type(value), {}, value))

    if all(isinstance(leaf, Tensor) for leaf in tree_leaves(tree, is_list)):
        return tree
    return tree_map(open_one, tree, is_leaf=is_list)


def closed(tree: Any) -> Any:
    if not any(isinstance(leaf, _Opened) for leaf in tree_leaves(tree, _is_opened)):
        return tree
    return tree_map_only(_Opened, _close, tree, is_leaf=_is_opened)


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """`tree` with `function` applied to its tensors, also to those inside mappings."""
    return closed(tree_map_only(Tensor, function, opened(tree, is_mapping)))


def _is_opened(value: Any) -> bool:
    return isinstance(value, _Opened)


def _attributes(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return dict(getattr(value, "__dict__", {}))


def _open_cache(part: Any) -> Any:
    """A cache's lists run over its layers, so they are opened too."""
    if isinstance(part, Tensor):
        return part
    values = dict(enumerate(part)) if is_list(part) else vars(part)
    inner = {key: v for key, v in values.items() if isinstance(v, Tensor | list) or is_cache(v)}
    constants = {key: value for key, value in values.items() if key not in inner}
    return _Opened({key: _open_cache(v) for key, v in inner.items()}, _Shell(type(part), constants, part))


def _close(container: _Opened) -> Any:
    shell = container.shell
    contents = {**copy.deepcopy(shell.constants), **closed(container.contents)}
    if is_list(shell.original):
        return [contents[i] for i in range(len(contents))]
    if isinstance(shell.original, dict | UserDict):
        rebuilt = copy.copy(shell.original)
        rebuilt.update(contents)
        return rebuilt
    if is_mapping(shell.original):  # a copy of any other mapping might share its entries with the original
        return contents
    rebuilt = copy.copy(shell.original)
    for name, value in contents.items():
        object.__setattr__(rebuilt, name, value)
    return rebuilt

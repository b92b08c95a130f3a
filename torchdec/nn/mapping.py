"""Applying one node's function to the inputs of all nodes, by vmap or by a loop.

In `inputs`, a tensor has the node axis first and a list has an entry per node. Tuples and dicts are
searched for those, and every node gets anything else as it is.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from torchdec.nn.containers import is_list

# How a faster way, such as vmap, refuses an operation. A real mistake shows again in the plain loop.
FAILURES = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)

_CONSTANTS = (type(None), bool, int, float, str)


class Refused(RuntimeError):
    """What no other way would do better."""


def per_node_leaves(inputs: Any) -> list[Tensor | list[Any]]:
    return [leaf for leaf in tree_leaves(inputs, is_list) if isinstance(leaf, Tensor | list)]


def check_node_axis(leaves: Sequence[Tensor | list[Any]], nodes: int) -> None:
    for leaf in leaves:
        if isinstance(leaf, list) and len(leaf) != nodes:
            raise ValueError(
                f"a list needs an entry for each of the {nodes} nodes, got {len(leaf)}: "
                "pass any other sequence as a tuple"
            )
        if isinstance(leaf, Tensor) and leaf.shape[:1] != (nodes,):
            raise ValueError(
                f"axis 0 of every input must have a row for each of the {nodes} nodes, got shape "
                f"{tuple(leaf.shape)}: use td.data.NodeLoader, or x.expand({nodes}, *x.shape) to share one"
            )


def vectorized(function: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
    """The stacked results in one batched call. Raises one of `FAILURES` where that cannot be done."""
    leaves, layout = tree_flatten(inputs, is_list)
    if any(map(is_list, leaves)):
        raise TypeError("vmap needs stacked tensors, not lists")
    results: list[Any] = []
    result_layout: Any = None

    def on_tensors(*tensors: Tensor) -> list[Tensor]:
        nonlocal results, result_layout
        results, result_layout = tree_flatten(function(*tree_unflatten(_filled(leaves, tensors), layout)))
        if not all(isinstance(result, (Tensor, *_CONSTANTS)) for result in results):
            raise TypeError("vmap cannot stack the tensors inside an unknown object")
        return [result for result in results if isinstance(result, Tensor)]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")  # vmap loops over that one operation
        tensors = torch.vmap(on_tensors, randomness="different")(
            *[leaf for leaf in leaves if isinstance(leaf, Tensor)]
        )
    return tree_unflatten(_filled(results, tensors), result_layout)


def by_node(inputs: Any, nodes: int) -> list[Any]:
    """Each node's own inputs."""
    # Not by indexing, whose backward pass would fill a whole stacked tensor for each node.
    return _cut(
        inputs, nodes, lambda x: [x.squeeze(0)] if nodes == 1 and x.requires_grad else x.unbind(), list
    )


def in_chunks(inputs: Any, nodes: int, size: int) -> list[Any]:
    """The inputs of `size` nodes at a time."""
    starts = range(0, nodes, size)
    return _cut(inputs, len(starts), lambda x: x.split(size), lambda x: [x[i : i + size] for i in starts])


def stacked(results: list[Any]) -> Any:
    """The nodes' results with a node axis, or the list itself where they differ in shape or kind."""
    flat = [tree_flatten(result) for result in results]
    if any(layout != flat[0][1] for _, layout in flat):
        return results
    leaves: list[Any] = []
    for first, *others in zip(*(values for values, _ in flat), strict=True):
        if isinstance(first, Tensor):
            if not all(isinstance(other, Tensor) and other.shape == first.shape for other in others):
                return results
            leaves.append(torch.stack([first, *others]))
        elif isinstance(first, _CONSTANTS) and all(type(o) is type(first) and o == first for o in others):
            leaves.append(first)
        else:
            return results
    return tree_unflatten(leaves, flat[0][1])


def concatenated(parts: list[Any]) -> Any:
    """The results of several groups of nodes as one."""
    if len(parts) == 1:
        return parts[0]
    return tree_map(lambda *leaves: torch.cat(leaves) if isinstance(leaves[0], Tensor) else leaves[0], *parts)


def _cut(
    inputs: Any,
    parts: int,
    cut_tensor: Callable[[Tensor], Sequence[Any]],
    cut_list: Callable[[Any], list[Any]],
) -> list[Any]:
    leaves, layout = tree_flatten(inputs, is_list)
    columns = [
        cut_tensor(x) if isinstance(x, Tensor) else cut_list(x) if is_list(x) else [x] * parts for x in leaves
    ]
    return [tree_unflatten([column[part] for column in columns], layout) for part in range(parts)]


def _filled(leaves: list[Any], tensors: Sequence[Tensor]) -> list[Any]:
    replacements = iter(tensors)
    return [next(replacements) if isinstance(leaf, Tensor) else leaf for leaf in leaves]

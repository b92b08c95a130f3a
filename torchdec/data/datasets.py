"""Reading labels and batches from a map-style dataset."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from torch.utils.data import IterableDataset, Subset, TensorDataset, default_collate

Collate = Callable[[list[Any]], Any]


class Rows:
    """A dataset with its `Subset` wrappers resolved, so that a `TensorDataset` is indexed all at once.

    Attributes:
        tensors: those of a `TensorDataset`, else None.
    """

    def __init__(self, dataset: Any, collate: Collate | None) -> None:
        indexable = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
        if not indexable or isinstance(dataset, IterableDataset | tuple):
            raise TypeError(
                "NodeLoader needs a map-style dataset, such as TensorDataset(features, targets), "
                f"got {type(dataset).__name__}"
            )
        self._numbers, self._collate = np.arange(len(dataset)), collate
        while type(dataset) is Subset:
            self._numbers, dataset = np.asarray(dataset.indices)[self._numbers], dataset.dataset
        plain = type(dataset).__getitem__ is TensorDataset.__getitem__
        self._dataset, self.tensors = dataset, dataset.tensors if plain else None

    def __len__(self) -> int:
        return len(self._numbers)

    def labels(self) -> np.ndarray:
        """The dataset's `targets`, else the second part of each item."""
        if self.tensors is not None and len(self.tensors) > 1:
            return self.tensors[1].detach().cpu().numpy()[self._numbers]
        if getattr(self._dataset, "targets", None) is not None:
            return np.asarray(self._dataset.targets)[self._numbers]
        labels = []
        for number in self._numbers.tolist():
            item = self._dataset[number]
            if not isinstance(item, tuple | list) or len(item) < 2:
                raise ValueError(
                    "this partition needs labels, and items are not (input, label): pass targets="
                )
            labels.append(item[1])
        return np.asarray(labels)

    def batch(self, rows: np.ndarray) -> Any:
        """The (nodes, b) rows: stacked, or with `collate` a list with each node's batch."""
        numbers = self._numbers[rows]
        if self._collate is not None:
            return [self._collate(self._items(own)) for own in numbers]
        if self.tensors is not None:
            index = torch.from_numpy(numbers.ravel())
            return tuple(_by_node(t.index_select(0, index.to(t.device)), rows.shape) for t in self.tensors)
        # Without a node, one item still shows the shapes.
        items = default_collate(self._items(numbers.ravel() if rows.size else self._numbers[:1]))
        batch = tree_map(lambda values: _by_node(values, rows.shape), items)
        return tuple(batch) if isinstance(batch, list) else batch

    def _items(self, numbers: np.ndarray) -> list[Any]:
        if getattr(self._dataset, "__getitems__", None):
            return self._dataset.__getitems__(numbers.tolist())
        return [self._dataset[number] for number in numbers.tolist()]


def _by_node(values: Any, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(values, Tensor):
        raise TypeError(f"items that hold a {type(values).__name__} cannot be stacked: pass collate_fn=")
    return values[: shape[0] * shape[1]].unflatten(0, shape)

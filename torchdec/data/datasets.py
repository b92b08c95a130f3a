"""Reading labels and batches from a map-style dataset, or from one for each node."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import ConcatDataset, Dataset, IterableDataset, Subset, TensorDataset, default_collate

from torchdec.data.unpacking import NodeBatches
from torchdec.nn import containers

Collate = Callable[[list[Any]], Any]

TARGET_KEYS = ("labels", "label", "targets", "target", "y")  # where a mapping keeps what is predicted


class Rows:
    """A dataset with its `Subset` wrappers resolved, so that a `TensorDataset` is indexed all at once.

    Attributes:
        tensors: those of a `TensorDataset`, else None.
    """

    def __init__(self, dataset: Any, collate: Collate | None = None, stack: bool = False) -> None:
        indexable = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
        if not indexable or isinstance(dataset, IterableDataset | tuple):
            raise TypeError(
                "NodeLoader needs a map-style dataset, such as TensorDataset(features, targets), "
                f"got {type(dataset).__name__}"
            )
        self._numbers, self._collate, self._stack = np.arange(len(dataset)), collate, stack
        self._checked = False
        while type(dataset) is Subset:
            indices = np.asarray(dataset.indices, dtype=np.int64)
            self._numbers, dataset = indices[self._numbers], dataset.dataset
        plain = type(dataset).__getitem__ is TensorDataset.__getitem__
        self._dataset, self.tensors = dataset, dataset.tensors if plain else None
        if stack and len(self):
            self._check_batch_first()

    def __len__(self) -> int:
        return len(self._numbers)

    def labels(self) -> np.ndarray:
        """The dataset's `targets`, else each item's second part or its entry such as "label"."""
        if self.tensors is not None and len(self.tensors) > 1:
            return self.tensors[1].detach().cpu().numpy()[self._numbers]
        if getattr(self._dataset, "targets", None) is not None:
            return np.asarray(self._dataset.targets)[self._numbers]
        if key := next(filter(self.has_field, TARGET_KEYS), None):
            return self.field(key)
        labels = []
        for number in self._numbers.tolist():
            item = self._dataset[number]
            if not isinstance(item, tuple | list) or len(item) < 2:
                raise ValueError(
                    "this partition needs labels, and items are not (input, label): pass targets="
                )
            labels.append(item[1])
        return np.asarray(labels)

    def has_field(self, key: str) -> bool:
        return any(isinstance(item, Mapping) and key in item for item in self._items(self._numbers[:1]))

    def field(self, key: str) -> np.ndarray:
        return np.asarray([self._dataset[number][key] for number in self._numbers.tolist()])

    def batch(self, rows: np.ndarray) -> Any:
        """The (nodes, b) rows: stacked, or with `collate` and without `stack` a batch for each node."""
        if self._collate is None or self._stack:
            return self._stacked(rows)
        batches = [self._collate(self._items(own)) for own in self._numbers[rows]]
        has_parts = batches and isinstance(batches[0], tuple | list)
        return NodeBatches(batches, partial(self._stacked_parts, rows)) if has_parts else batches

    def _stacked_parts(self, rows: np.ndarray) -> Any:
        self._check_batch_first()
        return self._stacked(rows)

    def _check_batch_first(self) -> None:
        if self._collate and not self._checked:
            for size in (1, 2):  # one size alone could equal the length of a sequence
                _by_node(self._collate(self._items(self._numbers[:1]) * size), (1, size))
            self._checked = True

    def _stacked(self, rows: np.ndarray) -> Any:
        numbers = self._numbers[rows]
        if self.tensors is not None and self._collate is None:
            index = torch.from_numpy(numbers.ravel())
            return tuple(t.index_select(0, index.to(t.device)).unflatten(0, rows.shape) for t in self.tensors)
        collate = self._collate or _collate
        if rows.size:
            return _by_node(collate(self._items(numbers.ravel())), rows.shape)
        # Without a node, one item still shows the shapes.
        shown = collate(self._items(self._numbers[:1]) * rows.shape[1])
        return _by_node(shown, (1, rows.shape[1]), kept=0)

    def _items(self, numbers: np.ndarray) -> list[Any]:
        if getattr(self._dataset, "__getitems__", None):
            return self._dataset.__getitems__(numbers.tolist())
        return [self._dataset[number] for number in numbers.tolist()]


def own_datasets(source: Any, counts: tuple[int, ...]) -> list[Any] | None:
    """The nodes' datasets if `source` lists them, and None if it is one dataset, such as a list of items."""
    entries = list(source.values()) if isinstance(source, dict) else source
    if not isinstance(entries, list | tuple) or not entries:
        return None
    if all(isinstance(entry, Dataset) for entry in entries):
        return list(entries)
    return list(entries) if len(entries) in counts and all(map(_is_no_item, entries)) else None


def joined(datasets: list[Any]) -> Any:
    """The datasets one after another, in a form that is as quick to index as they are."""
    parts = [Rows(dataset) for dataset in datasets]
    if all(part._dataset is parts[0]._dataset for part in parts):
        return Subset(parts[0]._dataset, np.concatenate([part._numbers for part in parts]).tolist())
    layouts = {
        part.tensors and tuple((t.shape[1:], t.dtype, t.device) for t in part.tensors) for part in parts
    }
    if len(layouts) > 1 or None in layouts:
        return ConcatDataset(datasets)
    columns = zip(*([t[part._numbers] for t in part.tensors or ()] for part in parts), strict=True)
    return TensorDataset(*map(torch.cat, columns))


def _is_no_item(entry: Any) -> bool:
    if isinstance(entry, list):
        return not entry or isinstance(entry[0], tuple | Mapping)
    item = isinstance(entry, Tensor | np.ndarray | tuple | str | bytes) or hasattr(entry, "keys")
    return not item and hasattr(entry, "__len__") and hasattr(entry, "__getitem__")


def _collate(items: list[Any]) -> Any:
    """torch's own, except that a list of numbers in a mapping, such as token ids, is one tensor."""
    try:
        if not isinstance(items[0], Mapping):
            batch = default_collate(items)
            if texts := [leaf for leaf in tree_leaves(batch) if not isinstance(leaf, Tensor | Mapping)]:
                raise TypeError(
                    f"items that hold a {type(texts[0]).__name__} cannot be stacked: pass collate_fn="
                )
            return batch
        columns = {key: [item[key] for item in items] for key in items[0]}
        return {key: default_collate(list(map(_as_tensor, column))) for key, column in columns.items()}
    except RuntimeError as error:
        raise RuntimeError(
            f"the items do not stack ({error}): pass a collate_fn that pads them, with stack=True"
        ) from None


def _as_tensor(value: Any) -> Any:
    numbers = isinstance(value, list) and all(isinstance(leaf, Number) for leaf in tree_leaves(value))
    return torch.tensor(value) if numbers else value


def _by_node(batch: Any, shape: tuple[int, ...], kept: int | None = None) -> Any:
    """A batch of all nodes' rows with the node axis put in, and `kept` of the nodes."""
    nodes, size = shape

    def is_texts(part: Any) -> bool:
        return isinstance(part, list | tuple) and bool(part) and all(isinstance(x, str) for x in part)

    def split(part: Any) -> Any:
        if is_texts(part) and len(part) == nodes * size:
            return [tuple(part[i * size : (i + 1) * size]) for i in range(nodes)][:kept]
        if isinstance(part, list) and not is_texts(part):  # a list would stand for the nodes
            return tuple(_by_node(entry, shape, kept) for entry in part)
        if isinstance(part, Tensor) and part.shape[:1] == (nodes * size,):
            return part.unflatten(0, shape)[:kept]
        if part is None:
            return None
        got = f"a tensor of shape {tuple(part.shape)}" if isinstance(part, Tensor) else type(part).__name__
        raise ValueError(
            f"stacking needs tensors with a row for each item, but collate_fn gave {got} for "
            f"{nodes * size} item(s): put the batch first, or take a batch per node: leave out "
            "stack=True, and do not unpack it"
        )

    tree = containers.opened(batch, containers.is_mapping)
    return containers.closed(tree_map(split, tree, is_leaf=lambda x: isinstance(x, list) or is_texts(x)))

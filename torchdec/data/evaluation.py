"""A score for each node, from one exact pass over its rows."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchdec.data.datasets import TARGET_KEYS
from torchdec.data.loader import NodeLoader
from torchdec.network.marks import computing, note_computing, warn_if_behind
from torchdec.network.stacked import is_stacked
from torchdec.nn import containers, mapping
from torchdec.nn.losses import per_node
from torchdec.nn.replicas import Replicas

# Nodes are taken together up to this many rows, and rows times weights: memory must not grow with them.
ROWS_AT_ONCE, WORK_AT_ONCE = 1024, 2**28

Metric = Callable[[Any, Any], Any]


class Evaluation(NamedTuple):
    """The same on every rank. The tensors are on the CPU, with an entry for each of the m nodes."""

    per_node: Tensor  # each node's mean over its own rows, in float64
    rows: Tensor  # how many those are
    mean: float  # over all rows


@torch.no_grad()
def evaluate(model: nn.Module, loader: NodeLoader, metric: Metric) -> Evaluation:
    """Score every row of every node once, in evaluation mode. Every rank must call this.

    Returns `per_node` (each node's mean), `rows` (its row count) and `mean` (over all rows). The model's mode
    and the loader's position are left as they were.

    Args:
        model: `Replicas`, for each node's own model on its own rows, or a plain module such as their average.
        loader: its batches are `(*inputs, targets)`, or mappings of the model's keyword arguments. There the
            targets are the entry "labels", "label", "targets", "target" or "y", or else the whole batch.
        metric: `metric(outputs, targets)` gets a batch without a node axis, and gives a value for each row.

    Examples:
        >>> rows = torch.utils.data.TensorDataset(torch.arange(6.0), torch.zeros(6))
        >>> net = td.Network("path", nodes=2)
        >>> loader = td.data.NodeLoader(rows, net, batch_size=2, partition=[[0, 1], [2, 3, 4, 5]])
        >>> scores = td.evaluate(torch.nn.Identity(), loader, lambda outputs, y: (outputs - y).abs())
        >>> scores.per_node.tolist(), scores.rows.tolist(), scores.mean
        ([0.5, 3.5], [2, 4], 2.5)
    """
    if not isinstance(loader, NodeLoader):
        raise TypeError(f"evaluate needs a td.data.NodeLoader(dataset, net), got {type(loader).__name__}")
    net, replicas = loader.net, getattr(model, "_orig_mod", model)  # what torch.compile wraps
    stacked = isinstance(replicas, Replicas) or any(map(is_stacked, model.parameters()))
    selects = isinstance(replicas, Replicas) or not stacked  # else all local nodes must compute at once
    device = next((t.device for t in chain(model.parameters(), model.buffers())), None)
    warn_if_behind(model.parameters())
    before = computing(net)
    weights = sum(p.shape[is_stacked(p) :].numel() for p in model.parameters())
    rows_at_once = min(ROWS_AT_ONCE, 1 + WORK_AT_ONCE // (weights or 1))
    totals = torch.zeros(len(net.local_nodes), dtype=torch.float64)
    with net.transport.together(), _evaluation_mode(model):
        if isinstance(replicas, Replicas) and replicas.net.local_nodes != net.local_nodes:
            raise ValueError("the model and the loader hold different nodes: give both the same network")
        for nodes, batch, counted in loader._exact_pass(rows_at_once if selects else None):
            options = {"nodes": nodes} if isinstance(replicas, Replicas) else {}
            score = _stacked_values if stacked else _plain_values
            values = score(model, _moved(batch, device), metric, counted.shape, options)
            totals[nodes - net.local_nodes.start] += values.where(torch.from_numpy(counted), 0).sum(1)
    note_computing(net, before)
    totals, rows = net.gather(totals), torch.tensor([len(shard) for shard in loader.shards])
    if len(totals) < net.nodes:  # the lost nodes of an elastic network have scored no rows
        alive = torch.tensor(net.alive)
        totals, rows = (t.new_zeros(net.nodes).index_copy(0, alive, t) for t in (totals, rows[alive]))
    return Evaluation(totals / rows, rows, float(totals.sum() / rows.sum()))


def _stacked_values(
    model: nn.Module, batch: Any, metric: Metric, shape: tuple[int, ...], options: dict[str, Any]
) -> Tensor:
    if isinstance(batch, list):
        parts = [_split(own, model) for own in batch]
        args = tuple(map(list, zip(*(own[0] for own in parts), strict=True)))
        kwargs = {key: [own[1][key] for own in parts] for key in parts[0][1]}
        targets: Any = [own[2] for own in parts]
    else:
        args, kwargs, targets = _split(batch, model)
    values = per_node(metric)(model(*args, **kwargs, **options), targets)
    if isinstance(values, Tensor):
        _one_for_each_row(values[0], shape[1])
        return values.cpu().double().reshape(shape)
    return torch.stack([_one_for_each_row(own, shape[1]) for own in mapping.by_node(values, shape[0])])


def _plain_values(
    model: nn.Module, batch: Any, metric: Metric, shape: tuple[int, ...], options: dict[str, Any]
) -> Tensor:
    batch = containers.opened(batch, containers.is_mapping)
    if any(map(containers.is_list, mapping.per_node_leaves(batch))):
        batches = mapping.by_node(batch, shape[0])
    else:  # one model serves all these nodes, so their rows make one batch
        batches = [containers.map_tensors(lambda t: t.flatten(0, 1), batch)]
    values = []
    for own in batches:
        args, kwargs, targets = _split(containers.closed(own), model)
        rows = shape[0] * shape[1] // len(batches)
        values.append(_one_for_each_row(metric(model(*args, **kwargs), targets), rows))
    return torch.cat(values).view(shape)


def _split(batch: Any, model: nn.Module) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
    """The model's positional and keyword arguments, and the targets."""
    if isinstance(batch, tuple | list):
        return (tuple(batch[:-1]), {}, batch[-1]) if len(batch) > 1 else (tuple(batch), {}, batch[0])
    if not isinstance(batch, Mapping):
        return (batch,), {}, batch
    while isinstance(model, Replicas | nn.parallel.DistributedDataParallel) or hasattr(model, "_orig_mod"):
        model = getattr(model, "_orig_mod", None) or model.module  # type: ignore[assignment]
    taken = inspect.signature(model.forward).parameters
    target = next((key for key in TARGET_KEYS if key in batch), None)
    targets, inputs = batch[target] if target else batch, [key for key in batch if key != target]
    named = {key: batch[key] for key in batch if key in taken}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values()):
        return (), {key: batch[key] for key in inputs} | named, targets
    if named.keys() - {target}:
        return (), named, targets
    if next(iter(taken), None) == "input":  # torch's own layers, which take one tensor
        if len(inputs) != 1:
            raise ValueError(f"the model takes one input, but the batch holds {inputs}: keep only that one")
        return (batch[inputs[0]],), {}, targets
    return (batch[inputs[0]] if len(inputs) == 1 and target else batch,), {}, targets


def _one_for_each_row(values: Any, rows: int) -> Tensor:
    values = torch.as_tensor(values if isinstance(values, Tensor) else np.asarray(values))
    if values.shape[:1] != (rows,) or values.numel() != rows or values.is_complex():
        raise ValueError(
            f"the metric must give one real value for each of {rows} rows, got shape {tuple(values.shape)}: "
            'pass reduction="none" to a loss, and take the mean over any further axes'
        )
    return values.cpu().double().flatten()


def _moved(batch: Any, device: torch.device | None) -> Any:
    if isinstance(batch, list):
        return [_moved(own, device) for own in batch]
    if device is not None and hasattr(batch, "to") and not isinstance(batch, Mapping):  # such as a graph
        return batch.to(device)
    return containers.map_tensors(lambda tensor: tensor.to(device), batch)


@contextmanager
def _evaluation_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        model.train(modes[model])  # some modules do more in train() than set the flag
        for module, training in modes.items():
            module.training = training

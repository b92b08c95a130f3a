"""`td.private_backward`: the gradient of DP-SGD for every node."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchdec.data.poisson import PoissonBatches, Sample, noised, samples, sources
from torchdec.network import marks
from torchdec.network.buffers import is_norm
from torchdec.network.network import Network
from torchdec.network.selection import Nodes, local_rows
from torchdec.network.stacked import is_sharded
from torchdec.nn import containers, mapping, strategy
from torchdec.nn.binding import Binding
from torchdec.nn.clipped import ClippedSums, Loss
from torchdec.nn.replicas import Replicas
from torchdec.optim.federated.chosen import sparse_rows
from torchdec.optim.local import node_rows, serve_bare_optimizers
from torchdec.trust import with_opacus
from torchdec.trust.accountant import Budget

_counted_by: WeakKeyDictionary[nn.Module, PoissonBatches] = WeakKeyDictionary()  # a model's last steps


def private_backward(
    model: nn.Module,
    loss: Loss,
    x: Any,
    y: Any,
    mask: Tensor | None = None,
    *,
    clip: float,
    noise: float | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    steps: int | None = None,
    nodes: Nodes | None = None,
) -> Tensor:
    """Add each node's differentially private gradient to `.grad`. Returns its mean loss, not private.

    That gradient is (Σ clip(a row's gradient) + noise) / (the expected batch size). `loader.epsilon(delta)`
    then tells the privacy spent.

    Args:
        model: `Replicas`, or a plain module where a process is one node.
        loss: a function of the outputs and `y`, which sees batches of one row.
        x, y: the inputs and the targets, with the node axis and then the batch axis. A tuple `x` is the
            model's arguments, and a mapping its keywords.
        mask: which rows are no padding, as the loader gave it. Without one every row counts, and no ε is
            accounted.
        clip: the norm to which a row's gradient is shortened, over all trained parameters together.
        noise: the standard deviation of the Gaussian noise, as a multiple of `clip`.
        epsilon, delta, steps: in place of `noise`, the guarantee to hold after that many steps of a node. A
            further step is refused.
        nodes: those that the batch is for, if not all local ones. A mask knows them.

    Examples:
        >>> net = td.Network("ring", nodes=4)
        >>> model = td.Replicas(torch.nn.Linear(5, 2), net)
        >>> dataset = torch.utils.data.TensorDataset(torch.randn(400, 5), torch.arange(400) % 2)
        >>> loader = td.data.NodeLoader(dataset, net, batch_size=10, poisson=True)
        >>> x, y, mask = loader.draw()
        >>> loss = torch.nn.functional.cross_entropy
        >>> losses = td.private_backward(model, loss, x, y, mask, clip=1.0, noise=2.0)
        >>> loader.epsilon(delta=1e-5) < 0.5
        True
    """
    model = getattr(model, "_orig_mod", model)
    module, local = (
        (model.module, model.net.local_nodes) if isinstance(model, Replicas) else (model, range(1))
    )
    args, kwargs = ((), dict(x)) if isinstance(x, Mapping) else (x if isinstance(x, tuple) else (x,), {})
    args, kwargs, y = containers.opened((args, kwargs, y), containers.is_mapping)
    shape = _shape_of((args, kwargs, y, mask))
    sample = _sample_of(mask, shape, model)
    if sample is None and epsilon is not None:
        raise ValueError("a target epsilon needs the mask of a NodeLoader(..., poisson=True): pass it")
    rate = float(sample.source.rates.max()) if sample else 1.0
    budget = Budget.checked(clip, noise, epsilon, delta, ("steps", steps), rate)
    rows = _rows_of(sample, nodes, local)
    mapping.check_node_axis(mapping.per_node_leaves((args, kwargs, y)), len(rows))
    trained = _trained(module)
    mask = (torch.ones(shape, dtype=torch.bool) if mask is None else mask).to(trained[0].device)
    if sample:  # its padding repeats a row, which must not count twice even if the mask has been edited
        mask = mask & torch.as_tensor(sample.joined, device=mask.device)
    if isinstance(model, Replicas):
        marks.note_computing(model.net, len(rows))
        model.seeds.advance(rows)
    if sample:
        _warn_of_other_loader(model, sample.source)
        sample.spend(budget)
    if not len(rows):
        return trained[0].new_zeros(0)

    def chosen(tensor: Tensor) -> Tensor:
        own = tensor.detach() if isinstance(model, Replicas) else tensor.detach()[None]
        return own if everyone else own[rows.to(own.device)]

    everyone = torch.equal(rows, torch.arange(len(local)))
    with model._bare() if isinstance(model, Replicas) else nullcontext():
        binding = Binding(module)
        parameters, buffers = (list(map(chosen, own)) for own in (binding.parameters, binding.buffers))
        sums, losses = ClippedSums(binding, parameters, buffers, loss, budget.clip)(args, kwargs, y, mask)
    sizes = sample.expected if sample else torch.full((len(rows),), mask.shape[1])
    for p, total in zip(trained, sums, strict=True):
        _accumulate(p, noised(total, budget, sizes).to(p.dtype), None if everyone else rows)
    return losses.where(mask, 0).sum(1) / mask.sum(1).clamp(min=1)


def warn_if_count_is_missing(net: Network, parts: Iterable[Any]) -> None:
    """For the `parts` of a checkpoint from which training could go on."""
    parts = list(parts)
    optimizers = [part for part in parts if isinstance(part, torch.optim.Optimizer)]
    saved = [getattr(part, "_poisson", None) for part in parts]
    if optimizers and any(each.net is net and each.steps and each not in saved for each in sources):
        holder = "the NodeLoader too, as loader=loader"
    elif any(map(with_opacus.holds, optimizers)) and not any(hasattr(part, "get_epsilon") for part in parts):
        holder = "Opacus's accountant too, as accountant=engine.accountant"
    else:
        return
    warnings.warn(
        f"a run that resumes from this checkpoint would count ε from 0: save {holder}", stacklevel=3
    )


def _warn_of_other_loader(model: nn.Module, source: PoissonBatches) -> None:
    earlier, _counted_by[model] = _counted_by.get(model, source), source
    if earlier is not source and earlier.steps > source.steps:
        warnings.warn(
            "this loader's ε leaves out the steps that the model took with another one: if they share rows, "
            "keep one loader for the whole run",
            stacklevel=3,
        )


def _rows_of(sample: Sample | None, nodes: Nodes | None, local: range) -> Tensor:
    """Those of the model's `local` nodes that the batch is for, numbered from 0."""
    if sample is None:
        return local_rows(nodes, local)
    rows, drawn_for = torch.as_tensor(sample.rows), sample.source.net.local_nodes
    if len(drawn_for) != len(local):
        raise ValueError(
            "the loader has other nodes than the model: use td.Replicas(model, net), on its network"
        )
    if nodes is not None and not torch.equal(rows, local_rows(nodes, drawn_for)):
        raise ValueError("this batch was drawn for other nodes: leave out nodes=")
    return rows


def _feeds(source: PoissonBatches, model: nn.Module) -> bool:
    return source.net is model.net if isinstance(model, Replicas) else len(source.net.local_nodes) == 1


def _sample_of(mask: Tensor | None, shape: tuple[int, ...], model: nn.Module) -> Sample | None:
    waiting = (source.waiting for source in sources if _feeds(source, model))
    if mask is None and any(sample and sample.joined.shape == shape for sample in waiting):
        raise ValueError("the padding of a Poisson batch would count as rows: pass the loader's mask after y")
    if mask is not None and not (isinstance(mask, Tensor) and mask in samples):
        raise ValueError(
            "this mask is not the one that a NodeLoader(..., poisson=True) gave, so nothing could be "
            "accounted: pass it as it came, without moving or copying it"
        )
    return None if mask is None else samples[mask]


def _trained(module: nn.Module) -> list[Tensor]:
    """The parameters that get a gradient, once nothing can carry a row past the clipping."""
    for layer in module.modules():
        if (isinstance(layer, _BatchNorm) or is_norm(layer)) and (layer.training or not is_norm(layer)):
            raise ValueError(
                f"{type(layer).__name__} takes statistics over the rows, which no clipping bounds: use "
                "GroupNorm or LayerNorm, or keep a pretrained layer in eval()"
            )
    if strategy.clips_weights(list(module.modules())):
        raise ValueError("an Embedding with max_norm shows which rows were looked up: leave out max_norm")
    trained: list[Tensor] = [p for p in module.parameters() if p.requires_grad]
    if not trained or any(is_sharded(p) or p.is_complex() for p in trained):
        raise ValueError("private_backward needs parameters with requires_grad=True, real and not sharded")
    return trained


def _shape_of(batch: Any) -> tuple[int, ...]:
    shapes = {
        tuple(leaf.shape[:2]) if isinstance(leaf, Tensor) else () for leaf in mapping.per_node_leaves(batch)
    }
    if len(shapes) != 1 or len(shape := next(iter(shapes))) != 2 or not shape[1]:
        raise ValueError(
            "x, y and the mask must be tensors that begin with the same node axis and batch axis, as a "
            f"NodeLoader gives them; got {sorted(shapes)}"
        )
    return shape


def _accumulate(parameter: Tensor, values: Tensor, rows: Tensor | None) -> None:
    if rows is None:
        node_rows(grad := torch.empty_like(parameter), parameter).copy_(values)
    else:
        serve_bare_optimizers()
        grad = sparse_rows(values[rows.argsort().to(values.device)], rows.sort().values, parameter)
    earlier = parameter.grad
    parameter.grad = grad if earlier is None else grad + earlier if earlier.is_sparse else earlier + grad

"""`td.private_backward`: the gradient of DP-SGD for every node."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchdec.data.poisson import Sample, noised, samples, sources
from torchdec.network import marks
from torchdec.network.buffers import is_norm
from torchdec.network.selection import Nodes, local_rows
from torchdec.network.stacked import is_sharded
from torchdec.nn import containers, mapping, strategy
from torchdec.nn.binding import Binding
from torchdec.nn.clipped import ClippedSums, Loss
from torchdec.nn.replicas import Replicas
from torchdec.optim.federated.chosen import sparse_rows
from torchdec.optim.local import node_rows, serve_bare_optimizers
from torchdec.trust.accountant import Budget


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

        x, y, mask = loader.draw()  # of NodeLoader(..., poisson=True)
        td.private_backward(model, F.cross_entropy, x, y, mask, clip=1.0, noise=2.0)

    That gradient is (Σ clip(a row's gradient) + noise) / (the expected batch size). `loader.epsilon(delta)`
    then tells the privacy spent.

    Args:
        model: `Replicas`, or a plain module where a process is one node.
        loss: a function of the outputs and `y`, which sees batches of one row.
        x, y: with the node axis and then the batch axis. A tuple `x` is the model's arguments, and a mapping
            its keywords.
        mask: as the loader gave it. Without one every row counts, and no ε is accounted.
        clip: the norm to which a row's gradient is shortened, over all trained parameters together.
        noise: the standard deviation of the Gaussian noise, as a multiple of `clip`.
        epsilon, delta, steps: in place of `noise`, the guarantee to hold after that many steps of a node. A
            further step is refused.
        nodes: those that the batch is for, if not all local ones. A mask knows them.
    """
    model = getattr(model, "_orig_mod", model)
    module, local = (
        (model.module, model.net.local_nodes) if isinstance(model, Replicas) else (model, range(1))
    )
    args, kwargs = ((), dict(x)) if isinstance(x, Mapping) else (x if isinstance(x, tuple) else (x,), {})
    args, kwargs, y = containers.opened((args, kwargs, y), containers.is_mapping)
    shape = _shape_of((args, kwargs, y, mask))
    sample = _sample_of(mask, shape)
    if sample is None and epsilon is not None:
        raise ValueError("a target epsilon needs the mask of a NodeLoader(..., poisson=True): pass it")
    rate = float(sample.source.rates.max()) if sample else 1.0
    budget = Budget.checked(clip, noise, epsilon, delta, ("steps", steps), rate)
    rows = torch.as_tensor(sample.rows) if sample else local_rows(nodes, local)
    if sample and len(sample.source.local_nodes) != len(local):
        raise ValueError(
            "the loader has other nodes than the model: use td.Replicas(model, net), on its network"
        )
    if sample and nodes is not None and not torch.equal(rows, local_rows(nodes, sample.source.local_nodes)):
        raise ValueError("this batch was drawn for other nodes: leave out nodes=")
    mapping.check_node_axis(mapping.per_node_leaves((args, kwargs, y)), len(rows))
    trained = _trained(module)
    mask = (torch.ones(shape, dtype=torch.bool) if mask is None else mask).to(trained[0].device)
    if isinstance(model, Replicas):
        marks.note_computing(model.net, len(rows))
        model.seeds.advance(rows)
    if sample:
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


def _sample_of(mask: Tensor | None, shape: tuple[int, ...]) -> Sample | None:
    waiting = (source.waiting for source in sources)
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

"""For each node, the sum of its rows' gradients, each of which is first shortened to a given norm."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdec.nn import containers, mapping, perceptron, shared, strategy
from torchdec.nn.binding import Binding
from torchdec.nn.losses import per_node
from torchdec.trust import clipping

ENTRIES_AT_ONCE = 2**23  # of the rows' gradients

Loss = Callable[[Any, Any], Tensor]
Sums = tuple[list[Tensor], Tensor]  # for each trained parameter; and the (nodes, b) losses


class ClippedSums:
    """The `parameters` and `buffers` are those that `binding` lists, each with a row for each node.

    Args:
        loss: of the outputs and the targets of a batch of one row.
    """

    def __init__(
        self,
        binding: Binding,
        parameters: Sequence[Tensor],
        buffers: Sequence[Tensor],
        loss: Loss,
        clip: float,
    ) -> None:
        self._binding, self._loss, self._clip = binding, loss, clip
        self._parameters, self._buffers = tuple(p.detach() for p in parameters), tuple(buffers)
        self._trained = [i for i, p in enumerate(binding.parameters) if p.requires_grad]

    def __call__(self, args: tuple[Any, ...], kwargs: dict[str, Any], targets: Any, mask: Tensor) -> Sums:
        """Over the rows where the (nodes, b) `mask` is true."""
        module = self._binding.module
        untied = len(list(module.named_parameters(remove_duplicate=False))) == len(list(module.parameters()))
        if not kwargs and untied and perceptron.applies(module, args):
            return self._of_perceptron(args[0], targets, mask)
        batch, submodules = (args, kwargs, targets), self._binding.submodules
        if strategy.fastest(submodules, mapping.per_node_leaves((args, kwargs)), len(mask)) == "vmap":
            with suppress(*mapping.FAILURES), strategy.NoPaddedLookup():
                return self._in_chunks(self._vmap_all, batch, mask, len(mask))
        with suppress(*mapping.FAILURES):
            return self._in_chunks(self._vmap_rows, batch, mask, 1)
        return self._in_chunks(self._loop, batch, mask, 1)

    @torch.enable_grad()
    def _of_perceptron(self, x: Tensor, targets: Any, mask: Tensor) -> Sums:
        """A row's gradient of a linear layer is an outer product, whose norm is known without forming it."""
        own = dict(zip(self._binding.parameters, self._parameters, strict=True))
        layers: list[Any] = []
        inputs, outputs = [], []
        for layer in perceptron.layers_of(self._binding.module):
            if type(layer) is not nn.Linear:
                x = layer(x.clone() if getattr(layer, "inplace", False) else x)
                continue
            inputs.append(x.detach())
            x = perceptron.forward(layer, x, lambda p: own[p] if p in own else shared.plain(p)[: len(mask)])
            layers.append(layer)
            outputs.append(x.requires_grad_())
        single = tree_map_only(Tensor, lambda t: t.flatten(0, 1)[:, None], (x, targets))
        losses = per_node(self._loss)(*single).reshape(*mask.shape, -1).sum(2)
        wide = torch.promote_types(self._parameters[0].dtype, torch.float32)
        factors: dict[Tensor, tuple[Tensor, Tensor]] = {}  # a parameter's gradient is their outer product
        slopes = torch.autograd.grad(losses.sum(), outputs)
        for layer, below, slope in zip(layers, inputs, slopes, strict=True):
            factors[layer.weight] = slope.to(wide), below.to(wide)
            factors[layer.bias] = slope.to(wide), torch.ones_like(below[..., :1], dtype=wide)
        pairs = [factors[self._binding.parameters[i]] for i in self._trained]
        norms = torch.stack([left.norm(dim=2) * right.norm(dim=2) for left, right in pairs]).norm(dim=0)
        weights, clean = self._weights(norms, mask)
        with torch.autocast(x.device.type, enabled=False):
            sums = [(clean(left) * weights[..., None]).mT @ clean(right) for left, right in pairs]
        shaped = [total.view_as(self._parameters[i]) for total, i in zip(sums, self._trained, strict=True)]
        return shaped, losses.detach()

    def _in_chunks(self, gradients: Callable[[Any, Any], Sums], batch: Any, mask: Tensor, most: int) -> Sums:
        """With `gradients` for at most so many nodes, and for few enough rows, at a time."""
        trained = [self._parameters[i] for i in self._trained]
        rows = max(1, ENTRIES_AT_ONCE // sum(p[0].numel() for p in trained))
        nodes = min(most, max(1, rows // mask.shape[1]))
        sums = [p.new_zeros(p.shape, dtype=torch.promote_types(p.dtype, torch.float32)) for p in trained]
        losses, tensors = sums[0].new_zeros(mask.shape), (self._parameters, self._buffers)
        for some in (slice(i, i + nodes) for i in range(0, len(mask), nodes)):
            for where in ((some, slice(j, j + rows)) for j in range(0, mask.shape[1], rows)):
                grads, losses[where] = gradients(_at(tensors, some), _at(batch, where))
                flat = [g.reshape(*g.shape[:2], -1).to(s.dtype) for g, s in zip(grads, sums, strict=True)]
                norms = torch.stack([g.norm(dim=2) for g in flat]).norm(dim=0)
                weights, clean = self._weights(norms, mask[where])
                with torch.autocast(norms.device.type, enabled=False):
                    for total, g in zip(sums, flat, strict=True):
                        total[some] += (weights[:, None].to(g) @ clean(g)).view_as(total[some])
        return sums, losses

    def _weights(self, norms: Tensor, mask: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Each row's factor, and what makes the gradients fit to be multiplied by it."""
        weights, broken = clipping.factors(norms, self._clip) * mask, ~norms.isfinite()
        if not broken.any():
            return weights, lambda values: values
        if (broken & mask).any():
            warnings.warn(
                "the gradient of some row is NaN or infinite: left out", RuntimeWarning, stacklevel=2
            )
        return weights, clipping.finite

    def _vmap_all(self, tensors: Any, batch: Any) -> Sums:
        return mapping.vectorized(self._of_rows, (tensors, batch))

    def _vmap_rows(self, tensors: Any, batch: Any) -> Sums:
        return _at(self._of_rows(*_at((tensors, batch), 0)), None)

    def _of_rows(self, tensors: Any, batch: Any) -> Sums:
        trained, gradient = [tensors[0][i] for i in self._trained], torch.func.grad_and_value(self._row_loss)
        return mapping.vectorized(lambda *row: gradient(trained, tensors, row), batch)

    @torch.enable_grad()
    def _loop(self, tensors: Any, batch: Any) -> Sums:
        tensors, results = _at(tensors, 0), []
        trained = [tensors[0][i].detach().requires_grad_() for i in self._trained]
        for row in mapping.by_node(_at(batch, 0), mapping.per_node_leaves(batch)[0].shape[1]):  # type: ignore[union-attr]
            loss = self._row_loss(trained, tensors, row)
            grads = torch.autograd.grad(loss, trained, materialize_grads=True)
            results.append(([grad.to_dense() for grad in grads], loss.detach()))
        return _at(mapping.stacked(results), None)

    def _row_loss(self, trained: list[Tensor], tensors: Any, row: Any) -> Tensor:
        parameters = dict(enumerate(tensors[0])) | dict(zip(self._trained, trained, strict=True))
        args, kwargs, targets = _at(row, None)
        outcome = self._binding.call((tuple(parameters.values()), tensors[1], args, kwargs), {})
        return self._loss(*containers.closed((outcome.output, targets))).sum()


def _at(tree: Any, index: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor[index], tree)

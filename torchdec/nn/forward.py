"""One forward pass of several nodes. It changes nothing: its result says what the nodes should keep."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

from torchdec.network.marks import mark_branching
from torchdec.nn import mapping
from torchdec.nn.attributes import Attributes
from torchdec.nn.binding import Binding, Inputs, Outcome
from torchdec.nn.seeds import NodeSeeds, recomputing
from torchdec.nn.strategy import Inspection, NoPaddedLookup, Way
from torchdec.optim.local import serve_bare_optimizers


@dataclass
class Pass:
    output: Any
    buffers: tuple[Tensor, ...]  # stacked
    attributes: dict[int, Attributes]  # by node


class Forward:
    """`inputs` have a row for each of `nodes`, and `attributes` holds what their earlier passes have set.

    With `checked`, the pass is watched for what the module must not do, which costs time.
    """

    def __init__(
        self,
        binding: Binding,
        inputs: Inputs,
        nodes: list[int],
        attributes: dict[int, Attributes],
        seeds: NodeSeeds,
        chunk_size: int | None,
        checked: bool,
    ) -> None:
        self._guard = partial(Inspection, binding.submodules) if checked else nullcontext
        self._binding, self._inputs, self._nodes, self._size = binding, inputs, nodes, chunk_size
        self._attributes = (
            {node: attributes[node] for node in nodes if node in attributes} if attributes else {}
        )
        leaves = binding.parameters or mapping.per_node_leaves(inputs[1:])
        self._device = next((leaf.device for leaf in leaves if isinstance(leaf, Tensor)), torch.device("cpu"))
        self._seed = seeds.seeder(self._device)
        self._forked = partial(seeds.forked, self._device)

    def run(self, way: Way, *, as_list: bool) -> Pass:
        """Raises one of `mapping.FAILURES` if the module does not work in that way."""
        if way == "vmap":
            output, buffers = mapping.concatenated(self._in_chunks(self._vmap))
            return Pass(output, buffers, {})
        chunks = self._in_chunks(partial(self._loop, channels_last=way == "channels last"))
        outcomes = [outcome for chunk in chunks for outcome in chunk]
        outputs = [outcome.output for outcome in outcomes]
        output = outputs if as_list else mapping.stacked(outputs)
        return Pass(
            tree_map_only(Tensor, Tensor.contiguous, output) if way == "channels last" else output,
            mapping.stacked([outcome.buffers for outcome in outcomes]),
            {node: o.attributes for node, o in zip(self._nodes, outcomes, strict=True) if o.attributes},
        )

    def _vmap(self, nodes: list[int], inputs: Inputs) -> Any:
        def one_node(*own: Any) -> Any:
            with NoPaddedLookup(), self._guard():
                outcome = self._binding.call(own, {})
            if outcome.attributes or any(self._attributes.values()):
                raise RuntimeError("the module stores attributes in forward, which needs vectorize=False")
            return outcome.output, outcome.buffers

        self._seed(nodes[0])
        return mapping.vectorized(one_node, inputs)

    def _loop(self, nodes: list[int], inputs: Inputs, *, channels_last: bool) -> list[Outcome]:
        outcomes, by_node = [], mapping.by_node(inputs, len(nodes))
        self._watch_branches(by_node)
        for node, own in zip(nodes, by_node, strict=True):
            self._seed(node)
            with self._guard():
                outcomes.append(
                    self._binding.call(own, self._attributes.get(node, {}), channels_last=channels_last)
                )
        return outcomes

    def _watch_branches(self, parts: list[Inputs]) -> None:
        """Where only some parts use a parameter, autograd fills in zeros. The optimizer must know of that."""

        def note(parameter: Tensor, gradients: tuple[Tensor | None, ...]) -> None:
            if any(gradient is None for gradient in gradients):
                mark_branching(parameter)
                serve_bare_optimizers()

        for parameter, part in zip(self._binding.parameters, parts[0][0], strict=True):
            if len(parts) > 1 and getattr(part, "grad_fn", None) is not None:
                part.grad_fn.register_prehook(partial(note, parameter))

    def _in_chunks(self, function: Callable[[list[int], Inputs], Any]) -> list[Any]:
        with self._forked():
            if self._size is None or self._size >= len(self._nodes):
                return [function(self._nodes, self._inputs)]
            chunks = mapping.in_chunks((self._nodes, self._inputs), len(self._nodes), self._size)
            if not torch.is_grad_enabled():
                return [function(*chunk) for chunk in chunks]
            self._watch_branches([inputs for _, inputs in chunks])
            anchor = torch.empty(0, device=self._device)  # tells checkpoint whose random state to keep

            def run(chunk: Any, _: Tensor) -> Any:
                with self._binding.as_at_first() if recomputing() else nullcontext():
                    return function(*chunk)

            return [checkpoint(run, chunk, anchor, use_reentrant=False) for chunk in chunks]

"""A copy of a module on every node."""

import copy
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.network.selection import Nodes, local_rows
from torchdec.network.stacked import is_stacked, mark_stacked
from torchdec.nn import mapping, perceptron, rows, strategy
from torchdec.nn.binding import Attributes, Binding
from torchdec.nn.forward import Forward, Result
from torchdec.nn.seeds import NodeSeeds


class Replicas(nn.Module):
    """Any module, with the node axis first on its parameters, buffers, inputs and outputs.

    All nodes start from rank 0's values; `module` itself is left as it is. An input is a tensor with a row
    per local node, or a list with an entry per local node (such as graphs of different sizes), and then
    the output is a list too. Tuples and dicts may hold those; all nodes share any other argument.

    Args:
        vectorize: True for one call under vmap, False for a loop over the nodes. By default, vmap where
            it works and is faster.
        chunk_size: hold the activations of only this many nodes at a time, at the price of computing
            them again in the backward pass.

    Attributes:
        module: the copy that holds the stacked tensors under their usual names.
        vectorized: whether the last call ran all nodes at once.
    """

    def __init__(
        self, module: nn.Module, net: Network, *, vectorize: bool | None = None, chunk_size: int | None = None
    ) -> None:
        super().__init__()
        _check(module, net)
        self.net, self.vectorize, self.vectorized = net, vectorize, False
        self.chunk_size = None if chunk_size is None else count("chunk_size", chunk_size)
        self.module = _rebuilt(module, net.replicate)
        self.seeds = NodeSeeds(net)
        self.training = self.seeds.training = module.training
        # Autograd cannot carry sparse gradients back along the node axis.
        self._sparse = [
            name
            for name, sub in module.named_modules()
            if isinstance(sub, strategy.EMBEDDINGS) and sub.sparse
        ]
        self._set_sparse(self.module, False)
        self._attributes: dict[int, Attributes] = {}  # by local node
        self._failed: set[tuple[strategy.Way, bool, bool]] = set()
        self._mark()
        self.register_load_state_dict_post_hook(Replicas._mark)

    def forward(self, *args: Any, nodes: Nodes | None = None, **kwargs: Any) -> Any:
        """With `nodes`, some of `net.local_nodes`, only those compute, and the inputs hold only theirs.

        The gradients are then sparse along the node axis, so that the other nodes cost nothing.
        """
        chosen = local_rows(nodes, self.net.local_nodes)
        direct = len(chosen) > 1 and self.vectorize is not False and not (kwargs or self.chunk_size)
        direct = direct and perceptron.applies(self.module, args)
        leaves = [args[0]] if direct else mapping.per_node_leaves((args, kwargs))
        mapping.check_node_axis(leaves, len(chosen))
        as_list = any(isinstance(leaf, list) for leaf in leaves)
        binding = Binding(self.module)
        if not len(chosen):
            return [] if as_list else _output_of_no_node(binding, args, kwargs)

        parameters = binding.parameters if nodes is None else rows.select(binding.parameters, chosen)
        if direct:
            self.vectorized = True
            self.seeds.advance(chosen)
            return perceptron.forward(
                self.module, args[0], dict(zip(binding.parameters, parameters, strict=True))
            )
        # Rows that forward rescales in place must be separate views, which a list gives.
        apart = strategy.clips_weights(binding.submodules)
        own = tuple([p[i] for i in range(len(p))] for p in parameters) if apart else parameters
        inputs = (own, rows.select(binding.buffers, chosen), args, kwargs)
        forward = Forward(binding, inputs, chosen.tolist(), self._attributes, self.seeds, self.chunk_size)
        if self.vectorize is None:
            way = strategy.fastest(binding.submodules, leaves, len(chosen))
        elif self.vectorize:
            way = "vmap"
            strategy.check_vmap(binding.submodules)
        else:
            way = "loop"
        result = self._run(forward, way, as_list)
        rows.store(binding.buffers, chosen, result.buffers)
        if nodes is not None:  # those rows were copies, and forward may have edited them
            rows.store(tuple(p.data for p in binding.parameters), chosen, parameters)
        self._attributes.update(result.attributes)
        self.seeds.advance(chosen)
        return result.output

    def average(self) -> nn.Module:
        """A plain module with the mean of all nodes' parameters and buffers. Every rank must call this.

        Integer buffers, such as BatchNorm's count of batches, are node 0's.
        """

        def mean(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                return torch.view_as_complex(mean(torch.view_as_real(tensor)))
            if tensor.is_floating_point():
                return self.net.average(tensor)
            return self.net.transport.broadcast(tensor[0].clone())

        return self._set_sparse(_rebuilt(self.module, mean), True)

    def extra_repr(self) -> str:
        return f"nodes={self.net.nodes}, local_nodes={self.net.local_nodes}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark()  # a deep copy of a parameter lacks its attributes

    def _run(self, forward: Forward, way: strategy.Way, as_list: bool) -> Result:
        attempt = (way, self.training, torch.is_grad_enabled())
        if way != "loop" and (self.vectorize or attempt not in self._failed):
            with suppress(*() if self.vectorize else mapping.FAILURES):
                result, self.vectorized = forward.run(way, as_list=as_list), way == "vmap"
                return result
        result, self.vectorized = forward.run("loop", as_list=as_list), False
        self._failed.add(attempt)  # only now, since a wrong input fails in every way
        return result

    def _mark(self, *_: Any) -> None:
        for parameter in self.parameters():
            mark_stacked(parameter)

    def _set_sparse(self, module: nn.Module, sparse: bool) -> nn.Module:
        for name in self._sparse:
            vars(module.get_submodule(name))["sparse"] = sparse
        return module


def _check(module: nn.Module, net: Network) -> None:
    if not isinstance(module, nn.Module) or not isinstance(net, Network):
        got = f"{type(module).__name__} and {type(net).__name__}"
        raise TypeError(f"Replicas takes a torch.nn.Module and a td.Network, got {got}")
    tensors = dict(chain(module.named_parameters(), module.named_buffers()))
    net.transport.agree({"the names of the module's tensors": list(tensors)})
    for name, tensor in tensors.items():
        if nn.parameter.is_lazy(tensor):
            raise ValueError(f"{name} has no shape yet: call the lazy module on one batch first")
        if is_stacked(tensor):
            raise ValueError(f"{name} has a node axis already: give Replicas a plain module")
        if tensor.layout != torch.strided:
            raise ValueError(f"{name} is sparse and cannot be stacked: pass it to forward, in a list")


@torch.no_grad()
def _rebuilt(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> nn.Module:
    """A deep copy with converted tensors, in which what was tied or frozen still is."""
    converted: dict[int, Any] = {
        id(p): nn.Parameter(convert(p).detach(), p.requires_grad) for p in module.parameters()
    }
    converted |= {id(buffer): convert(buffer).detach() for buffer in module.buffers()}
    return copy.deepcopy(module, converted)


def _output_of_no_node(binding: Binding, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Tensors without rows, for a rank that holds no sampled client. Node 0 shows their shapes."""
    args, kwargs = tree_map_only(Tensor, lambda x: x.new_zeros(x.shape[1:]), (args, kwargs))
    own = tuple(p.detach()[0] for p in binding.parameters), tuple(b[0] for b in binding.buffers)
    with torch.no_grad(), torch.random.fork_rng([]):
        output = binding.call((*own, args, kwargs), {}).output
    return tree_map_only(Tensor, lambda y: y[None][:0].requires_grad_(y.is_floating_point()), output)

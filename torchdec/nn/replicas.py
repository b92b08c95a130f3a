"""A copy of a module on every node."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdec.common.checks import count
from torchdec.network.copying import copy_module
from torchdec.network.marks import mark_module, note_computing
from torchdec.network.network import Network
from torchdec.network.selection import Nodes, local_rows
from torchdec.network.stacked import is_stacked, mark_stacked
from torchdec.nn import containers, mapping, perceptron, rows, shared, strategy
from torchdec.nn.attributes import NodeAttributes
from torchdec.nn.binding import Binding
from torchdec.nn.forward import Forward, Pass
from torchdec.nn.means import Means
from torchdec.nn.seeds import NodeSeeds
from torchdec.optim.local import serve_bare_optimizers


class Replicas(nn.Module):
    """Any module, with the node axis first on its parameters, buffers, inputs and outputs.

    All nodes start from rank 0's values; `module` itself is left as it is. An input is a tensor with a row
    per local node, or a list with an entry per local node (such as graphs of different sizes), and then
    the output is a list too. Tuples, mappings and dataclasses may hold those; all nodes share any other
    argument. The local nodes share one copy of a frozen parameter, until it is edited or unfrozen.

    Args:
        module: the model of which each node gets a copy.
        net: the `td.Network` that the nodes are on.
        vectorize: True for one call under vmap, False for a loop over the nodes. By default, vmap where
            it works and is faster.
        chunk_size: hold the activations of only this many nodes at a time, at the price of computing
            them again in the backward pass.

    Attributes:
        module: the copy that holds the stacked tensors under their usual names.
        vectorized: whether the last call ran all nodes at once.

    Examples:
        >>> net = td.Network("ring", nodes=8)
        >>> model = td.Replicas(torch.nn.Linear(5, 2), net)
        >>> model(torch.randn(8, 32, 5)).shape  # a batch of 32 rows for each of 8 nodes
        torch.Size([8, 32, 2])
        >>> model.average()
        Linear(in_features=5, out_features=2, bias=True)
    """

    def __init__(
        self, module: nn.Module, net: Network, *, vectorize: bool | None = None, chunk_size: int | None = None
    ) -> None:
        super().__init__()
        _check(module, net)
        self.net, self.vectorize, self.vectorized = net, vectorize, False
        self.chunk_size = None if chunk_size is None else count("chunk_size", chunk_size)
        self.module = _rebuilt(module, partial(_replicated, net))
        self.seeds = NodeSeeds(net)
        self.training = self.seeds.training = module.training
        # Autograd cannot carry sparse gradients back along the node axis.
        self._sparse = [
            name
            for name, sub in module.named_modules()
            if isinstance(sub, strategy.EMBEDDINGS) and sub.sparse
        ]
        self._set_sparse(self.module, False)
        if self._sparse:
            serve_bare_optimizers()
        self._failed: set[tuple[strategy.Way, bool, bool]] = set()
        self._prepare()
        self.register_load_state_dict_post_hook(Replicas._mark)

    def forward(self, *args: Any, nodes: Nodes | None = None, **kwargs: Any) -> Any:
        """Each node's output, for the module's own `args` and `kwargs` with the node axis in front.

        With `nodes`, some of `net.local_nodes`, only those compute, and the inputs hold only theirs. The
        gradients are then sparse along the node axis, so that the other nodes cost nothing.
        """
        chosen = local_rows(nodes, self.net.local_nodes)
        note_computing(self.net, len(chosen))
        direct = len(chosen) > 1 and self.vectorize is not False and not (kwargs or self.chunk_size)
        if direct and perceptron.applies(self.module, args):
            return self._perceptron(args[0], chosen, sampled=nodes is not None)
        if not self.seeds.passes.any():
            self._averages.note_start(self.seeds.passes)
        with self._bare():
            while True:
                with suppress(shared.Separated):
                    return self._any_module(args, kwargs, chosen, sampled=nodes is not None)

    def average(self) -> nn.Module:
        """A plain module with the mean of all nodes' parameters and buffers. Every rank must call this.

        In the buffers, such as BatchNorm's statistics, a node counts as far as it took part in training.
        """
        means = self._averages.of(self.net, self.seeds.passes, personal=True)
        with self._bare():
            mean = _rebuilt(self.module, lambda t: means[t] if t in means else shared.plain(t)[0].clone())
        return self._set_sparse(mean, True)

    def extra_repr(self) -> str:
        return f"nodes={self.net.nodes}, local_nodes={self.net.local_nodes}"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        with self._bare():
            for leaf in tree_leaves([*map(vars, self.modules()), self._stored.own]):
                if isinstance(leaf, Tensor) and not leaf.is_leaf:  # which deepcopy refuses
                    memo[id(leaf)] = leaf.detach().clone()
            twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        twin._stored.show()
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_stored" not in state:  # pickled by the first release
            self._prepare()
        self._mark()  # a deep copy of a parameter lacks its attributes

    @contextmanager
    def _bare(self) -> Iterator[None]:
        """Inside this block the module lacks the attributes that the nodes' passes have stored."""
        self._stored.hide()
        try:
            yield
        finally:
            self._stored.show()

    def _means(self) -> list[tuple[Tensor, Tensor]]:
        """The stacked tensors that are averaged, each with its mean. Every rank must call this.

        Personal layers are not, nor are frozen weights and buffers that all nodes have alike.
        """
        return list(self._averages.of(self.net, self.seeds.passes, personal=False).items())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            return (
                fn(shared.plain(tensor)[0]).expand(tensor.shape) if shared.is_shared(tensor) else fn(tensor)
            )

        recurrent = [sub for sub in self.modules() if isinstance(sub, nn.RNNBase)]
        for rnn in recurrent:  # cuDNN would view each stacked weight in one node's shape
            vars(rnn)["flatten_parameters"] = lambda: None
        try:
            return super()._apply(convert, recurse)
        finally:
            for rnn in recurrent:
                del rnn.flatten_parameters
            self._mark()

    def _perceptron(self, x: Tensor, chosen: Tensor, *, sampled: bool) -> Tensor:
        mapping.check_node_axis([x], len(chosen))
        own = tuple(p for p in self.module.parameters() if not shared.is_shared(p))
        parameters: dict[Tensor, Tensor] = dict(
            zip(own, rows.select(own, chosen) if sampled else own, strict=True)
        )
        self.vectorized = True
        self.seeds.advance(chosen)
        return perceptron.forward(
            self.module, x, lambda p: parameters[p] if p in parameters else shared.plain(p)[: len(chosen)]
        )

    def _any_module(self, args: Any, kwargs: Any, chosen: Tensor, *, sampled: bool) -> Any:
        args, kwargs = containers.split_by_node((args, kwargs), len(chosen))
        leaves = mapping.per_node_leaves((args, kwargs))
        mapping.check_node_axis(leaves, len(chosen))
        as_list = any(isinstance(leaf, list) for leaf in leaves)
        binding = Binding(self.module)
        if not len(chosen):
            self._stored.nodes = []
            return [] if as_list else self._output_of_no_node(binding, args, kwargs)

        parameters = rows.select(binding.parameters, chosen) if sampled else binding.parameters
        # Rows that forward rescales in place must be separate views, which a list gives.
        apart = strategy.clips_weights(binding.submodules)
        own = tuple([p[i] for i in range(len(p))] for p in parameters) if apart else parameters
        inputs = (own, rows.select(binding.buffers, chosen), args, kwargs)
        switches = binding.switches if torch.is_grad_enabled() else None
        checked = switches is not None and switches not in self._checked
        checked = checked and not strategy.is_compiled(binding.submodules)
        nodes = chosen.tolist()
        forward = Forward(binding, inputs, nodes, self._stored.own, self.seeds, self.chunk_size, checked)
        if self.vectorize is None:
            way = strategy.fastest(binding.submodules, leaves, len(chosen))
        elif self.vectorize:
            way = "vmap"
            strategy.check_vmap(binding.submodules)
        else:
            way = "loop"
        result = self._run(forward, way, as_list)
        rows.store(binding.buffers, chosen, result.buffers)
        if sampled:  # those rows were copies, and forward may have edited them
            rows.store(tuple(p.data for p in binding.parameters), chosen, parameters)
        self._stored.own.update(result.attributes)
        self._stored.nodes = nodes
        self._checked.add(switches)
        self.seeds.advance(chosen)
        return result.output if isinstance(result.output, Tensor) else containers.closed(result.output)

    def _output_of_no_node(self, binding: Binding, args: Any, kwargs: Any) -> Any:
        """Tensors without rows, for a rank that holds no sampled client. Node 0 shows their shapes."""

        def without_rows(tree: Any) -> Any:
            return tree_map_only(Tensor, lambda y: y[None][:0].requires_grad_(y.is_floating_point()), tree)

        args, kwargs = tree_map_only(Tensor, lambda x: x.new_zeros(x.shape[1:]), (args, kwargs))
        own = tuple(p.detach()[0].clone() for p in binding.parameters), tuple(b[0] for b in binding.buffers)
        with torch.no_grad(), torch.random.fork_rng([]):
            outcome = binding.call((*own, args, kwargs), {})
        for key, value in outcome.attributes.items():
            self._stored.put(key, without_rows(value))
        return containers.closed(without_rows(outcome.output))

    def _run(self, forward: Forward, way: strategy.Way, as_list: bool) -> Pass:
        attempt = (way, self.training, torch.is_grad_enabled())
        if way != "loop" and (self.vectorize or attempt not in self._failed):
            try:
                result, self.vectorized = forward.run(way, as_list=as_list), way == "vmap"
                return result
            except mapping.FAILURES as error:
                if self.vectorize or isinstance(error, mapping.Refused):
                    raise
        result, self.vectorized = forward.run("loop", as_list=as_list), False
        self._failed.add(attempt)  # only now, since a wrong input fails in every way
        return result

    def _prepare(self) -> None:
        self._stored, self._averages = NodeAttributes(), Means(self.module)
        self._checked: set[Any] = set()  # the switches under which a pass has been watched
        self._mark()

    def _mark(self, *_: Any) -> None:
        for parameter in self.parameters():
            shared.reshare(mark_stacked(parameter))
        mark_module(self.module)
        self._averages.note_start(self.seeds.passes)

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


def _replicated(net: Network, tensor: Tensor) -> Tensor:
    """Rank 0's values on every local node. A frozen parameter is held only once."""
    if tensor.requires_grad or not isinstance(tensor, nn.Parameter) or len(net.local_nodes) == 1:
        return net.replicate(tensor)
    net.transport.agree({"the shape of a parameter": tuple(tensor.shape), "its dtype": str(tensor.dtype)})
    row = net.transport.broadcast(tensor.detach().clone(memory_format=torch.contiguous_format))
    return row.expand(len(net.local_nodes), *row.shape)


@torch.no_grad()
def _rebuilt(module: nn.Module, convert: Callable[[Tensor], Tensor]) -> nn.Module:
    """A deep copy with converted tensors, in which what was tied or frozen still is."""
    converted: dict[int, Any] = {
        id(p): nn.Parameter(convert(p).detach(), p.requires_grad) for p in module.parameters()
    }
    converted |= {id(buffer): convert(buffer).detach() for buffer in module.buffers()}
    return copy_module(module, converted)

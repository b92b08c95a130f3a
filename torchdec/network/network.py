"""The network: graph, weights, transport and counters."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdec.common.checks import count, one_of, positive
from torchdec.network.averaging import averaged, means, showing
from torchdec.network.consensus import SCHEMES
from torchdec.network.copying import Module
from torchdec.network.distributed import connect
from torchdec.network.elastic import graph as elastic_graph
from torchdec.network.elastic.transport import TIMEOUT as ELASTIC_TIMEOUT
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.network.exchange import Exchange
from torchdec.network.links import Links, Operator, ServerLinks, multiply
from torchdec.network.placement import Placement
from torchdec.network.stacked import mark_stacked
from torchdec.network.transport import Transport
from torchdec.topology.resolve import resolve
from torchdec.topology.spectrum import Spectrum

Stack = TypeVar("Stack", Tensor, list[Tensor])

TIMEOUT = 600.0
FUSED_NODES = 128  # up to here, several rounds in one process are a single precomputed product
FUSED_KEPT = 64  # such products, since some methods ask for ever more rounds


class Network:
    """Nodes on a graph: all in this process, or shared out among torchrun's ranks.

    Tensors have one row for each of `local_nodes`. Every rank must make the same calls in the same order.

    Args:
        topology: a name such as "ring" or "grid:rows=4", a file, a networkx graph, a PyG `Data`, a mixing
            matrix, a list of those (used in turn, one per round), or a function from round to graph.
        nodes: the number of nodes. By default it is the graph's size, or else the number of ranks.
        weights: "metropolis" (default), "laplacian" or "push-sum" (default on a directed graph).
        group: the process group, by default the world. "local" keeps every node in this process.
        timeout: seconds to wait for a peer before failing. If `elastic`, before going on without it, and
            then 10 by default.
        seed: where the draws of random graphs and faults start, and the default seed of whatever else draws
            on this network.
        drop: the chance that a link is down in a round.
        idle: the chance that a node sits out a round's exchange.
        window: the rounds that together connect a changing graph, in place of the computed value.
        gap: the share of disagreement that a round removes, in place of the computed value.
        directed: read an edge list's lines as one-way links.
        largest_component: keep the largest part of a disconnected graph rather than refuse it.
        elastic: go on when processes die, freeze or lag. For `Gossip` with one node in each process, launched
            through `torchdec.keep`. The counters are then this process's own.

    Attributes:
        nodes: the number of nodes, m.
        local_nodes: the range of the k nodes held here.
        node_ids: what the file or graph calls node 0, 1, ...
        spectrum: `lambda_max`, `lambda_min` and `chi` of the Laplacian; `gap` of the mixing matrix.
        rounds: exchanges with neighbours or with the server so far.
        bytes_sent: their payload, summed over the directed edges of the whole network.
        collectives: calls so far that involved all nodes at once.
        transport: this process's `rank`, and the number of `ranks`.

    Examples:
        >>> net = td.Network("ring", nodes=4)
        >>> net.mix(torch.tensor([0.0, 0.0, 3.0, 0.0]))  # each node averages with its two neighbours
        tensor([0., 1., 1., 1.])
        >>> net.rounds, net.bytes_sent
        (1, 32)
    """

    def __init__(
        self,
        topology: Any,
        nodes: int | None = None,
        *,
        weights: str | None = None,
        group: Any = None,
        timeout: float | timedelta = TIMEOUT,
        seed: int = 0,
        drop: float = 0.0,
        idle: float = 0.0,
        window: int | None = None,
        gap: float | None = None,
        directed: bool = False,
        largest_component: bool = False,
        elastic: bool = False,
    ) -> None:
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        seconds = ELASTIC_TIMEOUT if elastic and timeout is TIMEOUT else positive("timeout", seconds)
        if elastic not in (False, True):
            raise ValueError(f"elastic must be true or false, got {elastic!r}")
        self.transport: Transport = (
            ElasticTransport(group, seconds) if elastic else connect(group, timedelta(seconds=seconds))
        )
        with self.transport.together():
            self.schedule = resolve(
                topology,
                nodes,
                default_nodes=self.transport.ranks,
                hosts=self.transport.hosts,
                weights=weights,
                drop=drop,
                idle=idle,
                seed=seed,
                directed=directed,
                largest_component=largest_component,
            )
            self.spectrum = Spectrum(self.schedule, window=window, gap=gap)
        if isinstance(self.transport, ElasticTransport):
            elastic_graph.check(self.schedule, self.transport.ranks, topology)
            self.transport.open()
        self.nodes, self.seed = self.schedule.nodes, seed
        self.node_ids: Sequence[Hashable] = self.schedule.ids
        self.transport.agree(
            {"the number of nodes": self.nodes, "the graph": self.schedule.fingerprint, "the seed": seed}
        )
        self.placement = Placement(self.nodes, self.transport.ranks, self.transport.rank)
        self.local_nodes = self.placement.local
        self.rounds = self.bytes_sent = self.collectives = 0
        self.clock = 0  # which graph comes next
        self._links: dict[int, Links | ServerLinks] = {}
        self._fused: dict[Hashable, Tensor] = {}
        self._layouts: set[Hashable] = set()

    def __repr__(self) -> str:
        return f"Network(nodes={self.nodes}, local_nodes={self.local_nodes}, rounds={self.rounds})"

    @property
    def alive(self) -> list[int]:
        """The nodes that this process is in touch with: all, unless the network is elastic.

        After the loop of an elastic job, those behind the last mean, sum or `gather`.
        """
        return self.transport.alive if self.transport.elastic else list(range(self.nodes))

    def mix(self, x: Stack, *, advance: bool = True) -> Stack:
        """M·x: each node's row of `x`, averaged with its neighbours' rows in one round.

        `x` may be a list of tensors, which share the round. `advance=False` keeps the graph for the next.
        """
        return self._round("mixing", x, advance)

    def laplacian(self, x: Stack, *, advance: bool = True) -> Stack:
        """W·x: the sum of each node's differences from its neighbours' rows of `x`, in one round.

        `x` may be a list of tensors, which share the round. `advance=False` keeps the graph for the next.
        """
        if not self.schedule.symmetric:
            raise ValueError("the Laplacian needs an undirected graph with symmetric weights: use mix()")
        return self._round("laplacian", x, advance)

    def consensus(self, x: Stack, rounds: int, method: str = "chebyshev") -> Stack:
        """Nearly the mean of `x`, after `rounds` rounds. `method` is "chebyshev", "nesterov" or "plain"."""
        if isinstance(x, Tensor):
            return x.detach() - self.disagreement(x, rounds, method)
        blocks = [self._block(tensor) for tensor in x]
        parts = self.consensus(torch.cat(blocks, 1), rounds, method).split([b.shape[1] for b in blocks], 1)
        return [part.reshape(like.shape).to(like.dtype) for part, like in zip(parts, x, strict=True)]

    def disagreement(self, x: Tensor, rounds: int, method: str = "chebyshev") -> Tensor:
        """x minus `consensus(x, ...)`, computed so that its rows sum to zero in float32 too."""
        scheme, block = SCHEMES[one_of("consensus method", method, SCHEMES)], self._block(x)
        static = self.schedule.period == 1
        if not static and method != "plain":
            raise ValueError(f"{method} consensus needs a fixed graph: use method='plain'")
        if count("rounds", rounds, least=0) == 0:
            return torch.zeros_like(x)
        if not static or self.transport.ranks > 1 or not 1 < self.nodes <= FUSED_NODES:
            return scheme(self.laplacian, block, rounds, self.spectrum).reshape(x.shape)
        links, wide = self._next_links(), block if block.dtype == torch.float64 else block.float()
        key = (method, rounds, wide.dtype, wide.device)
        if key not in self._fused:
            if len(self._fused) == FUSED_KEPT:
                del self._fused[next(iter(self._fused))]
            identity = torch.eye(self.nodes, dtype=torch.float64)
            matrix = scheme(lambda v: links.product("laplacian", v, None), identity, rounds, self.spectrum)
            self._fused[key] = matrix.to(wide)
        self.charge(rounds, rounds * links.messages * block.shape[1] * block.element_size())
        self.clock += rounds
        return multiply(self._fused[key], wide, rows_sum_to_zero=True).to(x.dtype).reshape(x.shape)

    def post(self, blocks: Sequence[Tensor], *, advance: bool = True) -> Exchange:
        """Start a round that sends (k, n) blocks of any dtypes, and return at once."""
        if self.transport.ranks > 1:
            layout = tuple((block.shape[1], str(block.dtype)) for block in blocks)
            if layout not in self._layouts:  # a message carries no shape, so a wrong one would pass unseen
                self.transport.agree({"the sizes and dtypes of a message": layout})
                self._layouts.add(layout)
        links = self._begin_round(blocks, advance)
        return Exchange(links, blocks, self.transport.post(links.route, blocks))

    def charge(self, rounds: int, payload: int) -> None:
        """Count rounds, and their bytes in the whole network."""
        self.rounds += rounds
        self.bytes_sent += payload
        self.transport.round = self.rounds

    def total(self, x: Tensor) -> Tensor:
        """The sum of `x` over all nodes, on every rank, in at least float32."""
        rows = self._collective(x)
        wide = torch.promote_types(x.dtype, torch.float32) if _is_fractional(x) else torch.int64
        return self.transport.reduce(rows.sum(0, dtype=wide), "sum")

    def average(self, x: Tensor) -> Tensor:
        """The exact mean of `x` over all nodes, on every rank."""
        total = self.total(x)
        mean = total / (len(self.alive) if self.transport.elastic else self.nodes)
        return mean.to(x.dtype) if _is_fractional(x) else mean

    def maximum(self, x: Tensor) -> Tensor:
        """The largest value over all nodes, on every rank."""
        return self.transport.reduce(self._collective(x).amax(0), "max")

    def gather(self, x: Tensor) -> Tensor:
        """All m rows of `x`, on every rank. On an elastic network, one for each of `alive`."""
        return self.transport.gather(self._collective(x), self.placement.counts)

    def replicate(self, tensor: Tensor) -> torch.nn.Parameter:
        """A parameter with a row for each local node, in which every node starts from node 0's `tensor`."""
        self.transport.refuse_if_elastic(
            "a parameter with a node axis, as in td.Replicas,", "where a process is a node: use a plain model"
        )
        self.transport.agree(
            {"the shape of a parameter": tuple(tensor.shape), "its dtype": str(tensor.dtype)}
        )
        start = self.transport.broadcast(tensor.detach().clone(memory_format=torch.contiguous_format))
        rows = start.expand(len(self.local_nodes), *tensor.shape).clone(memory_format=torch.contiguous_format)
        return mark_stacked(torch.nn.Parameter(rows, requires_grad=_is_fractional(rows)))

    def averaging(self, model: torch.nn.Module) -> AbstractContextManager[None]:
        """Inside this block `model` holds the nodes' mean, and after it its own values again.

        Takes plain, compiled, DDP and FSDP2 models and `Replicas`. Floating-point buffers are averaged too,
        and integer ones are node 0's. Frozen weights do not travel. Every rank must enter the block.
        """
        return showing(model, means(model, self))

    def averaged(self, model: Module) -> Module:
        """A copy of `model` with the mean that `averaging` shows: whole, and without FSDP2 or DDP."""
        return averaged(model, self)

    def state_dict(self) -> dict[str, int]:
        """The counters and the graph's clock, the same on every rank."""
        return {name: getattr(self, name) for name in ("rounds", "bytes_sent", "collectives", "clock")}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Go on from the `state` that `state_dict` returned."""
        for name in self.state_dict():
            setattr(self, name, state[name])
        self.transport.round = self.rounds

    def _round(self, operator: Operator, x: Any, advance: bool) -> Any:
        tensors = [x] if isinstance(x, Tensor) else list(x)
        blocks = [self._block(tensor) for tensor in tensors]
        if self.transport.ranks > 1:
            results = self.post(blocks, advance=advance).product(operator)
        else:
            links = self._begin_round(blocks, advance)
            results = [links.product(operator, block, None) for block in blocks]
        for i, like in enumerate(tensors):
            if like.ndim != 2 or like.dtype != results[i].dtype:
                results[i] = results[i].to(like.dtype).reshape(like.shape)
        return results[0] if isinstance(x, Tensor) else results

    def _begin_round(self, blocks: Sequence[Tensor], advance: bool) -> Links | ServerLinks:
        links = self._next_links()
        self.charge(1, links.messages * sum([block.shape[1] * block.element_size() for block in blocks]))
        self.clock += advance
        return links

    def _next_links(self) -> Links | ServerLinks:
        period = self.schedule.period
        key = self.clock % period if period else self.clock
        if key not in self._links:
            if not period:
                self._links.clear()
            if self.schedule.server:
                self._links[key] = ServerLinks(self.nodes, self.transport)
            else:
                self._links[key] = Links(self.schedule.at(key), self.placement)
        return self._links[key]

    def _rows(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"expected a tensor with one row per local node, got {type(x).__name__}")
        if x.ndim == 0 or x.shape[0] != len(self.local_nodes):
            raise ValueError(
                f"axis 0 must have one row for each of the {len(self.local_nodes)} local nodes, "
                f"got shape {tuple(x.shape)}"
            )
        return x.detach() if x.requires_grad else x

    def _block(self, x: Tensor) -> Tensor:
        rows = self._rows(x)
        if not rows.is_floating_point():
            raise TypeError(f"only floating-point tensors can be mixed, got {rows.dtype}: convert it first")
        return rows if rows.ndim == 2 else rows.reshape(len(rows), -1)

    def _collective(self, x: Tensor) -> Tensor:
        self.collectives += 1
        return self._rows(x)


def _is_fractional(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()

"""`period="auto"`: how seldom a model must travel for the link to keep up with the steps."""

import logging
import math
import statistics
import time
from itertools import pairwise
from weakref import WeakSet

import torch
from torch import Tensor

from torchdec.network import columns, parallel
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.deep.courier import Courier

STEPS = 8  # that are timed, without communication. Their median is blind to a slow start
GRAPHS = 8  # of a changing graph that are tried. The slowest counts
LONG_ENOUGH = 0.1  # seconds, for a probe to show the bandwidth
LOAD = 0.8  # the share of a step that a fragment may take, since steps and links vary
WAITING = 0.1  # the share of its time that a node may wait for a model that travels whole

_log = logging.getLogger("torchdec")
_measuring: WeakSet["Pace"] = WeakSet()


class Pace:
    """Times an optimizer's first steps, and then the link. Optimizers that do so on one network share it."""

    def __init__(self, net: Network, sent: list[Tensor], wire_dtype: torch.dtype | None) -> None:
        self._net, self._wire_dtype, self._like, self.entries = net, wire_dtype, sent[0], columns.width(sent)
        self._ends: list[float] = []
        _measuring.add(self)

    def timed(self) -> bool:
        """Note the end of a step, and say whether enough have been seen."""
        self._ends.append(_now(self._like))
        return len(self._ends) > STEPS or self._net.transport.ranks == 1

    def period(self, parameters: list[Tensor], *, stream: bool, overlap: bool) -> int:
        """The same on every rank, and on all shards and copies of a node. Every rank must call this."""
        transport = self._net.transport
        if transport.ranks == 1:
            _log.warning(
                'Gossip: period="auto" is 1, since one process has no link. Give a number to simulate one'
            )
            return 1
        step = self._slowest(statistics.median(b - a for a, b in pairwise(self._ends)))
        sharing = (each for each in _measuring if each._net is self._net and each._ends[-1] >= self._ends[0])
        entries = sum(each.entries for each in sharing)
        latency, crossing = self._link(entries)
        own = choose(step, latency, crossing, stream=stream, overlap=overlap)
        period = parallel.largest_in_node(own, parameters)
        if transport.members[transport.rank] == 0:
            found = (
                f"Gossip: period={period}, since a step takes {1e3 * step:.3g} ms, and the model "
                f"{crossing:.3g} s to cross the link, with a latency of {1e3 * latency:.3g} ms"
            )
            advice = ". That latency holds up every step: accumulate gradients, so that steps are longer"
            _log.warning(found + advice if stream and latency > step else found)
        return period

    def _link(self, entries: int) -> tuple[float, float]:
        """The seconds of an empty exchange, and those that `entries` add, with all nodes sending at once."""
        counters, latency, each = self._net.state_dict(), 0.0, 0.0
        most = min(max(entries // 16, 2**18), 2**24)
        for graph in range(min(self._net.schedule.period or GRAPHS, GRAPHS)):
            self._net.clock, size = graph, 2**12
            empty = statistics.median(self._probe(1) for _ in range(3))
            while self._probe(size) < empty + LONG_ENOUGH and 2 * size <= most:
                size *= 2
            full = statistics.median(self._probe(size) for _ in range(3))
            latency, each = max(latency, empty), max(each, (full - empty) / size)
        self._net.load_state_dict(counters)
        return latency, each * entries

    def _probe(self, entries: int) -> float:
        courier, s = Courier(self._net, self._wire_dtype), State()
        noise = [torch.linspace(-1, 1, entries).to(self._like).repeat(len(self._like), 1)]
        started = _now(noise[0])
        courier.send(s, [noise], advance=False)
        courier.add_pull(noise, 0)
        courier.close(s)
        return self._slowest(_now(noise[0]) - started)

    def _slowest(self, seconds: float) -> float:
        return max(self._net.transport.gather_objects(seconds))


def choose(step: float, latency: float, crossing: float, *, stream: bool, overlap: bool) -> int:
    """The shortest period at which the steps hardly wait, from the seconds of each."""
    if stream:  # a step that waits for the latency anyway may as well wait a tenth longer
        return max(1, math.ceil(crossing / max(LOAD * step - latency, WAITING * max(step, latency))))
    return max(1, math.ceil((latency + crossing - overlap * step) / (WAITING * step)))


def _now(like: Tensor) -> float:
    """The clock, once the tensor's device has done its work."""
    like.new_zeros(()).item()
    return time.perf_counter()

"""`Gossip` on an elastic network: the job's clock, joining, and whom to swap with.

A step adds one to the clock, and before each step the clock rises to the highest that this rank has heard
of. So all follow the fastest rank, and a slow one skips steps. A rank tells only the step that it has
begun: if it told of the next as soon as `step()` returned, ranks would leapfrog through their loops' rest.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchdec.network.elastic import joining
from torchdec.network.elastic.graph import Edges
from torchdec.network.elastic.journal import say
from torchdec.network.elastic.link import Phase
from torchdec.network.elastic.meetings import PATIENCE
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.optim.deep import handover
from torchdec.optim.deep.swaps import Swaps
from torchdec.optim.sampled import parameters
from torchdec.trust import with_opacus

if TYPE_CHECKING:
    from torchdec.optim.deep.gossip import Gossip

BEHIND = 25  # periods that a rank may miss in a stall, and still mix instead of taking a neighbour's weights
STALL = 1.0  # seconds, at least, between two steps
TRACKED_DELAY = 10  # rounds of a link, beyond which tracking is warned of

_UNFIT = {
    "stream": "whose ends share no step to agree on a fragment: use period",
    "outer_momentum": "where a node's moves between its swaps are of uneven length: leave it out",
    'period="auto"': "since it times all ranks together: give a number",
    "tolerate or liars": "since a node judges a round's messages together, and they come one by one",
    "a personal group": "since no neighbour could give it back to a restarted rank: share all parameters",
}


class Member:
    """This process's part in the job."""

    def __init__(self, gossip: "Gossip", transport: ElasticTransport, defended: bool) -> None:
        asked = gossip.stream, gossip.outer_momentum, gossip.period == "auto", defended, gossip._personal()
        for (what, why), used in zip(_UNFIT.items(), asked, strict=True):
            if used:
                transport.refuse_if_elastic(what, why)
        if transport.mixed:
            transport.refuse_if_elastic("a second optimizer", "which has one clock: use parameter groups")
        handover.check(gossip.optimizer)
        groups = [len(group["params"]) for group in gossip.param_groups]
        transport.agree({"the optimizer": type(gossip.optimizer).__name__, "its groups' sizes": groups})
        transport.mixed, transport.meetings.serve = True, self._serve
        self._gossip, self._transport, self._mesh = gossip, transport, transport.mesh
        self._edges = Edges(gossip.net.schedule)
        self._swaps = Swaps(gossip.net, gossip.wire_dtype, gossip.period, self._edges.turns)
        self._views, self._linked = list[list[int]](), set[int]()
        self._first, self._since_stall, self._checked, self._warned = 0, 0, False, False

    @property
    def joined(self) -> bool:
        return self._transport.looping is not None

    def join(self, *, scheduled: bool) -> None:
        """Before each loop. The first waits for the job's weights."""
        gossip, transport = self._gossip, self._transport
        if transport.has_met:
            raise RuntimeError(
                "a call that needs all ranks, such as net.averaged, has ended this elastic job's training: "
                "make it after the last loop over opt.until()"
            )
        if with_opacus.is_hooked(parameters(gossip.optimizer)[0]):
            transport.refuse_if_elastic("Opacus", "since a restarted rank forgets the privacy it has spent")
        if not scheduled and "initial_lr" in gossip.param_groups[0]:
            warnings.warn(
                "the optimizer has a scheduler, which falls behind when this rank restarts or skips steps: "
                "pass it on, as in opt.until(steps, scheduler), and do not step it yourself",
                stacklevel=4,
            )
        if not self.joined:
            self._enter()
            transport.looping = False

    @contextmanager
    def looping(self) -> Iterator[None]:
        self._transport.looping, self._transport.finished = True, False
        try:
            with self._mesh.journal.needing_others():
                yield
        finally:
            self._transport.looping = False
        self._transport.finished = True
        self._mesh.announce()

    def catch_up(self) -> bool:
        """Between steps. Returns whether the training goes on: it ends for all once one rank meets."""
        mesh, own = self._mesh, self._mesh.status
        own.clock = self._gossip.steps
        if not (members := mesh.members()):
            return True
        ahead = joining.leader(members).status
        lag, stalled = ahead.clock - own.clock, self._stalled()
        estranged = ahead.lineage != own.lineage and (lag, ahead.lineage) > (0, own.lineage)
        # Ranks that were only apart have each trained on, and mix.
        missed = lag > max(BEHIND * self._swaps.every, 0 if stalled else 4 * self._since_stall)
        if (estranged or missed) and (found := joining.fetch(mesh, self._neighbours())):
            self._take(*found)
            self._swaps.outdate(members)
        self._follow()
        return not any(link.status.phase == Phase.MEETING or link.status.results for link in mesh.kin())

    def check_step(self) -> None:
        if not self._transport.looping:
            raise RuntimeError(
                "on an elastic network a rank may start late and skip steps, so it must not count them "
                "itself: write the loop as `for step in opt.until(steps):`"
            )

    def mix(self, X: list[Tensor], S: list[Tensor]) -> None:
        """After the local step."""
        mesh, swaps, own = self._mesh, self._swaps, self._mesh.status
        stalled, now = self._stalled(), time.monotonic()
        mesh.pace += (min(now - mesh.stepped, 2 * mesh.pace + STALL) - mesh.pace) / 4
        listening = stalled and self._since_stall > 0  # first hear how far the others have come
        self._since_stall, mesh.stepped = 0 if stalled else self._since_stall + 1, now
        if not self._checked:  # most optimizers have no state before their first step
            handover.check(self._gossip.optimizer)
            self._checked = True
        if self._transport.measures is not None:
            swaps.measuring = True
            self._transport.measures.update(delay=swaps.delays, consensus_error=swaps.distances)
        swaps.settle(X, S, own.clock)
        if not listening:
            links = mesh.peers(Phase.TRAINING)
            swaps.offer(X, S, links, self._neighbours(), clock=own.clock, lineage=own.lineage)
            swaps.settle(X, S, own.clock)
            self._serve()
        if S and not self._warned:
            self._warn_of_delay()

    def _enter(self) -> None:
        gossip, mesh, transport = self._gossip, self._mesh, self._transport
        gossip._follow_parameters()
        transport.agree({"the trained parameters": gossip._trained})
        self._first = mesh.status.clock = gossip.steps
        neighbours = self._edges.neighbours(transport.rank, range(transport.ranks))
        if found := joining.start_or_fetch(mesh, neighbours, BEHIND * self._swaps.every):
            donor, state = found
            self._first = state["first"]  # the step at which the job began: to join there is no news
            self._take(donor, state, quietly=state["clock"] <= self._first + 1)
            self._follow()
            mesh.announce(phase=Phase.TRAINING)
            return
        if gossip.steps:
            say(f"the job resumes from rank {transport.rank}'s save of step {gossip.steps}")
        mesh.announce(phase=Phase.TRAINING)
        self._hand_out()

    def _follow(self) -> None:
        own = self._mesh.status
        self._gossip.steps = own.clock = max([own.clock, *(link.status.clock for link in self._mesh.kin())])

    def _stalled(self) -> bool:
        return time.monotonic() - self._mesh.stepped > max(STALL, 5 * self._mesh.pace)

    def _neighbours(self) -> set[int]:
        """A rank that is stuck keeps its edges, and the graph is mended around it too."""
        rank, links = self._transport.rank, self._mesh.peers(Phase.TRAINING)
        views = [
            [rank, *(link.peer for link in links if not (link.status.stuck and strict))] for strict in (0, 1)
        ]
        if views != self._views:
            self._views, self._linked = views, set().union(*(self._edges.neighbours(rank, v) for v in views))
        return self._linked

    def _hand_out(self) -> None:
        """The rank that starts waits until the others have its weights, or it would run ahead alone."""
        mesh, deadline = self._mesh, time.monotonic() + PATIENCE * self._mesh.timeout
        while mesh.peers(Phase.READY) and time.monotonic() < deadline:
            self._serve()
            mesh.wait()
        mesh.stepped = time.monotonic()

    def _serve(self) -> None:
        own, state = self._mesh.status, None
        for link in self._mesh.links.values():
            link.inbox["state"].clear()  # from a donor that was second
            while token := link.take("ask"):
                link.send("coming", token)
                state = state or handover.give(self._gossip.optimizer)
                facts = {"facts": self._transport.facts, "clock": own.clock, "lineage": own.lineage}
                link.send("state", state | facts | {"token": token, "first": self._first})
                self._mesh.stepped = max(self._mesh.stepped, time.monotonic() - self._mesh.pace)

    def _take(self, donor: int, state: dict[str, Any], *, quietly: bool = False) -> None:
        gossip, mesh = self._gossip, self._mesh
        self._transport.compare(donor, state["facts"])
        handover.take(gossip.optimizer, state, scheduled="initial_lr" in gossip.param_groups[0])
        gossip.steps, mesh.stepped = state["clock"], time.monotonic()
        mesh.announce(clock=state["clock"], lineage=state["lineage"])
        if not quietly:
            say(f"rank {self._transport.rank} goes on from rank {donor}'s weights of step {state['clock']}")

    def _warn_of_delay(self) -> None:
        delays = self._swaps.delays.values()
        if delays and min(delays) > TRACKED_DELAY * self._swaps.every:
            self._warned = True
            warnings.warn(
                f"swaps take {min(delays)} steps or more, and tracking can diverge under such delays: lower "
                "the learning rate, or leave out track=True",
                stacklevel=2,
            )

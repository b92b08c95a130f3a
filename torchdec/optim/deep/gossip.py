from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.common.checks import count, one_of, positive
from torchdec.network import columns, parallel
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.deep import loop, outer, tracker
from torchdec.optim.deep.courier import Courier
from torchdec.optim.deep.defence import ClippedMessage, Defence
from torchdec.optim.deep.elastic import Member
from torchdec.optim.deep.pace import Pace
from torchdec.optim.deep.schedulers import Schedulers
from torchdec.optim.deep.swaps import TRACKERS, WEIGHTS
from torchdec.optim.local import node_rows
from torchdec.optim.wrapper import Wrapper
from torchdec.trust.attacks import Attack
from torchdec.trust.finite import NanAlarm

WIRE_DTYPES = {name: getattr(torch, name) for name in ("bfloat16", "float16", "float32", "int8")}
_POISONED = "Check the data and the step size. It spreads to all nodes, unless Gossip has tolerate="


class Gossip(Wrapper):
    """Any torch optimizer, made decentralized (Lian et al. 2017; Koloskova et al. 2020).

        X' = M local_step(X),   or with `overlap`   X' = local_step(X) + (M - I) X

    It takes the place of DistributedDataParallel, and likewise starts every node from rank 0's parameters.
    Buffers such as BatchNorm's statistics stay with their node: `net.averaging(model)` averages them too.
    A parameter group with `personal=True` is not mixed. NaN or infinity in a node's model draws a warning.
    On an elastic network the loop runs over `until`, a step never waits, and `overlap` is implied.

    Args:
        overlap: send X as a step ends and use it in the next, so that it travels during the passes between.
        period: mix each entry once in this many steps. "auto" times the first steps and the link to choose.
        stream: cut X into `period` fragments and send one in each step, with overlap. For very slow links.
        outer_momentum: before an entry is sent, repeat this share of the node's own moves, as DiLoCo does.
            With a long period, try 0.4 and half of the usual learning rate.
        wire_dtype: round what is sent to `torch.bfloat16`, or to `torch.int8` with a scale for every 64
            entries. The nodes' mean is not affected.
        track: for skewed data. The optimizer gets the tracked gradient S in place of the node's own G:
            S += G - G_old before the local step, and S = M S in the round that mixes X. Doubles the bytes.
        tolerate: how many of each node's neighbours may lie. The farthest models then pull no harder than
            nearer ones, and NaN not at all. Every node needs more than twice as many neighbours.
        liars, attack: for experiments, as for `FedAvg`. A further attack, "dissensus", cancels the pull of
            each node's honest neighbours.

    Attributes:
        period: as given, or the number that "auto" has chosen.

    Examples:
        >>> net = td.Network("one-peer-exponential")  # one node in each of torchrun's processes
        >>> model = torch.nn.Linear(8, 1)
        >>> opt = td.optim.Gossip(torch.optim.AdamW(model.parameters()), net, overlap=True)
        >>> for x in torch.randn(10, 32, 8):
        ...     opt.zero_grad()
        ...     model(x).square().mean().backward()
        ...     opt.step()
        >>> net.averaged(model)
        Linear(in_features=8, out_features=1, bias=True)
    """

    stream, outer_momentum = False, 0.0  # for one that was pickled without
    _courier: Courier | None = None
    _defence: Defence | None = None
    _may_be_elastic = True
    _member: Member | None = None
    _outer: outer.Momentum | None = None
    _pace: Pace | None = None
    _reached: tracker.Reached | None = None

    def __init__(
        self,
        optimizer: Optimizer,
        net: Network,
        *,
        overlap: bool = False,
        period: int | str = 1,
        wire_dtype: torch.dtype | str | None = None,
        track: bool = False,
        stream: bool = False,
        outer_momentum: float = 0.0,
        tolerate: int | None = None,
        liars: Iterable[int] | None = None,
        attack: str | Attack | None = None,
    ) -> None:
        super().__init__(optimizer, net)
        for name, switch in (("overlap", overlap), ("track", track), ("stream", stream)):
            if switch not in (False, True):
                raise ValueError(f"{name} must be true or false, got {switch!r}")
        self.overlap, self.track, self.stream = bool(overlap or stream), bool(track), bool(stream)
        if isinstance(period, str) and period != "auto":
            raise ValueError(f'period is a whole number or "auto", got {period!r}')
        self.period: Any = period if isinstance(period, str) else count("period", period)
        wire = None if wire_dtype is None else str(wire_dtype).removeprefix("torch.")
        self.wire_dtype = None if wire is None else WIRE_DTYPES[one_of("wire_dtype", wire, WIRE_DTYPES)]
        self.outer_momentum = positive("outer_momentum", outer_momentum, zero=True)
        if outer_momentum >= 1:
            raise ValueError(f"outer_momentum must be below 1, such as 0.7, got {outer_momentum}")
        self._probes = bool(outer_momentum)
        if track:
            tracker.check(optimizer, seldom=stream or bool(outer_momentum) or period == "auto")
            self._passes_closure = False
        self._settings = {"overlap": self.overlap, "period": period, "wire_dtype": wire, "track": self.track}
        self._settings |= {"stream": True} if stream else {}
        agreed = {"stream": self.stream, "outer_momentum": self.outer_momentum} | self._settings
        defended = any(value is not None for value in (tolerate, liars, attack))
        if isinstance(net.transport, ElasticTransport):
            self._member = Member(self, net.transport, defended)
            del agreed["overlap"]
        elif defended:
            parallel.check_whole(self._flat.parameters, optimizer, net)
            unsound = {"track": track, "stream": stream, "int8": wire == "int8", "auto": period == "auto"}
            self._defence = Defence(net, tolerate, liars, attack, **unsound)
        agreed["tolerate or liars"] = repr(self._defence)
        net.transport.agree({f"Gossip's {name}": value for name, value in agreed.items()})

    def until(self, steps: int, scheduler: Any = None) -> Iterator[int]:
        """The numbers of the steps still to take, up to `steps` in all. Call `step()` once for each.

        On an elastic network this starts or joins the job, and the numbers may start late and skip.

        Args:
            scheduler: is stepped here, once for every number, skipped ones included.
        """
        return loop.until(self, count("steps", steps, least=0), scheduler, self._schedulers, self._member)

    @cached_property
    def _schedulers(self) -> Schedulers:
        return Schedulers()

    def _start(self) -> State:
        return State(posted=None, settings=self._settings)

    def _iterate(self, s: State) -> None:
        if self._member:
            self._swap(s, self._member)
            return
        courier, step = self._courier or self._prepare(s), self.steps
        if self._outer and self._replaced:
            self._outer.begin_anew(self._weights())
            self._replaced = False
        if self.period == "auto":
            self._local_step()
            self._choose_period(s)
            return
        due = self.stream or (step + 1) % self.period == 0
        if due and self.overlap and not self.stream:
            if not courier.under_way:
                self._send(s, courier, self._weights(), step)
            courier.add_pull(self._trackers(s), TRACKERS)
        self._tracked_step(s)
        X = self._weights()
        # A CPU saves time by checking only what will be sent. A device checks all in one launch.
        self._watch.look(self._turn(X, step).of(X) if self.stream and X[0].is_cpu else X)
        if due and not self.overlap:
            self._send(s, courier, X, step)
            courier.add_pull(self._trackers(s), TRACKERS)
        if due and courier.under_way:
            self._receive(s, courier, X, step - 1)
        if self.stream or (self.overlap and (step + 2) % self.period == 0):
            self._send(s, courier, X, step)

    def _swap(self, s: State, member: Member) -> None:
        member.check_step()
        if self._courier is None:
            self._prepare(s)
        self._tracked_step(s)
        self._watch.look(X := self._weights())
        member.mix(X, self._trackers(s))

    def _tracked_step(self, s: State) -> None:
        if self._reached and not self._overflowed:
            with tracker.feeding(s, self._trained, self._flat.parameters, self._reached):
                self._local_step()
        else:
            self._local_step()

    def _send(self, s: State, courier: Courier, X: list[Tensor], step: int) -> None:
        turn = self._turn(X, step)
        if self._outer:
            self._outer.push(X, turn)
        # If the graph changed with every fragment, a fragment could meet the same peer for ever.
        last = not self.stream or (step + 1) % self.period == 0
        courier.send(s, [turn.of(X), self._trackers(s)], advance=last)

    def _receive(self, s: State, courier: Courier, X: list[Tensor], step: int) -> None:
        turn = self._turn(X, step)
        with self._outer.following(X, turn) if self._outer else nullcontext():
            courier.add_pull(turn.of(X), WEIGHTS)
        courier.close(s, keep_layout=not self.stream)

    def _turn(self, weights: list[Tensor], step: int) -> columns.Span:
        """The entries that a step sends."""
        part = (step % self.period, self.period) if self.stream else (0, 1)
        if part not in self._turns:
            self._turns[part] = columns.fragment(weights, *part)
        return self._turns[part]

    def _weights(self) -> list[Tensor]:
        return [_real(node_rows(p, p)) for p in self._flat.parameters]

    def _trackers(self, s: State) -> list[Tensor]:
        return [_real(t) for t in tracker.trackers(s, self._trained)] if self.track else []

    def _choose_period(self, s: State) -> None:
        self._pace = self._pace or Pace(self.net, self._weights(), self.wire_dtype)
        if self._pace.timed():
            chosen = self._pace.period(self._flat.parameters, stream=self.stream, overlap=self.overlap)
            self.period = s.period = chosen

    def _prepare(self, s: State) -> Courier:
        """Build the pieces, and post again what was under way when a loaded state was saved."""
        parameters, X, net = self._flat.parameters, self._weights(), self.net
        if self._member:  # it starts alone: loaded trackers hold shares of links that are gone
            tracker.forget(s)
            net, s.posted = Network("complete", 1, group="local"), None
        if self.track:
            tracker.prepare(s, self._trained, [node_rows(p, p) for p in parameters], net)
            self._reached = tracker.Reached(parameters, net)
        else:
            tracker.forget(s)
        outer.forget(s, but=self._trained if self.outer_momentum else [])
        if self.outer_momentum:
            self._outer = outer.Momentum(s, self._trained, parameters, X, self.outer_momentum)
        clipped = ClippedMessage(self._defence, self.net, s, X, self.wire_dtype) if self._defence else None
        self._courier = courier = Courier(self.net, self.wire_dtype, clipped)
        self._turns: dict[tuple[int, int], columns.Span] = {}
        self._watch = NanAlarm(self.net.local_nodes, _POISONED)
        if s.posted is not None and s.settings == self._settings:
            courier.resend(s, [self._turn(X, self.steps - 1).of(X), self._trackers(s)])
        else:
            courier.close(s)
        s.settings, s.period = self._settings, self.period
        return courier

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._refuse_once_joined("loading a state")
        self._schedulers.before_loading(self.optimizer)
        super().load_state_dict(state_dict)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.net.transport.refuse_if_elastic(
            "add_param_group",
            "where a restarted rank needs all from the start: add it before Gossip is built",
        )
        super().add_param_group(param_group)

    def _refuse_once_joined(self, what: str) -> None:
        if self._member and self._member.joined:
            self.net.transport.refuse_if_elastic(
                f"{what} in mid-run", "since the ranks share no step to do it in: do it before opt.until()"
            )

    def _restore_variables(self, state: dict[str, Any]) -> None:
        super()._restore_variables(state)
        if state["shared"].get("settings") == self._settings:
            self.period = state["shared"].get("period", self.period)

    def _widen(self, s: State) -> None:
        self._refuse_once_joined("unfreezing parameters, or a restart(),")
        if self._courier is not None:
            self._courier.close(s)
        self._courier = self._outer = s.posted = s.sent = None

    def restart(self) -> None:
        """Drop the trackers, the outer momentum and any exchange under way.

        Call it on every rank after replacing the weights.
        """
        self._forget()

    def _forget(self) -> None:
        self._widen(self._variables or State())
        super()._forget()

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_courier", "_outer", "_pace", "_reached", "_schedulers")
        return {key: value for key, value in super().__getstate__().items() if key not in rebuilt}


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor

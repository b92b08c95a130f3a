from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.common.checks import count, one_of
from torchdec.network.exchange import Exchange
from torchdec.network.message import Message
from torchdec.network.network import Network
from torchdec.optim.base import State
from torchdec.optim.deep import tracker
from torchdec.optim.local import node_rows
from torchdec.optim.wrapper import Wrapper

WIRE_DTYPES = {"bfloat16": torch.bfloat16, "float16": torch.float16, "float32": torch.float32}


class Gossip(Wrapper):
    """Any torch optimizer, made decentralized (Lian et al. 2017; Koloskova et al. 2020).

        X' = M local_step(X),   or with `overlap`   X' = local_step(X) + (M - I) X

    It takes the place of DistributedDataParallel, and likewise starts every node from rank 0's parameters.
    Buffers such as BatchNorm's statistics stay with their node: `net.averaging(model)` averages them too.
    A parameter group with `personal=True` is not mixed.

    Args:
        overlap: send X as a step ends and use it in the next, so that it travels during the passes between.
        period: mix in every `period`-th step only.
        wire_dtype: round what is sent, as a rule to `torch.bfloat16`. The nodes' mean is not affected.
        track: for skewed data. The optimizer gets the tracked gradient S in place of the node's own G:
            S += G - G_old before the local step, and S = M S in the round that mixes X. Doubles the bytes.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        net: Network,
        *,
        overlap: bool = False,
        period: int = 1,
        wire_dtype: torch.dtype | str | None = None,
        track: bool = False,
    ) -> None:
        super().__init__(optimizer, net)
        for name, switch in (("overlap", overlap), ("track", track)):
            if switch not in (False, True):
                raise ValueError(f"{name} must be true or false, got {switch!r}")
        self.overlap, self.period, self.track = bool(overlap), count("period", period), bool(track)
        wire = None if wire_dtype is None else str(wire_dtype).removeprefix("torch.")
        self.wire_dtype = None if wire is None else WIRE_DTYPES[one_of("wire_dtype", wire, WIRE_DTYPES)]
        if track:
            tracker.check(optimizer)
            self._edits_gradients("track=True")
            self._passes_closure = False
        self._settings = {"overlap": self.overlap, "period": period, "wire_dtype": wire, "track": self.track}
        net.transport.agree({f"Gossip's {name}": value for name, value in self._settings.items()})
        self._message: Message | None = None
        self._exchange: Exchange | None = None
        self._reached: tracker.Reached | None = None

    def _start(self) -> State:
        # `posted` is the graph's clock at an exchange that is still to be used, and `sent` is its message.
        return State(posted=None, settings=self._settings)

    def _iterate(self, s: State) -> None:
        if self._message is None:
            self._prepare(s)
        x, tracked = sections = self._sections(s)
        due = (self.steps + 1) % self.period == 0
        if due and self.overlap:
            if self._exchange is None:
                self._post(s, sections)
            self._add_pull(tracked, section=1)
        if self._reached and not self._overflowed:
            with tracker.feeding(s, self._trained, self._flat.parameters, self._reached):
                self._local_step()
        else:
            self._local_step()
        if due and not self.overlap:
            self._post(s, sections)
            self._add_pull(tracked, section=1)
        if due:
            self._add_pull(x, section=0)
            self._discard(s)
        if self.overlap and (self.steps + 2) % self.period == 0:
            self._post(s, sections)

    def _sections(self, s: State) -> list[list[Tensor]]:
        """What is mixed: the parameters, and the trackers if there are any."""
        trackers = tracker.trackers(s, self._trained) if self.track else []
        return [[_real(node_rows(p, p)) for p in self._flat.parameters], [_real(t) for t in trackers]]

    def _prepare(self, s: State) -> None:
        """Lay out the message, and post again what was under way when a loaded state was saved."""
        if self.track:
            tracker.prepare(s, self._trained, [node_rows(p, p) for p in self._flat.parameters], self.net)
            self._reached = tracker.Reached(self._flat.parameters, self.net)
        else:
            tracker.forget(s)
        self._message = Message(self._sections(s), self.wire_dtype)
        if s.posted is not None and s.settings == self._settings:
            s.sent = self._message.block.copy_(s.sent)
            counters = self.net.state_dict()  # they include this exchange already
            self.net.clock = s.posted
            self._exchange = self.net.post([s.sent])
            self.net.load_state_dict(counters)
        else:
            self._discard(s)
        s.settings = self._settings

    def _post(self, s: State, sections: list[list[Tensor]]) -> None:
        assert self._message is not None
        self._message.pack(sections)
        s.posted, s.sent = self.net.clock, self._message.block
        self._exchange = self.net.post([s.sent])

    def _add_pull(self, tensors: list[Tensor], section: int) -> None:
        assert self._message is not None and self._exchange is not None
        if tensors:  # else do not wait yet: the local step hides the exchange too
            self._message.add_pull(self._exchange, tensors, section)

    def _discard(self, s: State) -> None:
        """End the exchange, and free what arrived before the next one needs room."""
        if self._exchange is not None:
            self._exchange.halos()
        self._exchange = s.posted = s.sent = None

    def _widen(self, s: State) -> None:
        self._discard(s)
        self._message = None

    def restart(self) -> None:
        """Drop the trackers and any exchange under way. Call it on every rank after replacing the weights."""
        self._forget()

    def _forget(self) -> None:
        self._widen(self._variables or State())
        super()._forget()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(("_message", "_exchange", "_reached"))


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor

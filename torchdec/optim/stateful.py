"""What every optimizer here shares: its variables, their stored form, and showing the answer."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import check_version
from torchdec.network import parallel
from torchdec.network.averaging import shown
from torchdec.network.network import Network
from torchdec.optim.flat import Flat, snapshot
from torchdec.optim.hosting import forward_to_the_original

STATE_VERSION = 1


class State(SimpleNamespace):
    """A method's variables. A tensor has a row per local node; the rest is plain data, equal on all ranks."""


class Stateful(torch.optim.Optimizer):
    """Whatever changes from step to step lives in a `State`, so that it is saved.

    Attributes:
        net: the network.
        steps: calls of `step()` since the start.
    """

    # GradScaler then calls step() after an overflow too. Skipping it would leave the neighbours waiting.
    _step_supports_amp_scaling = True

    net: Network
    steps = 0
    _flat: Flat
    _variables: State | None = None
    _showing_solution = False
    _clock: int | None = None  # which graph comes next: optimizers that took turns would each miss some

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        forward_to_the_original(cls, Stateful)

    def _join(self, net: Network) -> None:
        self.net, self._clock = net, net.clock
        if "torch._dynamo" in sys.modules:  # as it is once torch's own optimizers or checkpoints are in use
            parallel.guard_distributed_checkpoints(net, Stateful)

    def _solution(self, s: State) -> Tensor | None:
        """The (k, d) estimate of the solution, or None for the parameters. Must not communicate."""
        return None

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Inside this block the parameters hold the method's answer; after it, what they held before."""
        showing = self._showing_solution
        answer = None if self._variables is None or showing else self._solution(self._variables)
        point = None
        if answer is not None:
            point = self._flat.values().clone()
            self._flat.write(answer)
        self._showing_solution = True
        try:
            yield
        finally:
            self._showing_solution = showing
            if point is not None:
                self._flat.write(point)

    def restart(self) -> None:
        """Forget the method's variables, and start again from the current parameters."""
        self._variables, self.steps = None, 0

    def __getstate__(self) -> dict[str, Any]:
        # torch would keep only the groups. A scheduler's wrapper of `step` is bound to this instance.
        return {key: value for key, value in vars(self).items() if key != "step"}

    def _begin_step(self) -> None:
        name, net = type(self).__name__, self.net
        if self._showing_solution:
            raise RuntimeError(f"{name} cannot step inside `with opt.solution()`: leave the block first")
        if shown and not all(each.isdisjoint(self._flat.parameters) for each in shown):
            raise RuntimeError(
                f"{name} cannot step inside `with net.averaging(model)`: leave the block first"
            )
        if self._variables is None:
            parallel.warn_of_ddp(self._flat.parameters, net, name)
        if self._clock is not None:
            net.clock = self._clock

    def _end_step(self) -> None:
        self._clock = self.net.clock
        self.steps += 1

    def _stored_variables(self) -> dict[str, Any]:
        variables = {} if self._variables is None else snapshot(vars(self._variables))
        return {
            "version": STATE_VERSION,
            "method": type(self).__name__,
            "steps": self.steps,
            "network": self.net.state_dict(),
            "clock": self.net.clock if self._clock is None else self._clock,
            "by_node": {key: value for key, value in variables.items() if isinstance(value, Tensor)},
            "shared": {key: value for key, value in variables.items() if not isinstance(value, Tensor)},
        }

    def _restore_variables(self, state: dict[str, Any]) -> None:
        device = self._flat.parameters[0].device
        variables = snapshot({**state["by_node"], **state["shared"]}, device)
        self.steps = state["steps"]
        self._variables = State(**variables) if self.steps else None
        self.net.load_state_dict(state["network"])
        if self._clock is not None:
            self._clock = state.get("clock", self.net.clock)


def check_state(state: dict[str, Any], name: str, rows: int) -> None:
    """Refuse a state that another method, a later release or another placement saved."""
    if state.get("method") != name:
        raise ValueError(f"this state was saved by {state.get('method', 'another optimizer')}, not {name}")
    check_version(state["version"], STATE_VERSION)
    for tensor in state["by_node"].values():
        if len(tensor) != rows:
            raise ValueError(
                f"this state holds {len(tensor)} nodes and this process {rows}: to resume on another "
                "number of ranks, use td.save and td.load"
            )

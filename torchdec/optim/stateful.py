"""What every optimizer here shares: its variables, their stored form, and showing the answer."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import check_version
from torchdec.common.docstrings import inherit_arguments
from torchdec.network import marks, parallel
from torchdec.network.averaging import shown
from torchdec.network.network import Network
from torchdec.optim.flat import Flat, snapshot
from torchdec.optim.hosting import forward_to_the_original
from torchdec.optim.watching import Probe, guard_torchs_clipping, warn_of_grouping

STATE_VERSION = 1


class State(SimpleNamespace):
    """A method's variables. A tensor has a row per local node; the rest is plain data, equal on all ranks.

    Args:
        variables: the initial values, each under the name of its attribute.

    Examples:
        >>> td.optim.State(momentum=torch.zeros(4, 2), stage=0).stage
        0
    """


class Stateful(torch.optim.Optimizer):
    """Whatever changes from step to step lives in a `State`, so that it is saved.

    The arguments below mean the same in every subclass that takes them, unless it says otherwise.

    Args:
        params: the parameters or parameter groups to train, with a row for each local node, as
            `net.replicate` and `td.Replicas` make them. Where a process is one node, plain ones will do.
        optimizer: the torch optimizer that takes each node's local steps.
        net: the `td.Network` that the nodes are on.
        lr: the step size. By default it follows from the other constants.
        smoothness: L, the largest curvature of any node's loss. `td.estimate_smoothness` measures it.
        strong_convexity: μ, the smallest curvature of any node's loss, such as the weight of an l2 penalty.
        mean_smoothness: the largest curvature of the nodes' mean loss, which may be far below L.
        mean_strong_convexity: the smallest curvature of the nodes' mean loss, which may be far above μ.
        lipschitz: M, a bound on the norm of any node's subgradients.
        distance: R, a bound on the distance from the start to a solution.
        variance: σ², the mean squared error of a sampled subgradient, or 0 for exact ones.
        similarity: β, a bound on the distance between any node's Hessian and the mean Hessian.
        budget: the number of rounds to plan for and to spend.
        consensus_rounds: how many rounds of gossip each mixing takes. More bring the nodes closer together.
        local_steps: how many steps a node takes by itself between two exchanges.
        cautious: take the shorter steps of the method's proof, in place of the faster ones found by
            experiment.
        seed: where the random draws start. By default it is the network's seed.

    Attributes:
        net: the network.
        steps: calls of `step()` since the start.
    """

    net: Network
    steps = 0
    _flat: Flat
    _variables: State | None = None
    _showing_solution = False
    _clock: int | None = None  # which graph comes next: optimizers that took turns would each miss some
    _probes = False  # whether to watch for loaded weights, of which the answer would know nothing
    _probe: Probe | None = None
    _replaced = False
    _may_be_elastic = False
    _unscales = True  # false where a framework unscales, and steps after an overflow, by itself
    _scaled = False  # whether a GradScaler is in use
    _stand_in: Tensor | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        forward_to_the_original(cls, Stateful)
        inherit_arguments(cls)

    def _join(self, net: Network) -> None:
        if not self._may_be_elastic:
            net.transport.refuse_if_elastic(
                type(self).__name__, "since it needs every node in every round: use td.optim.Gossip"
            )
        self.net, self._clock = net, net.clock
        parallel.ddp_wrappers()  # before a gc.freeze() can hide them
        warn_of_grouping(self.param_groups)
        marks.weighing.discard(net)
        for group in self.param_groups:
            marks.mark_federation(group["params"], None)
            for parameter in group["params"]:
                marks.mark_personal(parameter, bool(group.get("personal")))
        if len(net.local_nodes) > 1:
            guard_torchs_clipping()
        if "torch._dynamo" in sys.modules:  # as it is once torch's own optimizers or checkpoints are in use
            parallel.guard_distributed_checkpoints(net, Stateful)

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """GradScaler then calls step() after an overflow too. Skipping it would leave the neighbours waiting.

        It asks just before it looks at the gradients, and fails if it finds none, as on an idle client.
        """
        self._scaled = True
        self._show_a_gradient()
        return self._unscales

    def _show_a_gradient(self) -> None:
        if all(p.grad is None for group in self.param_groups for p in group["params"]):
            self._stand_in = smallest = min(self._flat.parameters, key=Tensor.numel)
            smallest.grad = torch.zeros_like(smallest)

    def _was_replaced(self) -> bool:
        """Whether the parameters were given new values that the answer does not rest on yet."""
        return self._replaced or (self._probe is not None and self._probe.replaced())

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
            if self._was_replaced() and not torch.equal(answer, point):
                warnings.warn(
                    f"the parameters were replaced, but solution() shows {type(self).__name__}'s own answer: "
                    "call opt.restart() on every rank to go on from the new values",
                    stacklevel=3,
                )
            self._flat.write(answer)
            inside = Probe(self._flat.parameters)
        self._showing_solution = True
        try:
            yield
        finally:
            self._showing_solution = showing
            if point is not None:
                lost = inside.touched() and inside.replaced()
                self._flat.write(point)
                if lost:
                    warnings.warn(
                        "weights that are loaded inside `with opt.solution()` are undone as it ends: to "
                        "train on from them, load them outside the block and call opt.restart()",
                        stacklevel=3,
                    )

    def restart(self) -> None:
        """Forget the method's variables, and start again from the current parameters."""
        self._forget()

    def _forget(self) -> None:
        """Must not communicate."""
        self._variables, self.steps, self._probe, self._replaced = None, 0, None, False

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
        if self._probe is not None and self._probe.touched():
            self._replaced = self._was_replaced()
        self._probe = None  # or a step that fails half-way would look like loaded weights
        if self._stand_in is not None:
            if self._stand_in.grad is not None and not self._stand_in.grad.to_dense().any():
                self._stand_in.grad = None
            self._stand_in = None

    def _end_step(self) -> None:
        self._clock = self.net.clock
        self.steps += 1
        if self._probes:
            self._probe = Probe(self._flat.parameters)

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
        self.steps, self._probe, self._replaced = state["steps"], None, False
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

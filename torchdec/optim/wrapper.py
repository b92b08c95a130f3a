"""The base class of methods that take their local steps with any torch optimizer."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torchdec.network import marks, parallel
from torchdec.network.averaging import mark_trained
from torchdec.network.network import Network
from torchdec.network.replay import replaying
from torchdec.network.stacked import held, is_stacked, mark_stacked
from torchdec.optim import local, sampled, table
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.hosting import compiled_if_asked, uncompiled
from torchdec.optim.stateful import State, Stateful, check_state
from torchdec.trust import with_opacus


class Wrapper(Stateful):
    """Shares groups and state with the optimizer inside, so that a scheduler may be given either.

    A subclass implements `_iterate`, which calls `_local_step` and communicates. `restart()` leaves the state
    of the optimizer inside as it is. A group with `personal=True` is trained, and stays with its node.

    Attributes:
        optimizer: the optimizer inside.
    """

    def __init__(self, optimizer: Optimizer, net: Network) -> None:
        name, row = type(self).__name__, table.row_of(type(self))
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"{name} wraps a torch optimizer, got {type(optimizer).__name__}: write "
                f"{name}(torch.optim.SGD(model.parameters(), lr=0.1), net)"
            )
        if isinstance(getattr(optimizer, "net", None), Network):
            raise TypeError(f"{type(optimizer).__name__} communicates by itself: use it without {name}")
        with_opacus.guard(optimizer, Wrapper)
        self.optimizer = optimizer
        super().__setstate__({})  # torch's hooks; its constructor would make groups of our own
        adopt(local.parameters(optimizer), net, name, self._personal())
        self._join(net)
        table.check_graph(row, net.schedule)
        local.check(optimizer, net, name)
        parallel.check_zero(optimizer, net)
        self._overflowed = False
        # An optimizer such as LBFGS calls the closure itself. Set this to False to read the gradients.
        self._passes_closure = not local.is_elementwise(optimizer)
        self._closure: Callable[[], Any] | None = None
        self._loss: Any = None
        self._trained: list[int] = []  # positions of the common parameters that have ever required a gradient
        self._follow_parameters()
        if not self._trained:
            remedy = "take some out of the personal group" if self._personal() else "unfreeze some"
            raise ValueError(f"{name} got no parameter with requires_grad=True to share: {remedy}")

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return self.optimizer.param_groups

    @property
    def state(self) -> Any:  # type: ignore[override]
        return self.optimizer.state

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        return self.optimizer.defaults

    def _start(self) -> State:
        """The variables at the first step. `self._flat` reads and writes the trained parameters."""
        return State()

    def _iterate(self, s: State) -> None:
        """One step. The gradients are unscaled, and useless if `self._overflowed`."""
        raise NotImplementedError

    def _widen(self, s: State) -> None:
        """Adapt `s` to other trained parameters, after the user has unfrozen, added or made personal some."""
        name = type(self).__name__
        raise ValueError(f"{name} cannot gain parameters mid-run, or lose any: build a new optimizer")

    def _local_step(self, rows: Tensor | None = None) -> None:
        """The inner optimizer's step, on all local nodes or on those at `rows`, unless it overflowed."""
        if self._overflowed:
            return
        if rows is not None and not len(rows):
            if self._closure is not None:  # Lightning insists that it be called
                self._loss = torch.enable_grad()(self._closure)()
        elif local.is_elementwise(self.optimizer) and sampled.is_uneven(self.optimizer, rows):
            local.step_rows(self.optimizer, rows)
        elif self._closure is None:
            compiled_if_asked(self.optimizer.step)
        elif isinstance(self.optimizer, LBFGS):  # its values at several points must share their dropout masks
            with replaying(self._flat.parameters[0].device) as rewind:
                self._loss = self.optimizer.step(partial(_after, rewind, self._closure))
        else:
            self._loss = self.optimizer.step(self._closure)

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Use the gradients in `.grad`, after calling `closure` if there is one, and return its value."""
        self._loss, self._closure = None, closure if self._passes_closure else None
        if closure is not None and not self._passes_closure:
            with torch.enable_grad():
                self._loss = closure()
        try:
            self.advance()
            return self._loss
        finally:
            self._loss = self._closure = None

    def advance(self) -> None:
        """`step()` without a closure, and without torch's hooks and profiler range."""
        self._begin_step()
        self._follow_parameters()
        with_opacus.check_step(self, self._flat.parameters)
        if self._variables is None:
            self._variables = self._start()
        self._overflowed = self._unscale()
        self._iterate(self._variables)
        self._end_step()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Every rank must call this alike. The new parameters start from rank 0's values."""
        self.optimizer.add_param_group(param_group)
        adopt(self.param_groups[-1]["params"], self.net, type(self).__name__, self._personal())
        for parameter in self.param_groups[-1]["params"]:
            marks.mark_personal(parameter, bool(param_group.get("personal")))

    def state_dict(self) -> dict[str, Any]:
        """A copy as plain data, made without communication. Tensors under "by_node" have a row per node."""
        bare, by_node = local.state_by_node(self.optimizer, self._flat.rows)
        state = {**bare, **self._stored_variables()}
        state["by_node"] |= by_node
        return state | {"optimizer": type(self.optimizer).__name__, "trained": list(self._trained)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore this optimizer and the network's counters. The parameters are the model's to restore.

        With plain parameters the state may also be a bare torch optimizer's, such as one saved under DDP.
        """
        if "method" not in state_dict and not any(map(is_stacked, self._flat.parameters)):
            options = [{"personal": True} if group.get("personal") else {} for group in self.param_groups]
            self.optimizer.load_state_dict(copy.deepcopy(state_dict))
            for group, own in zip(self.param_groups, options, strict=True):
                group.update(own)
            self._forget()
            return
        check_state(state_dict, type(self).__name__, self._flat.rows)
        if (saved := state_dict["optimizer"]) != type(self.optimizer).__name__:
            raise ValueError(f"this state is for {saved}, not {type(self.optimizer).__name__}: wrap {saved}")
        groups = zip(self.param_groups, state_dict["param_groups"], strict=False)
        if any(ours.get("personal") and not theirs.get("personal") for ours, theirs in groups):
            raise ValueError(
                "this state was saved without these personal layers: load it into an optimizer that is built "
                "as it was, and then build the one with them"
            )
        rest = local.load_by_node(self.optimizer, state_dict["param_groups"], state_dict["by_node"])
        self._forget()
        self._train(state_dict["trained"])
        self._restore_variables(state_dict | {"by_node": rest})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "_stacked": list(filter(is_stacked, local.parameters(self.optimizer)))
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for parameter in state.pop("_stacked"):  # the copy of a parameter loses its mark
            mark_stacked(parameter)
        super().__setstate__(state)
        for parameter in self._personal():
            marks.mark_personal(parameter)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.optimizer!r}, {self.net!r})"

    def _follow_parameters(self) -> None:
        """Follow what was unfrozen, added or made personal since the last step."""
        known, personal = set(self._trained), self._personal()
        trained = [
            i
            for i, p in enumerate(local.parameters(self.optimizer))
            if (i in known or (p.requires_grad and p.numel())) and p not in personal
        ]
        if trained == self._trained:
            return
        if self._variables is not None:  # before anything changes, since it may refuse
            self._widen(self._variables)
        self._train(trained)

    def _personal(self) -> set[Tensor]:
        return {p for group in self.param_groups if group.get("personal") for p in group["params"]}

    def _train(self, positions: list[int]) -> None:
        parameters, self._trained = local.parameters(self.optimizer), list(positions)
        self._flat = Flat([parameters[i] for i in positions], len(self.net.local_nodes))
        for parameter in self._flat.parameters:
            mark_trained(parameter)
        personal = self._personal()
        for parameter in parameters:
            marks.mark_personal(parameter, parameter in personal)

    def _unscale(self) -> bool:
        """Undo GradScaler's scale, which differs between ranks, and say if a gradient overflowed."""
        if getattr(self, "found_inf", False):
            return True
        if (scale := getattr(self, "grad_scale", None)) is not None:
            grads = [held(p.grad) for p in local.parameters(self.optimizer) if p.grad is not None]
            for device in {grad.device for grad in grads}:
                dense = [g._values() if g.is_sparse else g for g in grads if g.device == device]
                torch._foreach_div_(dense, scale.to(device).reshape(()))
        return False


def _after(rewind: Callable[[], None], closure: Callable[[], Any]) -> Any:
    rewind()
    return closure()

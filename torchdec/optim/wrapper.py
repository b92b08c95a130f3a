"""The base class of methods that take their local steps with any torch optimizer."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec.network import parallel
from torchdec.network.averaging import mark_trained
from torchdec.network.network import Network
from torchdec.network.stacked import held, is_stacked, mark_stacked
from torchdec.optim import local, table
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.hosting import compiled_if_asked, uncompiled
from torchdec.optim.stateful import State, Stateful, check_state

_PRIVATE_OUTSIDE = "put Opacus outside, as in make_private(optimizer=td.optim.Gossip(sgd, net), ...)"


class Wrapper(Stateful):
    """Shares groups and state with the optimizer inside, so that a scheduler may be given either.

    A subclass implements `_iterate`, which calls `_local_step` and communicates. `restart()` leaves the state
    of the optimizer inside as it is.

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
        self.optimizer = optimizer
        super().__setstate__({})  # torch's hooks; its constructor would make groups of our own
        adopt(local.parameters(optimizer), net, name)
        self._join(net)
        if row:
            table.check_graph(row, net.schedule)
        local.check(optimizer, net, name)
        parallel.check_zero(optimizer, net)
        if local.is_private(optimizer):
            warnings.warn(f"{name} would count the steps that Opacus skips: {_PRIVATE_OUTSIDE}", stacklevel=3)
        self._overflowed = False
        # An optimizer such as LBFGS calls the closure itself. Set this to False to read the gradients.
        self._passes_closure = not local.is_elementwise(optimizer)
        self._closure: Callable[[], Any] | None = None
        self._loss: Any = None
        self._trained: list[int] = []  # positions of the parameters that have ever required a gradient
        self._follow_parameters()
        if not self._trained:
            raise ValueError(f"{name} got no parameter with requires_grad=True: unfreeze some")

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
        """Adapt `s` to more trained parameters, after the user has unfrozen or added some."""
        raise ValueError(f"{type(self).__name__} cannot gain parameters mid-run: build a new optimizer")

    def _edits_gradients(self, option: str) -> None:
        """For a subclass that reads or changes `.grad` before the local step."""
        if local.is_private(self.optimizer):
            raise ValueError(
                f"{option} would use the raw gradient, which Opacus clips, noises and overwrites only "
                f"afterwards: {_PRIVATE_OUTSIDE}"
            )

    def _local_step(self, rows: Tensor | None = None) -> None:
        """The inner optimizer's step, on all local nodes or on those at `rows`, unless it overflowed."""
        if self._overflowed:
            return
        sparse = (p.grad is not None and p.grad.is_sparse and is_stacked(p) for p in self._flat.parameters)
        if rows is not None and (len(rows) < self._flat.rows or any(sparse)):
            if self._closure is not None:  # Lightning insists that it be called
                self._loss = torch.enable_grad()(self._closure)()
            local.step_rows(self.optimizer, rows)
        elif self._closure is None:
            compiled_if_asked(self.optimizer.step)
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
        if self._follow_parameters() and self._variables is not None:
            self._widen(self._variables)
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
        adopt(self.param_groups[-1]["params"], self.net, type(self).__name__)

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
            self.optimizer.load_state_dict(copy.deepcopy(state_dict))
            self.restart()
            return
        check_state(state_dict, type(self).__name__, self._flat.rows)
        if (saved := state_dict["optimizer"]) != type(self.optimizer).__name__:
            raise ValueError(f"this state is for {saved}, not {type(self.optimizer).__name__}: wrap {saved}")
        rest = local.load_by_node(self.optimizer, state_dict["param_groups"], state_dict["by_node"])
        self.restart()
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

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.optimizer!r}, {self.net!r})"

    def _follow_parameters(self) -> bool:
        """Take in parameters that were unfrozen or added since the last step, and say if there were any."""
        trained = {i for i, p in enumerate(local.parameters(self.optimizer)) if p.requires_grad and p.numel()}
        if trained.issubset(self._trained):
            return False
        self._train(sorted(trained.union(self._trained)))
        return True

    def _train(self, positions: list[int]) -> None:
        parameters, self._trained = local.parameters(self.optimizer), list(positions)
        self._flat = Flat([parameters[i] for i in positions], len(self.net.local_nodes))
        for parameter in self._flat.parameters:
            mark_trained(parameter)

    def _unscale(self) -> bool:
        """Undo GradScaler's scale, which differs between ranks, and say if a gradient overflowed."""
        if getattr(self, "found_inf", False):
            return True
        if (scale := getattr(self, "grad_scale", None)) is not None:
            grads = [held(p.grad) for p in self._flat.parameters if p.grad is not None]
            for device in {grad.device for grad in grads}:
                dense = [g._values() if g.is_sparse else g for g in grads if g.device == device]
                torch._foreach_div_(dense, scale.to(device).reshape(()))
        return False

"""The base class of the methods: a subclass states its start, its recurrence and its answer."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchdec.network.constraint import Constraint
from torchdec.network.network import Network
from torchdec.optim import groups, table
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.hosting import uncompiled
from torchdec.optim.stateful import State, Stateful, check_state
from torchdec.optim.watching import Trainable
from torchdec.trust.finite import NanAlarm

Params = ParamsT

# Without their decorator, which imports torch's compiler and so takes longer than most runs.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
_state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)


class Method(Stateful):
    """One `step()` is one oracle call. Between steps the parameters hold the point to evaluate next.

    A subclass sees all parameters as one (k, d) matrix, and implements `_start`, `_iterate` and, where the
    answer is not the point evaluated, `_answer`. Its constructor sets constants only: whatever changes from
    step to step lives in the `State`, so that it is saved. It can use `net`, `steps`, the step size `_lr`,
    and `_prox(u, step)`, which applies the groups' proxes.

    A subclass is taken to minimize smooth, convex losses without a prox, on a fixed undirected graph, and
    refuses all else. It declares more as `class Mine(td.optim.Method, graphs="changing", prox="euclidean")`:

        graphs: "fixed", "changing" (undirected), "balanced", "directed" (fixed), "any" or "server".
        convexity: the least that it needs: "strong", "convex" or "none".
        prox: the geometries in which it calls `_prox`: "none", "euclidean" or "any".
        oracle: "gradient", "subgradient" for non-smooth losses, or "saddle" for groups that maximize.
        exact: False if it stops short of the solution, which shortens its runs in `td.train`.
        constraint: True if it takes a `td.Constraint` in place of a network.

    Args:
        lr: the step size, which the recurrence reads as `_lr`. Schedulers and groups can change it.

    Attributes:
        net: the network.
        steps: the calls of `step()` since the start.

    Examples:
        >>> class Descent(td.optim.Method, exact=False):
        ...     def _iterate(self, s, x, grad):
        ...         return self.net.mix(x - self._lr * grad)
        >>> net = td.Network("complete", nodes=4)
        >>> x = net.replicate(torch.zeros(1))
        >>> opt = Descent([x], net, lr=0.5)
        >>> for _ in range(30):
        ...     x.grad = x.detach() - torch.arange(4.0)[:, None]  # node i minimizes (x - i)² / 2
        ...     opt.step()
        >>> x.detach().flatten()
        tensor([1.5000, 1.5000, 1.5000, 1.5000])
    """

    # True where the point evaluated is itself the iterate, so that editing the parameters is sound.
    _follows_edits: ClassVar[bool] = False
    _group_options: ClassVar[tuple[str, ...]] = ()
    _traits: ClassVar[dict[str, Any]]
    _trainable = Trainable(())  # for one that was pickled without
    _nan_alarm: NanAlarm | None = None

    def __init_subclass__(cls, **traits: Any) -> None:
        super().__init_subclass__()
        cls._traits = table.checked_traits(traits)

    def __init__(self, params: Params, net: Network, *, lr: float | None = None) -> None:
        super().__init__(params, {} if lr is None else {"lr": lr})
        name, row = type(self).__name__, table.row_of(type(self))
        adopt([p for group in self.param_groups for p in group["params"]], net, name)
        if isinstance(net, Constraint):
            table.check_takes_constraint(row)
        table.check_graph(row, net.schedule)
        groups.check_groups(self.param_groups, row, (*self.defaults, *self._group_options))
        trained = [[p for p in group["params"] if p.requires_grad] for group in self.param_groups]
        if not any(trained):
            raise ValueError(
                f"{name} got no parameter with requires_grad=True: build them with net.replicate"
            )
        self._join(net)
        self._flat = Flat([p for group in trained for p in group], len(net.local_nodes))
        self._widths = [sum(p.numel() for p in group) // self._flat.rows for group in trained]
        self._trainable = Trainable(p for group in self.param_groups for p in group["params"])
        self._written: Tensor | None = None
        self._read_groups()
        with net.transport.together():
            self._prox.check_start(self._flat.values())

    def _start(self, x: Tensor) -> State:
        """The variables at the start `x`, which is a copy. Must not communicate."""
        return State()

    def _iterate(self, s: State, x: Tensor, grad: Tensor) -> Tensor:
        """Advance `s` by the oracle's value `grad` at `x`, and return the next point to evaluate.

        In a group with `maximize=True`, `grad` is negated. `x` may be changed in place and `grad` may
        not. Either can be stored in `s` as it is, but a slice of one must be cloned.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement _iterate(self, s, x, grad)")

    def _answer(self, s: State, x: Tensor) -> Tensor:
        """The estimate of the solution, from the variables `s` and the point `x`. Must not communicate."""
        return x

    @classmethod
    def tuned(cls, problem: Any) -> dict[str, Any]:
        """Keywords that a run on one of `td.problems` passes in place of the constructor's defaults."""
        return {}

    def steps_for(self, work: int) -> int:
        """The steps that cost about as much as `work` oracle calls with a round each."""
        return work

    @uncompiled
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Use the gradients in `.grad`, after calling `closure` if there is one, and return its value."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self.advance()
        return loss

    def advance(self) -> None:
        """`step()` without torch's hooks and profiler range, which cost more than a small problem's step."""
        x = self._flat.values()
        s, grad = self._begin(x), self._gradient()
        self._finish(self._iterate(s, x, grad), x, grad)

    def _forget(self) -> None:
        super()._forget()
        self._written = None

    def state_dict(self) -> dict[str, Any]:
        """A copy as plain data, made without communication. Tensors under "by_node" have a row per node."""
        state = _state_dict(self)
        plain = [groups.to_plain(group) for group in state["param_groups"]]
        return {**state, "param_groups": plain, **self._stored_variables()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the variables and the network's counters from `state_dict`, but not the parameters."""
        check_state(state_dict, type(self).__name__, self._flat.rows)
        proxes = groups.restored_proxes(state_dict["param_groups"], self.param_groups)
        super().load_state_dict({"state": {}, "param_groups": state_dict["param_groups"]})
        for group, prox in zip(self.param_groups, proxes, strict=True):
            if prox:
                group["prox"] = prox
        self._restore_variables(state_dict)
        self._written = None
        self._read_groups()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_flat"):
            raise ValueError(f"{type(self).__name__} cannot gain parameters: build a new optimizer")
        _add_param_group(self, param_group)

    def _was_replaced(self) -> bool:
        return super()._was_replaced() or (self._written is not None and self._edited(self._flat.values()))

    def _solution(self, s: State) -> Tensor:
        return self._answer(s, self._flat.values())

    @property
    def _lr(self) -> float | Tensor:
        """The groups' current step sizes: one number, or one per column where they differ."""
        if "lr" not in self.defaults:
            raise ValueError(f"{type(self).__name__} uses a step size, but has none: pass lr=")
        rates = {float(group["lr"]) for group in self.param_groups}
        return rates.pop() if len(rates) == 1 else self._per_column("lr")

    def _warn_of_nan(self, x: Tensor) -> None:
        """For a method that trains models: call it before `x` is sent, so that it names the node at fault."""
        if self._nan_alarm is None:
            self._nan_alarm = NanAlarm(self.net.local_nodes, "Check the data and the step size there")
        self._nan_alarm.look([x])

    def _per_column(self, option: str) -> Tensor:
        """A group option as a (d,) tensor, 0 where a group lacks it."""
        values = torch.tensor([float(g.get(option, 0)) for g in self.param_groups], dtype=self._flat.dtype)
        return values.repeat_interleave(torch.tensor(self._widths)).to(self._flat.parameters[0].device)

    def _read_groups(self) -> None:
        self._prox = groups.joint_prox(self.param_groups, self._widths)
        maximizing = any(group.get("maximize") for group in self.param_groups)
        self._signs = 1 - 2 * self._per_column("maximize") if maximizing else None

    def _gradient(self) -> Tensor:
        grad = self._flat.gradients()
        if hasattr(self, "found_inf"):  # set by GradScaler: unscale, and count an overflow as no gradient
            scale = getattr(self, "grad_scale", None)
            grad = torch.where(
                torch.as_tensor(self.found_inf) > 0, 0, grad if scale is None else grad / scale
            )
        return grad if self._signs is None else grad * self._signs

    def _begin(self, x: Tensor) -> State:
        name = type(self).__name__
        self._begin_step()
        if self._trainable.changed():  # without variables, only the mixing moves what has no gradient
            self._trainable.check(name, may_freeze=self._variables is not None and not vars(self._variables))
        if self._variables is None:
            constants = {k: v for k, v in vars(self).items() if isinstance(v, int | float) and k[0] != "_"}
            self.net.transport.agree({f"{name}'s {key}": f"{value:.9g}" for key, value in constants.items()})
            self._variables = self._start(x.clone())
        elif self._written is not None and not torch.equal(x, self._written) and self._edited(x):
            raise RuntimeError(
                f"the parameters changed since the last step, and {name} would overwrite them from its own "
                "variables: call opt.restart() on every rank to go on from the new values"
            )
        return self._variables

    def _edited(self, x: Tensor) -> bool:
        """Whether `x` differs from what was written by more than rounding to 16 bits, or a NaN."""
        assert self._written is not None
        narrowest = max(torch.finfo(p.dtype).eps for p in self._flat.parameters)
        return bool(((x - self._written).abs() > narrowest * (1 + x.abs())).any())

    def _finish(self, point: Tensor, *borrowed: Tensor) -> None:
        """Write the next point, after copying any variable that is the parameter or its gradient."""
        variables = vars(self._variables)
        for key, value in variables.items():
            for tensor in borrowed:
                if value is tensor:
                    variables[key] = tensor.clone()
        self._flat.write(point)
        if not self._follows_edits:
            self._written = point.clone() if point is borrowed[0] else point
        self._end_step()

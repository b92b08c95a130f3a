"""Keeping schedulers at the step of a loop that may start late, and may skip steps."""

import warnings
from contextlib import nullcontext
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau


class Schedulers:
    """A scheduler's step 0 is where the first loop that it was given to begins.

    Attributes:
        begin: of the present loop, which is the end of the one before.
    """

    def __init__(self) -> None:
        self.begin = 0
        self._at: dict[
            int, tuple[Any, int, int]
        ] = {}  # by id: the scheduler, its step 0, and its steps since
        self._unloaded: list[dict[str, Any]] | None = None

    def before_loading(self, optimizer: Optimizer) -> None:
        if self._unloaded is None and not self._at:
            self._unloaded = [{k: v for k, v in g.items() if k != "params"} for g in optimizer.param_groups]

    def admit(self, scheduler: Any, optimizer: Optimizer, steps: int) -> None:
        if isinstance(scheduler, ReduceLROnPlateau):
            raise ValueError(
                "ReduceLROnPlateau follows a metric, so until() cannot bring it to a given step: use a "
                "scheduler that follows the step, such as CosineAnnealingLR"
            )
        if not callable(getattr(scheduler, "step", None)):
            raise TypeError(
                f"until() takes a learning-rate scheduler or None, got {type(scheduler).__name__}"
            )
        _, first, counted = self._at.get(id(scheduler), (None, self.begin, 0))
        taken = counted if (position := _position(scheduler)) is None else position
        if taken > max(steps - first, 0):
            raise ValueError(
                f"the scheduler is at step {taken}, and the optimizer at {steps}: save and load them together"
            )
        if self._unloaded and not taken and not self._at:  # the loaded rates are those of a later step
            if "initial_lr" not in self._unloaded[0]:
                raise ValueError("the scheduler was built after its optimizer was loaded: build it before")
            for group, options in zip(optimizer.param_groups, self._unloaded, strict=True):
                group.update({key: options[key] for key in ("lr", "momentum", "betas") if key in options})
        self._at[id(scheduler)] = scheduler, first, taken

    def advance(self, scheduler: Any, step: int) -> None:
        _, first, taken = self._at[id(scheduler)]
        if _position(scheduler) not in (None, taken):
            raise RuntimeError("until() steps the scheduler that it is given: remove scheduler.step()")
        # torch would warn a rank that starts late that its optimizer has not stepped yet.
        with nullcontext() if taken else warnings.catch_warnings(action="ignore"):
            for _ in range(step - first - taken):
                scheduler.step()
        self._at[id(scheduler)] = scheduler, first, max(taken, step - first)

    def __bool__(self) -> bool:
        return bool(self._at)


def _position(scheduler: Any) -> int | None:
    """The steps that it has taken, if it tells."""
    if hasattr(scheduler, "last_epoch"):
        return scheduler.last_epoch
    return _position(scheduler._schedulers[0]) if hasattr(scheduler, "_schedulers") else None

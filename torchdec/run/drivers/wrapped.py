"""The driver of methods that wrap a torch optimizer."""

from typing import Any, cast

import torch

from torchdec.common.checks import count, one_of
from torchdec.optim.local import ELEMENTWISE
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.run.drivers.base import Driver

OPTIMIZERS = {kind.__name__.lower(): kind for kind in ELEMENTWISE} | {"momentum": torch.optim.SGD}
MOMENTUM = 0.9
NEURAL_SGD_LR = 0.1


class WrappedDriver(Driver):
    """`--optimizer` defaults to SGD. "momentum" is SGD with a momentum of 0.9."""

    def build(self) -> Any:
        if not self.problem.smooth or self.problem.saddle:
            raise ValueError(
                f"{self.row.name} minimizes a smooth loss, which {self.config.model} does not have: "
                "leave out --method"
            )
        return self.row.load()(self.local_optimizer(), self.net, **self.arguments())

    def local_optimizer(self) -> torch.optim.Optimizer:
        name = one_of("optimizer", (self.config.optimizer or "sgd").lower(), OPTIMIZERS)
        kind: Any = OPTIMIZERS[name]
        settings = {"momentum": MOMENTUM} if name == "momentum" else {}
        if name == "adamw":
            self.notes.append("AdamW adds its weight decay of 0.01 to --l2")
        if lr := self.config.lr or self.default_lr(name):
            settings["lr"] = lr
        optimizer = kind(self.problem.groups(), **settings)
        self.notes.append(f"local steps by {name} with lr {optimizer.defaults['lr']:.3g}")
        return optimizer

    def default_lr(self, name: str) -> float | None:
        """None leaves an adaptive optimizer, whose step does not scale with the loss, at torch's default."""
        if name not in ("sgd", "momentum", "asgd"):
            return None
        lr = self._convex_lr() if self.problem.convex else self._neural_lr()
        return lr * (1 - MOMENTUM) if name == "momentum" else lr

    def _neural_lr(self) -> float:
        """A usual step, lowered where the graph mixes too slowly for tracking. 0.4 is from experiment."""
        if not self.config.options.get("track"):
            return NEURAL_SGD_LR
        return min(NEURAL_SGD_LR, 0.4 * tracking_step(self.net, 1, 0, "half") / self._period())

    def _period(self) -> int:
        return count("period", cast(int, self.config.options.get("period", 1)))

    def _convex_lr(self) -> float:
        """1/L, or less where tracking or a delayed exchange would make that unstable."""
        problem: Any = self.problem
        options = self.config.options
        if options.get("track"):
            form = "plain" if options.get("overlap") else "half"
            return (
                tracking_step(self.net, problem.smoothness, problem.strong_convexity, form) / self._period()
            )
        if options.get("overlap"):  # X' = M X - lr G is stable below (1 + M's least eigenvalue) / L
            return (1 + min(0, self.net.spectrum.mixing_min)) / (2 * problem.smoothness)
        return 1 / problem.smoothness

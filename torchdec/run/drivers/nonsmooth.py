"""The driver of the methods for non-smooth losses, which run for a budget and have no test of convergence."""

import bisect
import math
from typing import Any

import torch

from torchdec.optim.nonsmooth.stages import Staged
from torchdec.problems.base import Measures
from torchdec.run.config import Config
from torchdec.run.drivers.base import Driver
from torchdec.run.drivers.values import wanted_estimator

DEFAULT_STEPS = 10_000


class NonsmoothDriver(Driver):
    """Without `--rounds`, a sliding method gets the largest budget that `--steps` can finish."""

    halfway_loss: float | None = None

    def build(self) -> Any:
        self._check()
        known = self._constants()
        if "budget" not in self.row.keywords():
            return self._construct(known)
        if self.max_rounds and "budget" in self.config.options:
            raise ValueError("--rounds and --option budget set the same thing: keep one")
        if self.max_rounds is None and "budget" not in self.config.options:
            known["budget"] = self._affordable_budget(known, self.config.steps or DEFAULT_STEPS)
        optimizer = self._construct(known)
        self.max_rounds = optimizer.budget
        plan = f"planned for {optimizer.budget:,} rounds, which take {optimizer.planned_steps:,} steps"
        short = self.config.steps and self.config.steps < optimizer.planned_steps
        self.notes.append(plan + (", but --steps ends it early" if short else ""))
        return optimizer

    def default_steps(self) -> int:
        if isinstance(self.optimizer, Staged):
            return self.optimizer.planned_steps
        return self.max_rounds or DEFAULT_STEPS

    def finished(self) -> bool:
        if isinstance(self.optimizer, Staged):  # the last round only opens the last stage
            return self.optimizer.finished or self.steps >= (self.config.steps or math.inf)
        return super().finished()

    def measure(self) -> Measures:
        measures = super().measure()
        spent = max(self.steps / self.max_steps, self.net.rounds / (self.max_rounds or math.inf))
        if self.halfway_loss is None or spent <= 0.5:
            self.halfway_loss = measures.loss
        if self.finished() and measures.residual is None:
            change = measures.loss - self.halfway_loss
            self.notes.append(
                "a non-smooth loss has no test of convergence: over the second half of the run it "
                f"{'fell' if change <= 0 else 'rose'} by {abs(change):.2g}, and more --rounds may lower it"
            )
        return measures

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"halfway_loss": self.halfway_loss}

    def _construct(self, known: dict[str, Any]) -> Any:
        return self.row.load()(self.problem.groups(), self.net, **self.arguments(**known))

    def _affordable_budget(self, known: dict[str, Any], steps: int) -> int:
        def cost(budget: int) -> int:
            return self._construct({**known, "budget": budget}).planned_steps

        too_dear = 2
        while cost(too_dear) <= steps:
            too_dear *= 2
        return max(1, bisect.bisect_right(range(1, too_dear), steps, key=cost))

    def _constants(self) -> dict[str, Any]:
        """M and R, and the variance that batches and estimates add."""
        config, problem = self.config, self.problem
        known: dict[str, Any] = {name: getattr(problem, name, None) for name in ("lipschitz", "distance")}
        if None in known.values():
            known = self._constants_at_the_start()
        known |= {name: config.options[name] for name in known if name in config.options}
        if any(isinstance(value, str) for value in known.values()):
            raise ValueError("--option lipschitz and --option distance must be numbers")
        square = moment = known["lipschitz"] ** 2
        if config.batch_size:
            one_row = getattr(problem, "sample_lipschitz", known["lipschitz"])
            moment += max(0, one_row**2 - square) / config.batch_size
        if config.oracle not in (None, "gradient") or self.row.oracle == "values":
            moment *= 1 + wanted_estimator(self).relative_variance
        self.notes.append(
            f"steps suit subgradients up to {known['lipschitz']:.3g} and a solution about "
            f"{known['distance']:.3g} away; --option lipschitz= and distance= change that"
        )
        return {**known, "variance": moment - square}

    def _constants_at_the_start(self) -> dict[str, Any]:
        """For a smooth loss: the longest gradient, and twice the way to zero loss along the mean one."""
        self.problem.backward()
        parts = [p.grad.flatten(1) for p in self.problem.parameters() if p.grad is not None]
        gradients = torch.cat(parts, dim=1)
        slope, loss = float(self.net.average(gradients).norm()), self.problem.measure().loss
        longest = float(self.net.maximum(gradients.norm(dim=1)))
        return {"lipschitz": longest or 1.0, "distance": 2 * loss / slope if slope else 1.0}

    def _check(self) -> None:
        config, name, strong = self.config, self.row.name, self.row.convexity == "strong"
        if strong and not getattr(self.problem, "strong_convexity", 0):
            raise ValueError(f"{name} needs a strongly convex loss: set --l2 above 0, or leave out --method")
        if config.epsilon and (config.l2 or not strong):  # else it has set the regularizer
            raise ValueError(f"{name} has no use for --epsilon: leave it out, and give --rounds")
        if not self.problem.smooth and config.tol not in (0, Config.model_fields["tol"].default):
            raise ValueError(f"{config.model} has no gradient norm for --tol to bound: give --rounds instead")

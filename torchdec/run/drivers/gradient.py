"""The driver of primal gradient methods."""

import math
import warnings
from typing import Any

from torchdec.optim.row import Row
from torchdec.oracles.batches import BatchPolicy, ConstantBatch, LinearBatch
from torchdec.problems.base import Problem
from torchdec.problems.smooth import SmoothLinear
from torchdec.run.config import Config
from torchdec.run.drivers.base import Driver
from torchdec.run.drivers.sampling import batch_policy, no_accuracy_rule
from torchdec.run.regularization import solution_norm, start_loss, target_excess

# Without momentum, a step that falls like 1/k removes the error floor that noise leaves.
DECAYING = ("DGD", "EXTRA", "NIDS", "GradientTracking", "PushDIGing", "GradientPush")
WITH_BATCH_RULE = ("ConsensusAGD", "CentralizedSTM", "PenaltySTM")


class GradientDriver(Driver):
    """With sampled gradients, it fits the method's constants to the batches."""

    def __init__(self, config: Config, problem: Problem, row: Row) -> None:
        self._planned_steps: int | None = None
        super().__init__(config, problem, row)
        self.first_lr: float | None = self.optimizer.param_groups[0]["lr"] if self._decays() else None

    def build(self) -> Any:
        self._check()
        arguments = self.arguments(**self._constants())
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            optimizer = self.row.load()(self.problem.groups(), self.net, **arguments)
        self.notes += [str(warning.message) for warning in caught or []]
        return optimizer

    def accuracy_batches(self) -> BatchPolicy:
        """The method's own rule for `--epsilon`. Also plans the steps that its theory needs."""
        config, problem, name = self.config, self.problem, self.row.name
        if name not in WITH_BATCH_RULE or not isinstance(problem, SmoothLinear):
            raise no_accuracy_rule(name)
        if config.batch_size:
            raise ValueError("--batch-policy accuracy works out the batch sizes: leave out --batch-size")
        epsilon, mu = target_excess(config, problem), problem.strong_convexity
        L = problem.smoothness if name == "PenaltySTM" else problem.mean_smoothness
        facts: dict[str, Any] = {"variance": problem.variance, "nodes": self.net.nodes, "smoothness": L}
        # No loss is negative, so the l2 term alone bounds the solution's norm.
        distance = math.sqrt(2 * start_loss(problem) / mu) if mu else solution_norm(problem)
        if mu and name != "PenaltySTM":
            self._planned_steps = math.ceil(math.sqrt(L / mu) * math.log(3 + L * distance**2 / epsilon))
            return ConstantBatch.for_accuracy(epsilon, strong_convexity=mu, **facts)
        self._planned_steps = 1 + math.ceil(2 * distance * math.sqrt(L / epsilon))
        return LinearBatch.for_accuracy(epsilon, **facts)

    def default_steps(self) -> int:
        if self._planned_steps and not self.max_rounds:
            assert self.batch_size
            epsilon = target_excess(self.config, self.problem)
            self.notes.append(
                f"batches start at {self.batch_size(0):,} rows, or the whole shard, and up to "
                f"{self._planned_steps:,} steps aim at an excess loss of {epsilon:.2g}"
            )
            return self._planned_steps
        growing = self.config.batch_policy != "constant"
        if growing and self.row.exact and self.problem.convex and not self.estimator:
            return max(200_000, super().default_steps())  # the batches grow into whole shards
        return super().default_steps()

    def step(self) -> None:
        if self.first_lr:
            mu = getattr(self.problem, "strong_convexity", 0)
            for group in self.optimizer.param_groups:
                group["lr"] = self.first_lr / (1 + mu * self.first_lr * self.steps / 2)
        super().step()

    def _decays(self) -> bool:
        config = self.config
        noisy = isinstance(self.batch_size, ConstantBatch) or (
            self.estimator and self.estimator.relative_variance
        )
        return bool(noisy) and self.row.name in DECAYING and config.lr is None and "lr" not in config.options

    def _constants(self) -> dict[str, Any]:
        problem, policy = self.problem, batch_policy(self)
        if not isinstance(problem, SmoothLinear):
            return {}
        known: dict[str, Any] = {"mean_smoothness": None} if "smoothness" in self.config.options else {}
        if self.row.name == "APAPC":  # on a graph worse conditioned than the problem, single rounds cost χ
            ratio = self.net.spectrum.chi * problem.strong_convexity / problem.smoothness
            known["consensus_rounds"] = max(1, round(math.sqrt(ratio)))
        if self.config.batch_policy == "accuracy":
            return known | {"restart_every": 0}
        if policy is None or policy(0) >= problem.shards.sizes.max():
            return known
        added = problem.sampling_smoothness / policy(0)
        return {
            "smoothness": problem.smoothness + added,
            "mean_smoothness": problem.mean_smoothness + added,
        } | known

    def _check(self) -> None:
        config, name = self.config, self.row.name
        if config.epsilon and config.batch_policy != "accuracy":
            if config.l2 or not self.problem.convex:
                raise ValueError("--epsilon goes with --batch-policy accuracy or with --l2 0: or use --tol")
            if self.row.convexity != "strong":
                self.notes.append(f"{name} needs no regularization, so --epsilon does not apply to it")

"""What `--batch-size` and `--batch-policy` mean for a method. Nothing else reads them."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchdec.optim import table
from torchdec.optim.row import Row
from torchdec.oracles.batches import BatchPolicy, ConstantBatch, GeometricBatch, LinearBatch
from torchdec.problems.base import Problem
from torchdec.problems.smooth import SmoothLinear
from torchdec.run.accuracy import solution_norm, start_loss, target_excess
from torchdec.run.config import Config

SLOWEST_GROWTH = 1e-3  # of geometric batches, which then reach a thousand times their size in 7,000 steps


@dataclass(frozen=True)
class Batches:
    size: int | None  # as asked for. For a conjugate, it multiplies the draws that the method wants.
    policy: BatchPolicy | None = None  # from the oracle call to the rows per node; None for all rows
    keywords: dict[str, Any] = field(default_factory=dict)  # what the method must know of them
    planned_steps: int | None = None  # that a rule for a target accuracy needs

    @property
    def constant(self) -> bool:
        """Whether they leave a floor of noise. Growing batches end in whole shards."""
        return isinstance(self.policy, ConstantBatch)


def for_accuracy(config: Config) -> bool:
    return config.batch_policy == "accuracy"


def stays_partial(config: Config, problem: Problem) -> bool:
    """Whether the batches that were asked for never cover the shards."""
    return config.batch_policy == "constant" and _partial(config.batch_size, problem)


def plan_batches(config: Config, problem: Problem, row: Row) -> Batches:
    _check(config, problem, row)
    size = config.batch_size
    if row.oracle == "closure":  # it draws the rows itself
        return Batches(size, keywords={"batch_size": size})
    if for_accuracy(config):
        return _accuracy_rule(config, problem, row)
    policy, keywords = _policy(config, problem), dict[str, Any]()
    if row.saddle:
        keywords["sampled"] = _partial(size, problem)
    elif row.oracle == "conjugate":
        keywords["cautious"] = True if size else None
    elif policy and isinstance(problem, SmoothLinear) and _partial(policy(0), problem):
        added = problem.sampling_smoothness / policy(0)
        keywords = {
            "smoothness": problem.smoothness + added,
            "mean_smoothness": problem.mean_smoothness + added,
        }
    return Batches(size, policy, keywords)


def _partial(size: int | None, problem: Problem) -> bool:
    return bool(size and problem.shards and size < problem.shards.sizes.max())


def _policy(config: Config, problem: Problem) -> BatchPolicy | None:
    size = config.batch_size or problem.batch_size
    if config.batch_policy == "constant":
        return ConstantBatch(size) if size and (_partial(size, problem) or not problem.convex) else None
    if config.batch_policy == "linear":
        return LinearBatch(size or 1)
    # Noise should fall no slower than the error of an accelerated method.
    rate = math.sqrt(problem.constant("strong_convexity", 0) / (problem.constant("smoothness") or math.inf))
    return GeometricBatch(size or 1, 1 + max(SLOWEST_GROWTH, rate))


def _accuracy_rule(config: Config, problem: Problem, row: Row) -> Batches:
    """The batches and steps with which the method's theory, which has no restarts, reaches `--epsilon`."""
    assert isinstance(problem, SmoothLinear)
    epsilon, mu = target_excess(config, problem), problem.strong_convexity
    L = problem.mean_smoothness if row.batch_rule == "constant" else problem.smoothness
    facts: dict[str, Any] = {"variance": problem.variance, "nodes": problem.net.nodes, "smoothness": L}
    # No loss is negative, so the l2 term alone bounds the solution's norm.
    distance = math.sqrt(2 * start_loss(problem) / mu) if mu else solution_norm(problem)
    if mu and row.batch_rule == "constant":
        policy: BatchPolicy = ConstantBatch.for_accuracy(epsilon, strong_convexity=mu, **facts)
        steps = math.ceil(math.sqrt(L / mu) * math.log(3 + L * distance**2 / epsilon))
    else:
        policy = LinearBatch.for_accuracy(epsilon, **facts)
        steps = 1 + math.ceil(2 * distance * math.sqrt(L / epsilon))
    return Batches(None, policy, {"restart_every": 0}, steps)


def _check(config: Config, problem: Problem, row: Row) -> None:
    size, growing = config.batch_size, config.batch_policy != "constant"
    if (size or growing) and problem.shards is None:
        raise ValueError(f"{config.model} has no rows to draw: leave out --batch-size and --batch-policy")
    if row.line_search and (growing or _partial(size, problem)):
        flag = "--batch-policy" if growing else "--batch-size"
        raise ValueError(f"{row.name} compares losses on all rows: leave out {flag}, or use --method auto")
    if size and not (row.takes_batches or row.line_search):
        cause = "chooses the rows itself" if row.oracle == "closure" else f"needs an exact {row.oracle}"
        able = table.first(lambda o: (o.oracle, o.saddle) == (row.oracle, row.saddle) and o.takes_batches)
        model = " with --model ridge" * (row.oracle == "conjugate" and config.model != "ridge")
        raise ValueError(f"{row.name} {cause}: leave out --batch-size, or use {able}{model}")
    if growing and row.oracle in ("closure", "conjugate"):
        raise ValueError(f"{row.name} sizes its own batches: leave out --batch-policy")
    if for_accuracy(config) and not row.batch_rule:
        able = table.first(lambda other: other.batch_rule == "constant")
        raise ValueError(f"{row.name} has no rule for --batch-policy accuracy: use {able}, or another policy")
    if for_accuracy(config) and size:
        raise ValueError("--batch-policy accuracy works out the batch sizes: leave out --batch-size")

"""What `--epsilon` aims at, and the strong convexity that it buys for a method that needs some."""

import math

import torch

from torchdec.common.checks import rounded
from torchdec.optim.row import Row
from torchdec.oracles.shifts import regularizer_weight
from torchdec.problems.base import Problem, require_features
from torchdec.problems.linear import Linear
from torchdec.run.config import Config

RELATIVE_EPSILON = 1e-3  # the default excess loss, as a share of the loss at the start


def regularize(config: Config, problem: Problem, row: Row, notes: list[str], *, sizes_batches: bool) -> None:
    """Give a linear model without an l2 term μ = ε/R², if `row` needs that. Else ε must have another use."""
    if row.convexity == "strong" and isinstance(problem, Linear) and not problem.l2:
        epsilon, distance = target_excess(config, problem), solution_norm(problem)
        problem.regularize(regularizer_weight(epsilon, distance))
        notes.append(
            f"{row.name} needs strong convexity, so it solves the problem regularized by l2 = "
            f"{problem.strong_convexity:.2g}; no model of norm up to {distance:.3g} then has a loss lower by "
            f"more than {epsilon:.2g} (--epsilon)"
        )
    elif config.epsilon and not sizes_batches:
        if row.oracle not in ("gradient", "optimizer") or (row.oracle == "optimizer" and row.clients):
            raise ValueError(f"{row.name} has no use for --epsilon here: leave it out, and give --rounds")
        if row.oracle == "gradient" and (problem.l2 or not problem.convex):
            policy = "with --batch-policy accuracy or " * bool(row.batch_rule)
            raise ValueError(f"--epsilon goes {policy}with --l2 0: or use --tol")
        notes.append(f"{row.name} needs no regularization, so --epsilon does not apply to it")


def target_excess(config: Config, problem: Problem) -> float:
    return config.epsilon or RELATIVE_EPSILON * (start_loss(problem) or 1.0)


def start_loss(problem: Problem) -> float:
    return rounded(problem.measure().loss)


def solution_norm(problem: Linear) -> float:
    """R, a guess: weights of this norm, pointing anywhere, give margins five times the targets' size."""
    shards = problem.shards
    squares = torch.stack([problem.designs.squared_row_norms().sum(), problem.targets.square().sum()])
    rows, targets = problem.net.transport.reduce(squares, "sum").tolist()
    require_features(rows)
    margins = shards.rows * problem.outputs if problem.classifies else targets or shards.rows
    return float(f"{5 * math.sqrt(margins * problem.features / rows):.3g}")

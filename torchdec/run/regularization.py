"""Strong convexity for a method that needs it, where the config asks for no l2 term."""

import math

import torch

from torchdec.optim.row import Row
from torchdec.oracles.shifts import regularizer_weight
from torchdec.problems.base import Problem
from torchdec.problems.linear import Linear
from torchdec.problems.similarity import squared_row_norms
from torchdec.run.config import Config

RELATIVE_EPSILON = 1e-3  # the default excess loss, as a share of the loss at the start


def regularize(config: Config, problem: Problem, row: Row) -> list[str]:
    """Add μ/2 |x|² with μ = ε/R² to a linear model, if `row` needs that. Returns what to tell the user."""
    if row.convexity != "strong" or not isinstance(problem, Linear) or problem.strong_convexity:
        return []
    epsilon, distance = target_excess(config, problem), solution_norm(problem)
    problem.strong_convexity = regularizer_weight(epsilon, distance)
    return [
        f"{row.name} needs strong convexity, so it solves the problem regularized by l2 = "
        f"{problem.strong_convexity:.2g}; no model of norm up to {distance:.3g} then has a loss lower by "
        f"more than {epsilon:.2g} (--epsilon)"
    ]


def target_excess(config: Config, problem: Problem) -> float:
    return config.epsilon or RELATIVE_EPSILON * (start_loss(problem) or 1.0)


def start_loss(problem: Problem) -> float:
    """The loss before any step, without the last digits, which depend on how the nodes are placed."""
    return float(f"{problem.measure().loss:.12g}")


def solution_norm(problem: Linear) -> float:
    """R, a guess: weights of this norm, pointing anywhere, give margins five times the targets' size."""
    shards = problem.shards
    squares = torch.stack([squared_row_norms(problem).sum(), problem.targets.square().sum()])
    rows, targets = problem.net.transport.reduce(squares, "sum").tolist()
    if rows == 0:
        raise ValueError("every feature is zero, so there is nothing to learn: check the data")
    margins = shards.rows * problem.outputs if problem.classifies else targets or shards.rows
    return float(f"{5 * math.sqrt(margins * problem.features / rows):.3g}")

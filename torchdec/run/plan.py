"""A config, a problem and a row of the table, resolved once into all that the loop needs to know."""

import math
from dataclasses import dataclass
from typing import Any

from torchdec.optim import table
from torchdec.optim.row import Row
from torchdec.problems.base import Problem
from torchdec.run import trust
from torchdec.run.accuracy import regularize, target_excess
from torchdec.run.arguments import BUDGETED_STEPS, build_method, optimizer_name
from torchdec.run.batches import for_accuracy, plan_batches
from torchdec.run.config import Config
from torchdec.run.oracles import Oracle, build_oracle

# The most steps, unless the user gives --steps or --rounds.
EXACT_STEPS, INEXACT_STEPS, NEURAL_STEPS = 200_000, 10_000, 1000
SADDLE_WORK = 10_000  # these need L/μ steps, not its root, so a run is cut short and says how far it got


@dataclass(frozen=True)
class Plan:
    """No decision changes during a run. What does change lives in the problem, the method and the oracle."""

    config: Config
    problem: Problem
    row: Row
    method: Any  # the optimizer
    oracle: Oracle
    falling_lr: float | None  # the first step size, where it falls like 1/k
    budget: int | None  # the rounds by which the method has planned its steps
    max_steps: int
    max_rounds: int | None
    notes: tuple[str, ...]  # what the summary should say about the set-up


def resolve(config: Config, problem: Problem, row: Row) -> Plan:
    """Refuses a setting that the method would ignore. Every rank must call this."""
    if not problem.smooth and config.tol not in (0, Config.model_fields["tol"].default):
        raise ValueError(f"{config.model} has no gradient norm for --tol to bound: give --rounds instead")
    config, notes = trust.planned(config, problem, row), list[str]()
    regularize(config, problem, row, notes, sizes_batches=for_accuracy(config))
    oracle = build_oracle(config, problem, row, plan_batches(config, problem, row), notes)
    method = build_method(config, problem, row, oracle, notes)
    falling_lr = _fit_step_to_noise(config, row, method, oracle, notes)
    notes += [method.disclosure] if row.line_search else []
    notes += trust.notes(config, row)
    budget = method.budget if row.budget else None
    if budget and row.nonsmooth:
        early = ", but --steps ends it early" * ((config.steps or math.inf) < method.planned_steps)
        notes.append(f"planned for {budget:,} rounds, which take {method.planned_steps:,} steps{early}")
    steps = config.steps or _steps(config, row, method, oracle, notes)
    rounds = config.rounds or budget
    return Plan(config, problem, row, method, oracle, falling_lr, budget, steps, rounds, tuple(notes))


def _steps(config: Config, row: Row, method: Any, oracle: Oracle, notes: list[str]) -> int:
    problem, batches = oracle.problem, oracle.batches
    if row.budget and method.budget:
        return method.planned_steps
    if row.nonsmooth:
        return config.rounds or BUDGETED_STEPS
    if config.rounds:
        return 10**9
    if row.saddle:
        notes.append(f"takes at most {method.steps_for(SADDLE_WORK):,} steps, unless --steps allows more")
        return method.steps_for(SADDLE_WORK)
    if batches.policy and batches.planned_steps:
        notes.append(
            f"batches start at {batches.policy(0):,} rows, or the whole shard, and up to "
            f"{batches.planned_steps:,} steps aim at an excess loss of {target_excess(config, problem):.2g}"
        )
        return batches.planned_steps
    if not problem.convex:
        return NEURAL_STEPS
    return EXACT_STEPS if row.exact and not (batches.constant or oracle.estimates) else INEXACT_STEPS


def _fit_step_to_noise(
    config: Config, row: Row, method: Any, oracle: Oracle, notes: list[str]
) -> float | None:
    """Shorten a default step under estimated gradients, and return it if it should also fall.

    An estimate is sqrt(1 + noise) times as long as the gradient, which only Adam's kind ignores. Without
    momentum, a step that falls like 1/k removes the error floor that noise leaves.
    """
    groups, default = method.param_groups, config.lr is None and "lr" not in config.options
    if oracle.noise and not row.nonsmooth:
        if not row.has_lr:
            able = table.first(lambda other: other.decay == "noise" and other.convexity == "none")
            raise ValueError(
                f"{row.name} would diverge on the noise of random directions: use --oracle coordinates, or "
                f"--method {able}"
            )
        if default and not any("eps" in group for group in groups):
            factor = 1 + oracle.noise if oracle.problem.convex else math.sqrt(1 + oracle.noise)
            for group in groups:
                group["lr"] /= factor
            notes.append(f"their noise cuts the step {factor:.3g} times: --directions or --lr raises it")
    noisy = oracle.batches.constant or (row.decay == "noise" and oracle.noise)
    return groups[0]["lr"] if row.decay and noisy and default and optimizer_name(config) == "sgd" else None

"""The zeroth-order oracles of `--oracle`, for any method that takes a gradient."""

import math
from typing import TYPE_CHECKING

import torch

from torchdec.data.shards import Batch
from torchdec.oracles.zeroth import Coordinates, Estimator, OnePoint, TwoPoint

if TYPE_CHECKING:
    from torchdec.run.drivers.base import Driver

RADIUS = 1e-3  # times the problem's distance
NOISY_RADIUS = 0.1  # where the values come from different rows
FRESH_ROWS = 2**48  # a step that no run reaches: from here on, each draw serves a single value


def wanted_estimator(driver: "Driver") -> Estimator:
    config, problem = driver.config, driver.problem
    if config.oracle == "gradient":
        raise ValueError(f"{driver.row.name} works from loss values: leave out --oracle, or use Sliding")
    noisy = config.oracle == "one-point" and (config.batch_size or not problem.convex)
    radius = config.radius or (NOISY_RADIUS if noisy else RADIUS) * getattr(problem, "distance", 1.0)
    if config.oracle != "coordinates":
        kind = OnePoint if config.oracle == "one-point" else TwoPoint
        return kind(problem.parameters(), driver.net, radius=radius, directions=config.directions or 1)
    if config.directions:
        raise ValueError("--oracle coordinates takes every axis in turn: leave out --directions")
    return Coordinates(problem.parameters(), driver.net, radius=radius)


def build_estimator(driver: "Driver") -> Estimator:
    """The estimator, after fitting the default step of the driver's optimizer to its noise."""
    if driver.row.oracle in ("conjugate", "closure"):
        raise ValueError(f"{driver.row.name} calls an oracle of its own: leave out --oracle")
    estimator = wanted_estimator(driver)
    kind = driver.config.oracle or "two-point"
    driver.notes.append(f"gradients are {kind} estimates from loss values, at radius {estimator.radius:.2g}")
    if estimator.relative_variance and driver.row.family != "nonsmooth":
        _shrink_step(driver, 1 + estimator.relative_variance)
    return estimator


def estimate(driver: "Driver", batch: Batch | None) -> int:
    """Set `.grad` from the losses on `batch`, and return the number of values that it took."""
    estimator, problem = driver.estimator, driver.problem
    assert estimator is not None
    before = drawn = estimator.function_values

    def on_fresh_rows() -> torch.Tensor:
        nonlocal drawn
        assert problem.shards and batch
        drawn += 1
        return problem.losses(problem.shards.sample(FRESH_ROWS + drawn, batch.rows.shape[1]))

    independent = isinstance(estimator, OnePoint) and batch is not None
    estimator.backward(on_fresh_rows if independent else lambda: problem.losses(batch))
    return estimator.function_values - before


def _shrink_step(driver: "Driver", second_moment: float) -> None:
    """An estimate is sqrt(`second_moment`) times as long as the gradient, which only Adam's kind ignores."""
    config, row = driver.config, driver.row
    if row.oracle != "optimizer" and "lr" not in row.keywords():
        raise ValueError(
            f"{row.name} would diverge on the noise of random directions: use --oracle coordinates, or "
            "--method GradientTracking, Gossip or ZOSA"
        )
    groups = driver.optimizer.param_groups
    adaptive = any("eps" in group for group in groups)
    if config.lr is None and "lr" not in config.options and not adaptive:
        factor = second_moment if driver.problem.convex else math.sqrt(second_moment)
        for group in groups:
            group["lr"] /= factor
        driver.notes.append(f"their noise cuts the step {factor:.3g} times: --directions or --lr raises it")

"""The batch sizes that a config asks for."""

import math
from typing import TYPE_CHECKING

from torchdec.oracles.batches import BatchPolicy, ConstantBatch, GeometricBatch, LinearBatch

if TYPE_CHECKING:
    from torchdec.run.drivers.base import Driver

SLOWEST_GROWTH = 1e-3  # of geometric batches, which then reach a thousand times their size in 7,000 steps


def batch_policy(driver: "Driver") -> BatchPolicy | None:
    """From the step to the rows per node, or None where every step takes all rows."""
    config, problem = driver.config, driver.problem
    size = config.batch_size or getattr(problem, "batch_size", 0)
    if not size and config.batch_policy == "constant":
        return None
    if problem.shards is None:
        raise ValueError(f"{config.model} has no rows to draw: leave out --batch-size and --batch-policy")
    if config.batch_policy == "constant":
        whole = problem.convex and size >= problem.shards.sizes.max()
        return None if whole else ConstantBatch(size)
    if config.batch_policy == "linear":
        return LinearBatch(size or 1)
    if config.batch_policy == "geometric":
        # Noise should fall no slower than the error of an accelerated method.
        mu, smoothness = (getattr(problem, name, 0) for name in ("strong_convexity", "smoothness"))
        return GeometricBatch(
            size or 1, 1 + max(SLOWEST_GROWTH, math.sqrt(mu / smoothness) if smoothness else 0)
        )
    if not hasattr(driver, "accuracy_batches"):
        raise no_accuracy_rule(driver.row.name)
    return driver.accuracy_batches()


def no_accuracy_rule(method: str) -> ValueError:
    return ValueError(
        f"{method} has no rule for --batch-policy accuracy: use ConsensusAGD or PenaltySTM, or another policy"
    )

"""The driver of saddle-point methods."""

import math
from typing import Any

from torch import Tensor

from torchdec.optim.row import Row
from torchdec.problems.base import Problem
from torchdec.problems.saddle import Bilinear
from torchdec.run.config import Config
from torchdec.run.drivers.base import Driver

# These methods need L/μ steps, not its root, so by default a run is cut short and says how far it got.
DEFAULT_CALLS = DEFAULT_CHANGING_ROUNDS = 10_000


class SaddleDriver(Driver):
    """With `batch_size` the oracle is sampled. SaddleVR draws its own rows."""

    def __init__(self, config: Config, problem: Problem, row: Row) -> None:
        _check(config, problem, row)
        super().__init__(config, problem, row)
        if not (config.steps or config.rounds):
            self.notes.append(f"takes at most {self.max_steps:,} steps, unless --steps allows more")

    def build(self) -> Any:
        config, shards = self.config, self.problem.shards
        known: dict[str, Any] = {"batch_size": config.batch_size, "rows": shards and shards.sizes.tolist()}
        if config.batch_size and shards:
            known["sampled"] = config.batch_size < shards.sizes.max()
        if isinstance(self.problem, Bilinear):
            # It has no bounded set, and only the ratio counts: within R of the start, |F| is about 2 L R.
            known |= {"distance": 1.0, "lipschitz": 2 * self.problem.smoothness}
        return self.row.load()(self.problem.groups(), self.net, **self.arguments(**known))

    def default_steps(self) -> int:
        method = self.optimizer
        if self.max_rounds:
            return super().default_steps()
        if self.row.name == "SaddleSimilarity":
            return math.ceil(DEFAULT_CALLS / (2 * method.local_steps + 1))
        if self.net.schedule.period != 1:  # where several rounds cannot be one product
            return 2 * math.ceil(DEFAULT_CHANGING_ROUNDS / getattr(method, "consensus_rounds", 1) / 2)
        return DEFAULT_CALLS // 3 if getattr(method, "batch_size", 0) else DEFAULT_CALLS

    def step(self) -> None:
        if self.row.oracle != "closure":
            return super().step()
        self.optimizer.step(self._closure)
        self.steps += 1

    def _closure(self, indices: Tensor | None = None) -> None:
        shards = self.problem.shards
        self.problem.backward(None if indices is None or shards is None else shards.select(indices))
        self.oracle_calls += 1
        self.samples += self._mean_rows if indices is None else indices.shape[1]


def _check(config: Config, problem: Problem, row: Row) -> None:
    if row.convexity == "strong" and not getattr(problem, "strong_convexity", 0):
        raise ValueError(f"{row.name} needs --model bilinear with --l2 above 0: or use MirrorProx")
    if config.batch_size and (problem.shards is None or row.name == "SaddleSimilarity"):
        raise ValueError(f"{row.name} on {config.model} draws no rows: leave out --batch-size")
    unused = {
        "--oracle": config.oracle not in (None, "gradient"),
        "--epsilon": config.epsilon,
        "--batch-policy": config.batch_policy != "constant" and row.oracle == "closure",
        "--l2": problem.shards is None and config.l2 not in (0, Config().l2),
    }
    if flags := [flag for flag, given in unused.items() if given]:
        raise ValueError(f"{row.name} on {config.model} has no use for {flags[0]}: leave it out")

"""The driver of methods that choose their own points and rows."""

from typing import Any

import torch
from torch import Tensor

from torchdec.data.shards import Batch
from torchdec.problems.smooth import SmoothLinear
from torchdec.run.drivers.base import Driver


class ClosureDriver(Driver):
    """Counts each call of the closure, and its rows. A server's work on its own rows is not counted."""

    problem: SmoothLinear

    def build(self) -> Any:
        config, name = self.config, self.row.name
        if not isinstance(self.problem, SmoothLinear):
            raise ValueError(f"{name} needs a smooth linear model, not {config.model}: use --method auto")
        if self.row.convexity == "strong" and not self.problem.strong_convexity:
            raise ValueError(f"{name} needs a strongly convex loss: set --l2 above 0")
        if config.batch_size and "batch_size" not in self.row.keywords():
            raise ValueError(f"{name} chooses the rows itself: leave out --batch-size, or use AccVREXTRA")
        unused = {
            "oracle": config.oracle not in (None, "gradient"),
            "batch-policy": config.batch_policy != "constant",
            "epsilon": config.epsilon and config.l2,
        }
        for flag in filter(unused.get, unused):
            raise ValueError(f"{name} makes its own oracle calls and steps: leave out --{flag}")
        arguments = self.arguments(rows=self.problem.shards.sizes, batch_size=config.batch_size)
        return self.row.load()(self.problem.groups(), self.net, **arguments)

    def default_steps(self) -> int:
        return 10**9 if self.max_rounds else 200_000  # batches do not keep these methods from converging

    def step(self) -> None:
        calls = self.oracle_calls
        self.optimizer.step(self._closure)
        if self.oracle_calls == calls:  # ADFS reads one row of the problem by itself
            self.oracle_calls, self.samples = calls + 1, self.samples + 1
        self.steps += 1

    def _closure(self, indices: Tensor | None = None, weights: Tensor | None = None) -> None:
        problem, shards = self.problem, self.problem.shards
        if getattr(self.optimizer, "on_server", False):
            size = int(shards.sizes[0])
            rows = Batch(
                torch.arange(size)[None], torch.full((1, size), shards.row_weight, dtype=torch.float64)
            )
            problem.x.grad = problem.gradient(problem.x.detach()[:1], rows).expand_as(problem.x)
            return
        batch = None if indices is None else shards.select(indices.cpu())
        if batch is not None and weights is not None:
            batch = Batch(batch.rows, batch.weights * weights.cpu())
        problem.backward(batch)
        self.oracle_calls += 1
        self.samples += self._mean_rows if indices is None else indices.shape[1]

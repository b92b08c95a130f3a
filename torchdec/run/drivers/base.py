"""The driver of a method that takes one gradient a step, which the other drivers extend."""

from typing import Any

from torchdec.common.checks import one_of
from torchdec.data.shards import Batch
from torchdec.optim.row import Row
from torchdec.problems.base import Measures, Problem
from torchdec.run.config import Config
from torchdec.run.drivers import values
from torchdec.run.drivers.sampling import batch_policy


class Driver:
    """Builds the optimizer from the problem's constants, and takes its steps.

    Attributes:
        steps, oracle_calls, samples: so far; the last two per node, as a mean where nodes differ.
        max_steps, max_rounds: where the run stops at the latest.
        notes: what the summary should say about how the method was set up.
    """

    COUNTERS = ("steps", "oracle_calls", "samples", "function_values")

    def __init__(self, config: Config, problem: Problem, row: Row) -> None:
        self.config, self.problem, self.row, self.net = config, problem, row, problem.net
        if config.optimizer and row.oracle != "optimizer":
            raise ValueError(f"{row.name} wraps no torch optimizer: leave out --optimizer, or use Gossip")
        self.steps, self.oracle_calls, self.samples, self.function_values = 0, 0, 0.0, 0
        self.notes: list[str] = []
        self.max_rounds = config.rounds
        self.optimizer = self.build()
        self.batch_size = batch_policy(self)  # from the step to rows per node, or None for all rows
        self.estimator = None
        if config.oracle not in (None, "gradient") or row.oracle == "values":
            self.estimator = values.build_estimator(self)
        elif config.radius or config.directions:
            raise ValueError("--radius and --directions belong to an --oracle: add --oracle two-point")
        self.max_steps = config.steps or self.default_steps()
        self._mean_rows = problem.shards.rows / self.net.nodes if problem.shards else 0

    def build(self) -> Any:
        return self.row.load()(self.problem.groups(), self.net, **self.arguments())

    def arguments(self, **known: Any) -> dict[str, Any]:
        """The constructor's keywords: the user's options, else `known`, else the problem's constants."""
        config, accepted = self.config, self.row.keywords()
        if config.lr is not None and "lr" not in accepted and self.row.oracle != "optimizer":
            raise ValueError(f"{self.row.name} has no single step size: leave out --lr, or see --option")
        for name in config.options:
            one_of(f"option of {self.row.name}", name, accepted)
        given = {
            "lr": config.lr,
            "budget": self.max_rounds,
            "problem": self.problem,
            **known,
            **config.options,
        }
        chosen = {
            name: given[name] if name in given else getattr(self.problem, name, None) for name in accepted
        }
        return {name: value for name, value in chosen.items() if value is not None}

    def default_steps(self) -> int:
        if self.max_rounds:
            return 10**9
        if not self.problem.convex:
            return 1000
        return 200_000 if self.row.exact and not self.batch_size and not self.estimator else 10_000

    def step(self) -> None:
        self.query()
        self.optimizer.advance()
        self.steps += 1

    def query(self) -> None:
        """One oracle call at the parameters, which sets `.grad`."""
        batch = self.next_batch()
        if self.estimator is None:
            self.problem.backward(batch)
        else:
            self.function_values += values.estimate(self, batch)
        self.oracle_calls += 1

    def next_batch(self) -> Batch | None:
        """The rows for this oracle call, None for all, counted in `samples`."""
        shards = self.problem.shards
        if self.batch_size is None or shards is None:
            self.samples += self._mean_rows
            return None
        size = self.batch_size(self.oracle_calls)
        self.samples += float(shards.sizes.clip(max=min(size, shards.rows)).mean())
        return shards.sample(self.oracle_calls, size)

    def finished(self) -> bool:
        """Whether the budget is spent."""
        return self.steps >= self.max_steps or (
            self.max_rounds is not None and self.net.rounds >= self.max_rounds
        )

    def measure(self) -> Measures:
        with self.optimizer.solution():
            return self.problem.measure()

    def parts(self) -> dict[str, Any]:
        """What a checkpoint must hold beside the problem's parameters: objects with a `state_dict`."""
        estimator = {"estimator": self.estimator} if self.estimator else {}
        return {"driver": self, "optimizer": self.optimizer, **estimator}

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.COUNTERS}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

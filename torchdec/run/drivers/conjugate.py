"""The driver of dual methods: the problem's parameters hold multipliers, and the oracle is the conjugate."""

from dataclasses import replace
from typing import Any

import torch
from scipy import sparse

from torchdec.optim.row import Row
from torchdec.oracles.conjugate import Conjugate, RidgeConjugate, SampledConjugate
from torchdec.problems.base import Measures, Problem
from torchdec.problems.smooth import Ridge, SmoothLinear
from torchdec.run.config import Config
from torchdec.run.drivers.base import Driver

CLOSED_FORM_ENTRIES = 50_000_000  # of the dense rows and their factors; above, the inner solve is cheaper
RRMA_ROUNDS = 10_000
NEED_EXACT = ("SSDA", "MSDA", "ADOM")


class ConjugateDriver(Driver):
    """An oracle call is one response. `batch_size` multiplies the draws that the method asks for."""

    def __init__(self, config: Config, problem: Problem, row: Row) -> None:
        _check(config, problem, row)
        assert isinstance(problem, SmoothLinear)
        self.ridge = _closed_form(problem)
        if config.batch_size and self.ridge is None:
            raise ValueError(
                "only the closed form of --model ridge, on data of moderate size, can be sampled without "
                "bias: leave out --batch-size, or use a primal method such as DMASG"
            )
        self.sampler = SampledConjugate([problem.x], problem.net) if config.batch_size else None
        self.inner = None
        if self.ridge is None:
            bounds, mu = problem.local_smoothness, problem.strong_convexity
            self.inner = Conjugate([problem.x], problem.net, smoothness=bounds, strong_convexity=mu)
        super().__init__(config, problem, row)
        solve = "an inner solve, whose gradients are counted apart" if self.inner else "a closed form"
        self.notes.append(f"each oracle call is {solve}")

    def build(self) -> Any:
        config, known = self.config, dict[str, Any](variance=0.0)
        if self.row.name == "RRMA" and not config.rounds and "budget" not in config.options:
            self.max_rounds = RRMA_ROUNDS
            self.notes.append(f"planned for {RRMA_ROUNDS:,} rounds: set --rounds to change that")
        if self.ridge and config.batch_size:
            known = {"cautious": True}
            if "variance" in self.row.keywords():
                known["variance"] = self.ridge.variance / config.batch_size
        return self.row.load()(self.problem.groups(), self.net, **self.arguments(**known))

    def query(self) -> None:
        assert self.problem.shards
        self.oracle_calls += 1
        if self.inner:
            self.inner.backward(self.problem.backward)
            return
        assert self.ridge
        rows = (self.config.batch_size or 0) * self.optimizer.batch_size
        if self.sampler and rows < self.problem.shards.sizes.max():
            self.sampler.backward(self.ridge.draw, rows)
            self.samples += rows
        else:
            self.ridge.backward()
            self.samples += self._mean_rows

    def default_steps(self) -> int:
        budget = getattr(self.optimizer, "budget", None)
        return budget + 1 if budget else super().default_steps()

    def finished(self) -> bool:
        if getattr(self.optimizer, "budget", None):  # the answer takes one more call after the last round
            overdrawn = self.max_rounds is not None and self.net.rounds > self.max_rounds
            return self.optimizer.finished or overdrawn or self.steps >= self.max_steps
        return super().finished()

    def measure(self) -> Measures:
        measures = super().measure()
        if self.inner is None:
            return measures
        gradients = int(self.net.transport.reduce(self.inner.gradients.sum(), "sum")) / self.net.nodes
        self.samples = gradients * self._mean_rows
        return replace(measures, extras={**measures.extras, "inner_gradients": round(gradients)})

    def parts(self) -> dict[str, Any]:
        oracle = self.inner or self.sampler
        return super().parts() | ({"conjugate": oracle} if oracle else {})


def _check(config: Config, problem: Problem, row: Row) -> None:
    if not isinstance(problem, SmoothLinear) or problem.prox:
        raise ValueError(
            f"{row.name} needs the conjugate of the loss, which is built in for ridge and logistic without "
            "--l1: choose one of those, or --method auto"
        )
    if not problem.strong_convexity:
        raise ValueError(f"{row.name} needs a strongly convex loss: set --l2 above 0, or use --method auto")
    unused = {
        "--oracle": config.oracle not in (None, "gradient"),
        "--epsilon": config.l2 and config.epsilon,
        "--batch-policy": config.batch_policy != "constant",
    }
    if flags := [flag for flag, given in unused.items() if given]:
        raise ValueError(f"{row.name} calls the conjugate, and sizes its own batches: leave out {flags[0]}")
    if config.batch_size and row.name in NEED_EXACT:
        raise ValueError(f"{row.name} needs an exact conjugate: leave out --batch-size, or use SSTMsc")


def _closed_form(problem: SmoothLinear) -> RidgeConjugate | None:
    shards = problem.shards
    factored = shards.net.nodes * min(int(shards.sizes.max()), problem.features)
    if not isinstance(problem, Ridge) or (shards.rows + factored) * problem.features > CLOSED_FORM_ENTRIES:
        return None
    stored, sizes = problem.designs.features, shards.local_sizes.tolist()
    features = torch.as_tensor(stored.toarray()) if isinstance(stored, sparse.csr_array) else stored
    return RidgeConjugate(
        [problem.x],
        problem.net,
        features.split(sizes),
        problem.targets[:, 0].split(sizes),
        strong_convexity=problem.strong_convexity,
        row_weight=shards.row_weight,
    )

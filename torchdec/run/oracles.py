"""How a method gets at a problem. An oracle feeds the method for one step, and counts what that cost."""

import math
from typing import Any

import torch
from scipy import sparse
from torch import Tensor

from torchdec.data.poisson import PoissonBatches, noised
from torchdec.data.shards import Batch
from torchdec.optim.federated.chosen import sparse_rows
from torchdec.optim.row import Row
from torchdec.oracles.conjugate import Conjugate, RidgeConjugate, SampledConjugate
from torchdec.oracles.zeroth import Coordinates, Estimator, OnePoint, TwoPoint
from torchdec.problems.base import Problem
from torchdec.problems.smooth import Ridge, SmoothLinear
from torchdec.run.batches import Batches
from torchdec.run.config import Config
from torchdec.trust.accountant import Budget

RADIUS = 1e-3  # of differences of values, times the problem's distance
NOISY_RADIUS = 0.1  # where the values come from different rows
FRESH_ROWS = 2**48  # a step that no run reaches: from here on, each draw serves a single value
CLOSED_FORM_ENTRIES = 50_000_000  # of the dense rows and their factors; above, the inner solve is cheaper


def build_oracle(config: Config, problem: Problem, row: Row, batches: Batches, notes: list[str]) -> "Oracle":
    if config.oracle == "gradient" and row.oracle == "values":
        raise ValueError(f"{row.name} works from loss values: leave out --oracle")
    if config.oracle not in (None, "gradient") or row.oracle == "values":
        if row.oracle in ("conjugate", "closure") or row.saddle or row.clients:
            raise ValueError(f"{row.name} cannot work from loss values: leave out --oracle")
        return Values(problem, row, batches, config, notes)
    if config.radius or config.directions:
        raise ValueError("--radius and --directions belong to an --oracle: add --oracle two-point")
    if config.privacy == "records":
        return Records(problem, row, batches, config)
    if row.oracle == "conjugate":
        return Responses(problem, row, batches, notes)
    if row.line_search:
        return Losses(problem, row, batches)
    return (Closure if row.oracle == "closure" else Clients if row.clients else Oracle)(problem, row, batches)


class Oracle:
    """Gradients on all rows, or on a batch.

    Attributes:
        steps, oracle_calls, samples, function_values: so far; the last three per node, on average.
        noise: the variance of an estimated gradient, over the square of its length.
        variance: of one response of a sampled conjugate.
        parts: the objects with a state that a checkpoint must hold, by name.
    """

    COUNTERS = ("steps", "oracle_calls", "samples", "function_values")
    estimates = False  # whether it works from loss values
    noise = variance = 0.0

    def __init__(self, problem: Problem, row: Row, batches: Batches) -> None:
        self.problem: Any = problem
        self.row, self.batches = row, batches
        self.steps, self.oracle_calls, self.samples, self.function_values = 0, 0, 0.0, 0
        self.parts: dict[str, Any] = {"driver": self}  # the counters' name in format 1
        self._mean_rows = problem.shards.rows / problem.net.nodes if problem.shards else 0

    def step(self, method: Any) -> None:
        self._query(method)
        if self.row.own_class:  # which may have overridden `step`
            method.step()
        else:
            method.advance()
        self.steps += 1

    def extras(self) -> dict[str, float]:
        """Costs to record beside the counters. Every rank must call this."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.COUNTERS}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.COUNTERS})

    def _query(self, method: Any) -> None:
        """Set `.grad` at the parameters."""
        self.problem.backward(self._next_batch())

    def _next_batch(self) -> Batch | None:
        """Count one call, and return its rows, or None for all."""
        call, policy, shards = self.oracle_calls, self.batches.policy, self.problem.shards
        self.oracle_calls += 1
        self.samples += self._mean_rows if policy is None else shards.mean_batch(policy(call))
        return None if policy is None else shards.sample(call, policy(call))


class Values(Oracle):
    """Gradients estimated from loss values, for any method that takes a gradient."""

    estimates = True

    def __init__(
        self, problem: Problem, row: Row, batches: Batches, config: Config, notes: list[str]
    ) -> None:
        super().__init__(problem, row, batches)
        kind, given = config.oracle or "two-point", (problem.parameters(), problem.net)
        noisy = kind == "one-point" and (batches.size or not problem.convex)
        radius = config.radius or (NOISY_RADIUS if noisy else RADIUS) * problem.constant("distance", 1.0)
        if kind != "coordinates":
            random = OnePoint if kind == "one-point" else TwoPoint
            self.estimator: Estimator = random(*given, radius=radius, directions=config.directions or 1)
        elif config.directions:
            raise ValueError("--oracle coordinates takes every axis in turn: leave out --directions")
        else:
            self.estimator = Coordinates(*given, radius=radius)
        self.noise, self.parts["estimator"] = self.estimator.relative_variance, self.estimator
        notes.append(f"gradients are {kind} estimates from loss values, at radius {radius:.2g}")

    def _query(self, method: Any) -> None:
        batch, estimator, problem = self._next_batch(), self.estimator, self.problem
        drawn = estimator.function_values

        def losses() -> Tensor:
            nonlocal drawn
            if batch is None or not isinstance(estimator, OnePoint):
                return problem.losses(batch)
            drawn += 1
            return problem.losses(problem.shards.sample(FRESH_ROWS + drawn, batch.rows.shape[1]))

        estimator.backward(losses)
        self.function_values = estimator.function_values


class ActiveNodes(Oracle):
    """For the nodes that take a step: the sampled clients, or all if the method samples none."""

    def _active(self, method: Any) -> Tensor:
        """The local nodes that take this step, numbered from 0."""
        local = self.problem.net.local_nodes
        return method.active_nodes - local.start if self.row.clients else torch.arange(len(local))

    def _hand_over(self, method: Any, grad: Tensor, nodes: Tensor, rows: float) -> None:
        """Set the gradients of those `nodes`, and count them as a mean over the draws of clients."""
        x = self.problem.x
        x.grad = grad if len(nodes) == len(x) else sparse_rows(grad, nodes, x)
        share = method.clients / self.problem.net.nodes if self.row.clients else 1
        self.oracle_calls = math.ceil(round((self.steps + 1) * share, 6))
        self.samples += share * rows


class Clients(ActiveNodes):
    """Gradients for the sampled clients alone. A step is one local step.

    The problems scale each node's loss by its share of the rows. A wrapper of a torch optimizer weighs at
    the server instead, so its clients get their plain mean losses back.
    """

    def _query(self, method: Any) -> None:
        problem, shards, x = self.problem, self.problem.shards, self.problem.x.detach()
        nodes, policy = self._active(method), self.batches.policy
        size = min(policy(self.steps), shards.rows) if policy else shards.rows
        batch, everyone = shards.sample(self.steps, size), len(nodes) == len(x)
        if everyone:
            grad = problem.gradient(x, batch)
        else:
            x = x[nodes]
            grad = problem.gradient(x, batch[nodes] if batch else shards.whole(nodes)) if len(nodes) else x
        if self.row.oracle == "optimizer" and shards.sizes.min() < shards.sizes.max():
            grad = torch.lerp(problem.l2 * x, grad, 1 / shards.shares[nodes, None].to(x))
        self._hand_over(method, grad, nodes, shards.mean_batch(size))


class Records(ActiveNodes):
    """DP-SGD's gradients, for all nodes or for the sampled clients, weighted as by `Oracle` and `Clients`."""

    def __init__(self, problem: Any, row: Row, batches: Batches, config: Config) -> None:
        super().__init__(problem, row, batches)
        shards, target = problem.shards, config.privacy_epsilon
        size = batches.size or problem.batch_size or shards.rows
        self._sampler = self.parts["privacy"] = PoissonBatches(problem.net, shards.sizes, size)
        self.epsilon, self.mean_batch = self._sampler.epsilon, shards.mean_batch(size)
        delta, steps = (config.privacy_delta, config.steps) if target else (None, None)
        rate = float(self._sampler.rates.max())
        self.budget = Budget.checked(config.clip, config.noise, target, delta, ("steps", steps), rate)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"noise": self.budget.noise}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["noise"] != self.budget.noise:
            raise ValueError(
                "the noise was planned for another length, so the run would miss --privacy-epsilon: keep "
                "--steps and --rounds as they were"
            )
        super().load_state_dict(state)

    def _query(self, method: Any) -> None:
        problem, shards, x = self.problem, self.problem.shards, self.problem.x.detach()
        nodes = self._active(method)
        sample, grad = self._sampler.draw(nodes.numpy()), x[nodes]
        sample.spend(self.budget)
        if len(nodes):
            rows = shards.starts[nodes, None] + torch.from_numpy(sample.slots)
            sums = problem.clipped_sums(
                grad, Batch(rows, torch.from_numpy(sample.joined).double()), self.budget.clip
            )
            sizes = sample.expected if self.row.clients else sample.expected / shards.shares[nodes]
            grad = noised(sums, self.budget, sizes).add_(grad, alpha=problem.l2)
        self._hand_over(method, grad, nodes, self.mean_batch)


class Closure(Oracle):
    """For a method that chooses its own points and rows. A server's work on its own rows is not counted."""

    def step(self, method: Any) -> None:
        calls = self.oracle_calls
        method.step(lambda *rows: self._on_server() if method.on_server else self._call(*rows))
        if self.oracle_calls == calls:  # it has read one row of the problem by itself
            self.oracle_calls, self.samples = calls + 1, self.samples + 1
        self.steps += 1

    def _call(self, indices: Tensor | None = None, weights: Tensor | None = None) -> None:
        batch = None if indices is None else self.problem.shards.select(indices.cpu())
        if batch is not None and weights is not None:
            batch = Batch(batch.rows, batch.weights * weights.cpu())
        self.problem.backward(batch)
        self.oracle_calls += 1
        self.samples += self._mean_rows if indices is None else indices.shape[1]

    def _on_server(self) -> None:
        x, first = self.problem.x, self.problem.shards.whole(torch.zeros(1, dtype=torch.int64))
        x.grad = self.problem.gradient(x.detach()[:1], first).expand_as(x)


class Losses(Oracle):
    """For a line search, which needs the losses beside the gradients."""

    def step(self, method: Any) -> None:
        method.step(self._call)
        self.steps += 1

    def _call(self) -> Tensor:
        self._next_batch()
        return self.problem.losses_and_backward()


class Responses(Oracle):
    """The conjugate, for a dual method: the parameters hold multipliers, and a call is one response."""

    def __init__(self, problem: Any, row: Row, batches: Batches, notes: list[str]) -> None:
        super().__init__(problem, row, batches)
        self.ridge, self.inner = _closed_form(problem), None
        if self.ridge is None and batches.size:
            raise ValueError(
                "only the closed form of --model ridge, on data of moderate size, can be sampled without "
                "bias: leave out --batch-size, or use --method auto"
            )
        if self.ridge is None:
            bounds, mu = problem.local_smoothness, problem.strong_convexity
            self.inner = Conjugate([problem.x], problem.net, smoothness=bounds, strong_convexity=mu)
            self.parts["conjugate"] = self.inner
        elif batches.size:
            self.parts["conjugate"] = self.sampler = SampledConjugate([problem.x], problem.net)
            self.variance = self.ridge.variance / batches.size if "variance" in row.keywords() else 0.0
        solve = "an inner solve, whose gradients are counted apart" if self.inner else "a closed form"
        notes.append(f"each oracle call is {solve}")

    def extras(self) -> dict[str, float]:
        if self.inner is None:
            return {}
        net = self.problem.net
        gradients = int(net.transport.reduce(self.inner.gradients.sum(), "sum")) / net.nodes
        self.samples = gradients * self._mean_rows
        return {"inner_gradients": round(gradients)}

    def _query(self, method: Any) -> None:
        self.oracle_calls += 1
        draws = self.batches.size and self.batches.size * method.batch_size
        if self.ridge is None:
            self.parts["conjugate"].backward(self.problem.backward)
        elif draws and draws < self.problem.shards.sizes.max():
            self.sampler.backward(self.ridge.draw, draws)
            self.samples += draws
        else:
            self.ridge.backward()
            self.samples += self._mean_rows


def _closed_form(problem: SmoothLinear) -> RidgeConjugate | None:
    shards = problem.shards
    factored = shards.net.nodes * min(int(shards.sizes.max()), problem.features)
    if not isinstance(problem, Ridge) or (shards.rows + factored) * problem.features > CLOSED_FORM_ENTRIES:
        return None
    stored, sizes = problem.designs.features, shards.local_sizes.tolist()
    features = torch.as_tensor(stored.toarray()) if isinstance(stored, sparse.csr_array) else stored
    rows = features.split(sizes), problem.targets[:, 0].split(sizes)
    mu, weight = problem.strong_convexity, shards.row_weight
    return RidgeConjugate([problem.x], problem.net, *rows, strong_convexity=mu, row_weight=weight)

"""The driver of FedAvg, Scaffold and Choco. A step is one local step."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdec.data.shards import Batch
from torchdec.optim.federated.chosen import sparse_rows
from torchdec.oracles.batches import ConstantBatch
from torchdec.run.drivers.gradient import GradientDriver
from torchdec.run.drivers.sampling import batch_policy
from torchdec.run.drivers.wrapped import NEURAL_SGD_LR, WrappedDriver


class FederatedDriver(WrappedDriver, GradientDriver):
    """Computes gradients for the sampled clients alone.

    The problems scale each node's loss by its share of the rows. FedAvg weighs at the server instead, so
    that its clients get their plain mean losses back.
    """

    problem: Any  # linear or neural

    def build(self) -> Any:
        config, name = self.config, self.row.name
        if not self.problem.smooth or self.problem.saddle:
            raise ValueError(
                f"{name} minimizes a smooth loss, which {config.model} does not have: use --method auto"
            )
        if self.row.graphs == "server" and config.oracle not in (None, "gradient"):
            raise ValueError(f"{name} takes exact or sampled gradients: leave out --oracle")
        if not self._weighs_at_server:
            return GradientDriver.build(self)
        if config.epsilon:
            raise ValueError(f"{name} has no rule for --epsilon: use --tol or --rounds")
        return super().build()

    def arguments(self, **known: Any) -> dict[str, Any]:
        if "rows" in self.config.options:
            raise ValueError("the shards' sizes come from the data: leave out the option 'rows'")
        if not self.problem.convex:  # its smoothness is only a guide: take Gossip's and FedAvg's default
            known["lr"] = self.config.lr or NEURAL_SGD_LR
        return super().arguments(rows=self.problem.shards.sizes, **known)

    def query(self) -> None:
        if self.row.graphs != "server":
            return super().query()
        problem, shards, x = self.problem, self.problem.shards, self.problem.x.detach()
        rows = self.optimizer.active_nodes - self.net.local_nodes.start
        size = min(self.batch_size(self.steps), shards.rows) if self.batch_size else shards.rows
        batch, everyone = shards.sample(self.steps, size), len(rows) == len(x)
        if everyone:
            grad = problem.gradient(x, batch)
        else:
            x = x[rows]
            grad = problem.gradient(x, batch[rows] if batch else self._whole(rows)) if len(rows) else x
        if self._weighs_at_server and shards.sizes.min() < shards.sizes.max():
            grad = torch.lerp(self._l2 * x, grad, 1 / self._shares[rows, None].to(x))
        problem.x.grad = grad if everyone else sparse_rows(grad, rows, problem.x)
        # Per node, on average over the draws of clients.
        share = self.optimizer.clients / self.net.nodes
        self.oracle_calls = math.ceil(round((self.steps + 1) * share, 6))
        self.samples += share * float(shards.sizes.clip(max=size).mean())

    def _convex_lr(self) -> float:
        """1/L, for the clients' plain mean losses."""
        problem, policy = self.problem, batch_policy(self)
        curvatures = (problem.local_smoothness - self._l2).cpu() / self._shares
        if policy:
            sizes = problem.shards.local_sizes
            rough = (problem.sample_smoothness - self._l2) / self._shares.repeat_interleave(sizes)
            curvatures += torch.segment_reduce(rough, "max", lengths=sizes) * (sizes > policy(0)) / policy(0)
        return 1 / float(f"{float(self.net.maximum(curvatures)) + self._l2:.12g}")

    def _decays(self) -> bool:
        config = self.config
        plain = (config.optimizer or "sgd").lower() == "sgd" and "lr" not in config.options
        return isinstance(self.batch_size, ConstantBatch) and plain and config.lr is None

    def _whole(self, rows: Tensor) -> Batch:
        """All rows of some local nodes."""
        shards = self.problem.shards
        sizes = shards.local_sizes[rows, None]
        slots = torch.arange(int(sizes.max()))
        return Batch(shards.starts[rows, None] + slots % sizes, (slots < sizes).double() * shards.row_weight)

    @property
    def _weighs_at_server(self) -> bool:
        return self.row.oracle == "optimizer"

    @property
    def _l2(self) -> float:
        return self.problem.strong_convexity if self.problem.convex else self.problem.l2

    @cached_property
    def _shares(self) -> Tensor:
        """m n_i / N for each local node."""
        return self.problem.shards.local_sizes.double() * self.problem.shards.row_weight

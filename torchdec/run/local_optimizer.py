"""The torch optimizer of `--optimizer`, for a method that wraps one, and its default step."""

from typing import Any, cast

import torch

from torchdec.common.checks import count, one_of, rounded
from torchdec.optim.local import ELEMENTWISE
from torchdec.optim.row import NEURAL_SGD_LR, Row
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.problems.base import Problem
from torchdec.run.batches import Batches
from torchdec.run.config import Config

OPTIMIZERS: dict[str, Any] = {kind.__name__.lower(): kind for kind in ELEMENTWISE} | {
    "momentum": torch.optim.SGD
}
MOMENTUM = 0.9


def optimizer_name(config: Config) -> str:
    return one_of("optimizer", (config.optimizer or "sgd").lower(), OPTIMIZERS)


def local_optimizer(config: Config, problem: Problem, row: Row, batches: Batches, notes: list[str]) -> Any:
    """An adaptive optimizer, whose step does not scale with the loss, keeps torch's default step."""
    name, lr = optimizer_name(config), config.lr
    settings: dict[str, Any] = {"momentum": MOMENTUM} if name == "momentum" else {}
    if lr is None and name in ("sgd", "momentum", "asgd"):
        lr = _client_lr(problem, batches) if row.clients and problem.convex else _gossip_lr(config, problem)
        lr *= 1 - settings.get("momentum", 0)
    optimizer = OPTIMIZERS[name](problem.groups(), **settings, **({"lr": lr} if lr else {}))
    notes += ["AdamW adds its weight decay of 0.01 to --l2"] * (name == "adamw")
    notes.append(f"local steps by {name} with lr {optimizer.defaults['lr']:.3g}")
    return optimizer


def _gossip_lr(config: Config, problem: Any) -> float:
    """1/L or a network's usual step, or less where tracking or a delayed exchange would make it unstable."""
    net, track, overlap = problem.net, config.options.get("track"), config.options.get("overlap")
    period = count("period", cast(int, config.options.get("period", 1)))
    if not problem.convex:  # 0.4 is from experiment
        return min(NEURAL_SGD_LR, 0.4 * tracking_step(net, 1, 0, "half") / period) if track else NEURAL_SGD_LR
    L, mu = problem.smoothness, problem.strong_convexity
    if track:
        return tracking_step(net, L, mu, "plain" if overlap else "half") / period
    if overlap:  # X' = M X - lr G is stable below (1 + M's least eigenvalue) / L
        return (1 + min(0, net.spectrum.mixing_min)) / (2 * L)
    return 1 / L


def _client_lr(problem: Any, batches: Batches) -> float:
    """1/L, for the clients' plain mean losses."""
    shares, sizes = problem.shards.shares, problem.shards.local_sizes
    curvatures = (problem.local_smoothness - problem.l2).cpu() / shares
    if batches.policy:
        rough, size = (
            (problem.sample_smoothness - problem.l2) / shares.repeat_interleave(sizes),
            batches.policy(0),
        )
        curvatures += torch.segment_reduce(rough, "max", lengths=sizes) * (sizes > size) / size
    return 1 / rounded(float(problem.net.maximum(curvatures)) + problem.l2)

"""Building the method: its constructor's keywords, and the torch optimizer inside it if it wraps one."""

import bisect
import inspect
import math
import warnings
from typing import Any, cast

import torch

from torchdec.common.checks import count, one_of, rounded
from torchdec.network.draws import Draws
from torchdec.optim import table
from torchdec.optim.federated.compressors import RandomK, build_compressor
from torchdec.optim.local import ELEMENTWISE
from torchdec.optim.row import NEURAL_SGD_LR, Row
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.problems.base import Problem
from torchdec.run import trust
from torchdec.run.batches import Batches
from torchdec.run.config import Config
from torchdec.run.oracles import Oracle

BUDGETED_STEPS = 10_000  # that a non-smooth method's default budget may take
OPTIMIZERS: dict[str, Any] = {kind.__name__.lower(): kind for kind in ELEMENTWISE} | {
    "momentum": torch.optim.SGD
}
MOMENTUM = 0.9


def build_method(config: Config, problem: Problem, row: Row, oracle: Oracle, notes: list[str]) -> Any:
    """The user's options come first, then what the run knows, then the problem's constants."""
    _check(config, row)
    known = _known(config, problem, row, oracle, notes) | config.options
    given = {name: known[name] if name in known else problem.constant(name) for name in row.keywords()}
    given = {name: value for name, value in given.items() if value is not None}
    if row.budget and "budget" not in given:
        given["budget"] = _default_budget(config, problem, row, given, notes)
    wraps = row.oracle == "optimizer"
    target = _local_optimizer(config, problem, row, oracle, notes) if wraps else problem.groups()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        method = row.load()(target, problem.net, **given)
    notes += [str(warning.message) for warning in caught or []]
    return method


def _check(config: Config, row: Row) -> None:
    if config.optimizer and row.oracle != "optimizer":
        wrapper = table.first(lambda other: other.oracle == "optimizer")
        raise ValueError(f"{row.name} wraps no torch optimizer: leave out --optimizer, or use {wrapper}")
    if config.lr is not None and not row.has_lr:
        raise ValueError(f"{row.name} has no single step size: leave out --lr, or see --option")
    for name in config.options:
        one_of(f"option of {row.name}", name, row.keywords())
    if "rows" in config.options:
        raise ValueError("the shards' sizes come from the data: leave out the option 'rows'")
    if row.nonsmooth and config.rounds and "budget" in config.options:
        raise ValueError("--rounds and --option budget set the same thing: keep one")


def _known(config: Config, problem: Problem, row: Row, oracle: Oracle, notes: list[str]) -> dict[str, Any]:
    known: dict[str, Any] = {
        "lr": config.lr or (None if problem.convex else row.nonconvex_lr),
        "budget": config.rounds if row.budget else None,
        "problem": problem,
        "rows": problem.shards.sizes if problem.shards else None,
        **oracle.batches.keywords,
        **trust.keywords(config, row),
    }
    if "smoothness" in config.options:  # which must then stand for the mean as well
        known["mean_smoothness"] = None
    if config.rules == 1:
        known |= dict.fromkeys(row.since_rules_2)
    if row.oracle == "conjugate":
        known["variance"] = oracle.variance
    if row.nonsmooth:
        known |= _subgradient_constants(config, problem, oracle, notes)
    for name, value in (row.load().tuned(problem) if row.oracle != "optimizer" else {}).items():
        if name not in config.options:
            known[name] = value
            notes.append(f"takes {name}={value} for this problem and graph, not the constructor's default")
    return known


def _subgradient_constants(
    config: Config, problem: Problem, oracle: Oracle, notes: list[str]
) -> dict[str, Any]:
    """M and R, and the variance that batches and estimates add."""
    known = {name: problem.constant(name) for name in ("lipschitz", "distance")}
    if None in known.values():
        known = _constants_at_the_start(problem)
    known |= {name: config.options[name] for name in known if name in config.options}
    if any(isinstance(value, str) for value in known.values()):
        raise ValueError("--option lipschitz and --option distance must be numbers")
    square = moment = known["lipschitz"] ** 2
    if size := oracle.batches.size:
        moment += max(0, problem.constant("sample_lipschitz", 0) ** 2 - square) / size
    notes.append(
        f"steps suit subgradients up to {known['lipschitz']:.3g} and a solution about "
        f"{known['distance']:.3g} away; --option lipschitz= and distance= change that"
    )
    return {**known, "variance": moment * (1 + oracle.noise) - square}


def _constants_at_the_start(problem: Problem) -> dict[str, Any]:
    """For a smooth loss: the longest gradient, and twice the way to zero loss along the mean one."""
    problem.backward()
    gradients = torch.cat([p.grad.flatten(1) for p in problem.parameters() if p.grad is not None], dim=1)
    slope, loss = float(problem.net.average(gradients).norm()), problem.measure().loss
    longest = float(problem.net.maximum(gradients.norm(dim=1)))
    return {"lipschitz": longest or 1.0, "distance": 2 * loss / slope if slope else 1.0}


def _default_budget(
    config: Config, problem: Problem, row: Row, given: dict[str, Any], notes: list[str]
) -> int | None:
    """The row's, or for a non-smooth method the largest that the steps can finish."""
    if not row.nonsmooth:
        if row.default_budget:
            notes.append(f"planned for {row.default_budget:,} rounds: set --rounds to change that")
        return row.default_budget

    def cost(budget: int) -> int:
        return row.load()(problem.groups(), problem.net, **given, budget=budget).planned_steps

    steps, too_dear = config.steps or BUDGETED_STEPS, 2
    while cost(too_dear) <= steps:
        too_dear *= 2
    return max(1, bisect.bisect_right(range(1, too_dear), steps, key=cost))


def optimizer_name(config: Config) -> str:
    return one_of("optimizer", (config.optimizer or "sgd").lower(), OPTIMIZERS)


def _local_optimizer(config: Config, problem: Problem, row: Row, oracle: Oracle, notes: list[str]) -> Any:
    """Of `--optimizer`. An adaptive one, whose step does not scale with the loss, keeps torch's default."""
    name, lr = optimizer_name(config), config.lr
    settings: dict[str, Any] = {"momentum": MOMENTUM} if name == "momentum" else {}
    if lr is None and name in ("sgd", "momentum", "asgd"):
        if config.privacy:
            limit = _gossip_lr(config, problem) if config.options.get("track") else math.inf
            lr = min(limit, trust.blind_lr(config, problem, oracle))
        elif row.clients and problem.convex:
            lr = _client_lr(problem, oracle.batches)
        else:
            lr = _gossip_lr(config, problem)
        lr *= (1 - settings.get("momentum", 0)) * (1 - _outer_momentum(config))
        lr *= _held_back_share(config, problem, row)
    optimizer = OPTIMIZERS[name](problem.groups(), **settings, **({"lr": lr} if lr else {}))
    notes += ["AdamW adds its weight decay of 0.01 to --l2"] * (name == "adamw")
    notes.append(f"local steps by {name} with lr {optimizer.defaults['lr']:.3g}")
    return optimizer


def _outer_momentum(config: Config) -> float:
    share = config.options.get("outer_momentum", 0)
    return share if isinstance(share, float) and 0 < share < 1 else 0.0  # the method refuses others


def _gossip_lr(config: Config, problem: Any) -> float:
    """1/L or a network's usual step, or less where tracking or a delayed exchange would make it unstable."""
    net, options = problem.net, config.options
    track, overlap = options.get("track"), options.get("overlap") or options.get("stream")
    period = options["period"] if type(options.get("period")) is int else 1  # the method refuses others
    period = count("period", cast(int, period))
    if not problem.convex or config.privacy:  # 0.4 is from experiment
        return min(NEURAL_SGD_LR, 0.4 * tracking_step(net, 1, 0, "half") / period) if track else NEURAL_SGD_LR
    L, mu = problem.smoothness, problem.strong_convexity
    if track:
        return tracking_step(net, L, mu, "plain" if overlap else "half") / period
    if overlap:  # X' = M X - lr G is stable below (1 + M's least eigenvalue) / L
        return (1 + min(0, net.spectrum.mixing_min)) / (2 * L)
    return 1 / L


def _held_back_share(config: Config, problem: Problem, row: Row) -> float:
    """Random-k holds a client's changes back for rounds, and their sum must not overshoot."""
    if not (problem.convex and (name := config.options.get("compressor"))):
        return 1.0
    width = sum(p[0].numel() for p in problem.parameters())
    compressor = build_compressor(cast(str, name), width, Draws(problem.net, "compressor", None))
    if not isinstance(compressor, RandomK) or compressor.steady > 0.5:  # even a whole correction is safe
        return 1.0
    steps = config.options.get("local_steps", inspect.signature(row.load()).parameters["local_steps"].default)
    return compressor.steady / count("local_steps", cast(int, steps))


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

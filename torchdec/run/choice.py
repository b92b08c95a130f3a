"""The ranking behind `--method auto`: the one place in `run` that names methods."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchdec.network.consensus import chebyshev_rounds
from torchdec.network.network import Network
from torchdec.network.tree import Tree
from torchdec.optim import table
from torchdec.optim.changing.acc_gt import block_step
from torchdec.optim.changing.apd import slowdown
from torchdec.optim.changing.blocks import standard_block
from torchdec.optim.changing.push_diging import push_step
from torchdec.optim.row import Row, kind_of
from torchdec.optim.smooth.gradient_tracking import tracking_step
from torchdec.problems.base import Problem
from torchdec.run import trust
from torchdec.run.batches import for_accuracy, stays_partial
from torchdec.run.config import Config

# Names of methods from the best down, each with a reason that reads on from "because".
Ranking = Iterator[tuple[str, str]]
TRACKED = "it runs a torch optimizer, here on tracked gradients since the nodes' data differ"
FEWEST_SUMS = 4  # that --rounds must allow, for exact sums to do better than gossip


class Choice(NamedTuple):
    row: Row
    reason: str  # empty for a method that the user has named
    options: dict[str, Any]  # that it needs beside the user's


def choose(config: Config, problem: Problem, asked: Row | Choice | None) -> Choice:
    """The row that was asked for, or an earlier choice that is still sound, or else the best one."""
    if isinstance(asked, Choice) and not _objection(config, problem, asked.row):
        return asked
    if not isinstance(asked, Row):
        row, reason = _automatic(config, problem)
        return Choice(row, reason, {"track": True} if reason == TRACKED else {})
    if objection := _objection(config, problem, asked):
        raise ValueError(f"{asked.name} {objection}: use {_automatic(config, problem)[0].name}")
    return Choice(asked, "", {})


def _objection(config: Config, problem: Problem, row: Row) -> str | None:
    return row.objection(problem, config.model) or trust.objection(config, row)


def _automatic(config: Config, problem: Problem) -> tuple[Row, str]:
    """The best sound method that has the user's --lr and options. If none has, the plan refuses the best."""
    best = None
    for name, reason in _ranking(config, problem):
        if _objection(config, problem, row := table.find(name)):
            continue
        best = best or (row, reason)
        if (row.has_lr or not config.lr) and config.options.keys() <= set(row.keywords()):
            setting = "a step size for --lr to set" if config.lr else "the options given"
            return best if row is best[0] else (row, f"it is the best here of the methods with {setting}")
    if best is None and trust.is_guarded(config):
        raise ValueError(trust.NO_METHOD)
    if best is None:
        term = " with an l1 term" if problem.prox and not problem.saddle else ""
        term += " with --batch-policy accuracy" * for_accuracy(config)
        raise ValueError(
            f"no method suits {config.model}{term} on a graph that is {kind_of(problem.net.schedule)}: "
            "use an undirected graph, such as ring"
        )
    return best


def _ranking(config: Config, problem: Problem) -> Ranking:
    if trust.is_guarded(config):
        yield "FedAvg", "it is the method with a server for privacy and for liars"
        yield "Gossip", "it is the method on a graph for privacy and for liars"
    elif problem.saddle:
        yield "MirrorProx", "it solves a saddle-point problem with single rounds on a fixed graph"
        yield "ExtraGradient", "it solves a saddle-point problem on a changing graph"
    elif not problem.smooth:
        yield "CommunicationSliding", "it needs the fewest rounds on a non-smooth loss"
        yield "Subgradient", "it takes a non-smooth loss on this graph, as the sliding methods do not"
    elif not problem.convex or config.optimizer:
        yield "FedAvg", "local steps of a torch optimizer save rounds with a server"
        # Plain gossip is badly biased on unlike data, but tracking can be unstable on any other graph.
        schedule = problem.net.schedule
        fixed = schedule.period == 1 and schedule.symmetric and schedule.nodes > 1
        if fixed and config.partition != "iid" and not config.options:
            yield "Gossip", TRACKED
        yield "Gossip", "it runs a torch optimizer at one round a step, and needs no convexity"
        yield "GradientPush", "push-sum corrects for this graph's unbalanced weights, and needs no convexity"
    else:
        yield from _smooth_convex(config, problem)


def _smooth_convex(config: Config, problem: Any) -> Ranking:
    sampled = stays_partial(config, problem)
    if for_accuracy(config):
        if not problem.strong_convexity:
            yield "PenaltySTM", "its batch rule reaches a target accuracy without strong convexity"
        yield "ConsensusAGD", "it has a batch rule for a target accuracy"
        return
    if config.oracle in ("two-point", "one-point"):
        yield "GradientTracking", "it has no momentum to pile up the noise of estimated gradients"
    elif not sampled:
        if _exact_sums_suit(config, problem):
            yield "LBFGS", "it learns the curvature from exact sums, and so needs the fewest rounds"
        yield from _exact_gradients(config, problem)
    elif config.rules > 1 and problem.strong_convexity and config.oracle != "coordinates":
        yield "AccVREXTRA", "it removes the noise of batches, by a pass over all rows now and then"
    if sampled or config.oracle in ("two-point", "one-point"):
        noisy = "it corrects for unlike data, and has no momentum to pile up the gradients' noise"
        yield from ((name, noisy) for name in ("NIDS", "GradientTracking", "PushDIGing"))
    yield "ConsensusAGD", "it handles an l1 term on a changing graph"


def _exact_sums_suit(config: Config, problem: Problem) -> bool:
    """Not where a setting asks for what only the other methods do, or for the release's numbers."""
    plain = config.batch_policy == "constant" and config.oracle != "coordinates" and not config.epsilon
    if not plain or config.rules == 1 or problem.net.schedule.period != 1:
        return False
    return not config.rounds or config.rounds >= FEWEST_SUMS * Tree(problem.net).rounds


def _exact_gradients(config: Config, problem: Any) -> Ranking:
    net, L, mu = problem.net, problem.smoothness, problem.strong_convexity
    if not net.schedule.symmetric:
        if net.schedule.period == 1 and _apd_pays(net, L, mu):
            yield "APD", "it is the accelerated method for a fixed directed graph"
        if net.schedule.balanced and config.rules > 1 and _consensus_agd_pays(problem):
            yield "ConsensusAGD", "it is accelerated, and a few rounds of this graph come close to an average"
        yield "PushDIGing", "it is exact on a directed graph, and no accelerated method is faster here"
    elif net.schedule.period != 1:
        if _acc_gt_pays(net, L, mu, problem.likely_convexity if config.rules > 1 else mu):
            yield "AccGT", "its acceleration saves rounds on this changing graph"
        yield "GradientTracking", "it needs the fewest rounds on a changing graph at this condition number"
    elif problem.prox:
        if (mu and _dapg_pays(net, L, mu)) or (not mu and config.epsilon):
            yield "DAPG", "it is accelerated, and its proximal step finds the exact zeros of an l1 term"
        yield "NIDS", "its proximal step finds the exact zeros of an l1 term, at one round a step"
    else:
        if net.schedule.server:
            yield "CentralizedSTM", "a server averages exactly, so each round is a step of Nesterov's method"
        if mu or config.epsilon:
            yield "APAPC", "it needs the fewest rounds of gossip on a smooth, strongly convex problem"
            yield "Mudag", "it is accelerated"
        yield "PenaltySTM", "it is accelerated without strong convexity"
        yield "NIDS", "it needs no strong convexity"


# The rest compare the rounds in which two methods cut the error by a factor of e.


def _apd_pays(net: Network, L: float, mu: float) -> bool:
    if not mu:
        return True
    return math.sqrt(slowdown(net.spectrum, L, mu, symmetric=False) * L / mu) < 1 / (
        mu * push_step(net, L, mu)
    )


def _acc_gt_pays(net: Network, L: float, mu: float, likely: float) -> bool:
    """Plain steps gain from all the curvature that is `likely` there, and momentum only from the known μ."""
    if not likely:
        return True
    block = standard_block(net.spectrum.gap, net.spectrum.window)
    known = mu or likely / 1000  # without μ it converges sublinearly, which takes about that long
    accelerated = block * math.sqrt(L / known / block_step(net.spectrum, mu / L, block))
    return accelerated < 2 / (likely * tracking_step(net, L, mu, "atc"))


def _consensus_agd_pays(problem: Any) -> bool:
    net, mu, likely = problem.net, problem.strong_convexity, problem.likely_convexity
    if not likely:
        return True
    rounds, leaves = net.spectrum.burst
    rounds *= math.ceil(math.log(1e-5) / math.log(max(leaves, 1e-16)))  # of a step halfway through a run
    accelerated = rounds * math.sqrt(problem.mean_smoothness / (mu or likely / 100))
    return accelerated < 1 / (likely * push_step(net, problem.smoothness, mu))


def _dapg_pays(net: Network, L: float, mu: float) -> bool:
    chi = net.spectrum.chi
    return 3 * chebyshev_rounds(chi, 0.55) * math.sqrt(L / mu) < max(L / mu / 1.9, chi)

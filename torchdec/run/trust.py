"""What `--privacy`, `--tolerate` and `--liars` mean for a run, and what the summary says of them."""

import inspect
import math
from typing import Any

import numpy as np

from torchdec.optim.row import NEURAL_SGD_LR, Row
from torchdec.problems.base import Problem
from torchdec.run.config import Config
from torchdec.trust import accountant
from torchdec.trust.finite import naming

PRIVATE_STEPS = 1000  # unless the user gives --steps or --rounds
_PRIVACY = ("clip", "noise", "privacy_epsilon", "privacy_delta")
_LYING = ("tolerate", "aggregate", "liars", "attack")
_NOT_OPTIONS = {name: name for name in (*_LYING, "clip", "noise", "rounds")}
_NOT_OPTIONS |= {"epsilon": "privacy_epsilon", "delta": "privacy_delta"}

NOT_COVERED = ("preprocessing statistics", "row counts", "logged losses and scores", "buffers", "checkpoints")
_BY_TARGET = ("label", "dirichlet")  # partitions in which one row's target moves other rows to other nodes
NO_METHOD = (
    "no method suits these settings. Privacy and liars need a smooth loss, no --l1, and balanced weights; "
    "--privacy clients and --aggregate also need --graph server"
)


def is_guarded(config: Config) -> bool:
    return bool(config.privacy or _given(config, _LYING))


def with_graph(config: Config, row: Row | None) -> Config:
    """The default ring has no server, and too few neighbours to outvote a liar."""
    served = config.privacy == "clients" or _given(config, _LYING)
    if row is None and served and "graph" not in config.model_fields_set:
        return config.model_copy(update={"graph": "server"})
    return config


def default_partition(config: Config) -> str:
    blind = config.privacy == "records" and "partition" not in config.model_fields_set
    return "iid" if blind else Config.model_fields["partition"].default


def objection(config: Config, row: Row) -> str | None:
    """Why the method would void what was asked for, if it would. Reads on from the method's name."""
    if config.privacy and row.oracle != "optimizer":
        return "takes its constants from the data, which would void --privacy"
    if config.privacy == "clients" and "clip" not in row.keywords():
        return "has no server to add the noise of --privacy clients"
    missing = [name for name in _given(config, _LYING) if name not in row.keywords()]
    return f"does not take --{missing[0]}" if missing else None


def check(config: Config) -> None:
    """Refuse settings that contradict each other, before any data is read."""
    if config.privacy is None:
        for name in _given(config, _PRIVACY):
            raise ValueError(
                f"{_flag(name)} must know whom to protect: add --privacy records, or --privacy clients"
            )
        return
    if config.epsilon:
        raise ValueError("--epsilon is an excess loss: for the ε of privacy, give --privacy-epsilon")
    if config.clip is None or (config.noise is None) == (config.privacy_epsilon is None):
        raise ValueError("--privacy needs --clip, and one of --noise and --privacy-epsilon")
    if config.tol not in (0, Config.model_fields["tol"].default):
        raise ValueError("when a run stops would tell of the data, and void --privacy: leave out --tol")
    if config.oracle not in (None, "gradient") or config.batch_policy != "constant":
        raise ValueError(
            "--privacy needs gradients at one batch size, which no data has decided: leave out --oracle and "
            "--batch-policy"
        )
    for name in _given(config, _LYING) if config.privacy == "clients" else ():
        raise ValueError(f"--{name} would void --privacy clients: leave it out, or use --privacy records")
    accountant.library()  # so that a missing one is not found only at the end


def planned(config: Config, problem: Problem, row: Row) -> Config:
    """With a length that does not depend on the data, and a δ."""
    for name in config.options.keys() & _NOT_OPTIONS.keys() & set(row.keywords()):
        if row.oracle == "optimizer":
            raise ValueError(
                f"{name} is a setting of the run, and no option: give {_flag(_NOT_OPTIONS[name])}"
            )
    if not config.privacy:
        return config
    assert problem.shards is not None
    steps = config.steps or (None if config.rounds else PRIVATE_STEPS)
    if config.rounds and (each := _steps_per_round(config, row)):
        steps = min(steps or 10**9, config.rounds * each)
    if steps is None:
        raise ValueError("privacy is spent by the step, and this period is not known yet: give --steps")
    units = problem.net.nodes if config.privacy == "clients" else problem.shards.rows
    delta = config.privacy_delta or min(1e-5, 10.0 ** -math.ceil(math.log10(10 * units)))
    return config.model_copy(update={"steps": steps, "tol": 0.0, "privacy_delta": delta})


def keywords(config: Config, row: Row) -> dict[str, Any]:
    """For the method's constructor. Its server weighs all clients alike, or one could count for more."""
    known = {name: getattr(config, name) for name in _given(config, _LYING)}
    if config.privacy == "clients":
        known |= {"clip": config.clip, "noise": config.noise}
    if config.privacy == "clients" and config.privacy_epsilon:
        rounds = math.ceil((config.steps or 1) / (_steps_per_round(config, row) or 1))
        known |= {"epsilon": config.privacy_epsilon, "delta": config.privacy_delta, "rounds": rounds}
    return known | ({"rows": None} if known.keys() & {"clip", "tolerate"} else {})


def blind_lr(config: Config, problem: Any, oracle: Any) -> float:
    """A step for SGD from the settings and the sizes alone, since the usual ones would tell of the data."""
    assert config.clip and config.steps
    if config.privacy == "clients":  # standardized features give a squared loss at most this curvature
        regresses = problem.linear and not problem.classifies
        return 1 / (max(1 / NEURAL_SGD_LR, problem.features * regresses) + problem.l2)
    # The noise adds up to a random walk, which must stay short beside the weights.
    walk = oracle.budget.noise * math.sqrt(config.steps / problem.net.nodes) / oracle.mean_batch
    return 1 / (config.clip * max(2, walk * (2 if problem.linear else 10)) + problem.l2)


def notes(config: Config, row: Row) -> list[str]:
    """What the summary says of liars and of the defence."""
    lines = []
    if config.tolerate is not None:
        rule, among = (
            (config.aggregate or "nnm", "a round's clients")
            if row.clients
            else ("clipping", "a node's neighbours")
        )
        lines.append(f"defends by {rule} against up to {config.tolerate} liar(s) among {among}")
    if config.liars:
        lines.append(f"the attack {config.attack} comes from {naming('node', config.liars)}")
    return lines


def spent(config: Config, method: Any, oracle: Any, scheme: str | None) -> dict[str, Any]:
    """The summary's field, for a planned config and the `scheme` of the partition. All ranks must call it."""
    if not config.privacy:
        return {}
    holder = oracle if config.privacy == "records" else method._private
    dealing = ["the dealing of rows by their targets"] * (
        config.privacy == "records" and scheme in _BY_TARGET
    )
    privacy = {
        "of": config.privacy,
        "epsilon": holder.epsilon(config.privacy_delta),
        "delta": config.privacy_delta,
        "clip": holder.budget.clip,
        "noise": holder.budget.noise,
        "not_covered": [*NOT_COVERED, *dealing],
    }
    return {"privacy": privacy}


def statement(result: dict[str, Any]) -> list[str]:
    if not (privacy := result.get("privacy")):
        return []
    unit = "record" if privacy["of"] == "records" else "client, if the server is trusted"
    shown = np.ceil(privacy["epsilon"] * 1000) / 1000
    return [
        f"ε = {shown:.12g} and δ = {privacy['delta']:g} for each {unit}, by clip {privacy['clip']:g} and "
        f"noise {privacy['noise']:g}",
        f"ε does not cover {', '.join(privacy['not_covered'])}, or any other run on the same data",
    ]


def _steps_per_round(config: Config, row: Row) -> int | None:
    if config.options.get("stream"):
        return 1
    parameters = inspect.signature(row.load()).parameters
    counts = (
        config.options.get(n, parameters[n].default) for n in ("local_steps", "period") if n in parameters
    )
    return each if isinstance(each := next(counts, None), int) and each > 0 else None


def _given(config: Config, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if getattr(config, name) not in (None, [])]


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"

"""The network and the data that a config describes: what all the methods of a comparison share."""

import os
from dataclasses import dataclass, fields, replace
from datetime import timedelta
from typing import Any

import torch

from torchdec.data.centring import Centring
from torchdec.data.preprocessing import Choices
from torchdec.data.source import Data, Request, Source
from torchdec.data.table import ReadOptions
from torchdec.network.distributed import connect
from torchdec.network.machine import has_float64
from torchdec.network.network import Network
from torchdec.problems.neural import HIDDEN
from torchdec.run import trust
from torchdec.run.config import DEFAULT_NODES, Config
from torchdec.run.models import MODELS, Kind
from torchdec.topology import named

GAME_WORK, CNN_WORK = 100, 1000  # multiply-adds for a node of the matrix game, and for a pixel


@dataclass(frozen=True)
class Given:
    """Python objects, which stand in for the config's keys of the same names."""

    data: Any = None
    target: Any = None
    test: Any = None
    graph: Any = None
    method: Any = None


NOTHING = Given()


@dataclass
class Setting:
    net: Network
    data: Data | None

    def settle(self, config: Config) -> Config:
        """With the model that the target has decided on, and the partition that dealt the rows."""
        if self.data and self.data.scheme:
            config = config.model_copy(update={"partition": self.data.scheme})
        if config.model != "auto":
            return config
        return config.model_copy(update={"model": "logistic" if self.data and self.data.classes else "ridge"})

    def work(self, config: Config) -> float:
        """About how many multiply-adds a step takes in this process."""
        nodes = len(self.net.local_nodes)
        if self.data is None:
            return nodes * GAME_WORK
        features, classes = self.data.shards.features, len(self.data.classes or ())
        width = {"mlp": HIDDEN, "cnn": CNN_WORK}.get(config.model, classes if classes > 2 else 1)
        batch = config.batch_size or _kind(config).problem.batch_size
        share = min(1, nodes * batch / features.shape[0]) if batch else 1
        return width * (share * features.size + nodes * features.shape[1])  # a sparse size is the non-zeros


def prepare(config: Config, given: Given = NOTHING) -> Setting:
    transport, source = connect(None, timedelta(seconds=config.timeout)), None
    transport.agree(config.model_dump(exclude={"data", "data_root", "test", "graph", "out", "timeout"}))
    with transport.together():
        trust.check(config)
        check_device(config.device, float64=_kind(config).family != "neural")
        if _kind(config).family != "synthetic":
            source = Source(_request(config, given))
        elif config.data != "digits" or config.test or config.holdout:
            raise ValueError(
                f"--model {config.model} makes its own data: leave out --data, --test and --holdout"
            )
    if source and source.nodes and config.nodes not in (None, source.nodes):
        raise ValueError(f"the data has {source.nodes} holders, not {config.nodes}: leave out --nodes")
    if source is None:
        return Setting(build_network(config, config.nodes, given.graph), None)
    net = build_network(config, config.nodes or source.nodes, given.graph, source.most_nodes)
    data, kind = source.deal(net), _kind(config)
    if config.rules == 1:
        data.notes.append(
            "rules 1: columns and targets are treated as in release 0.1.0 (--rules 2 ends that)"
        )
    elif kind.predicts and data.classes is None and (config.intercept or kind.family == "neural"):
        data.centring = Centring.apply(
            data.shards, linear=kind.family == "linear", robust=config.model == "lad"
        )
        # A penalty that the user has chosen is about the features as they are.
        if config.model == "lad" and config.l2 in (0, Config.model_fields["l2"].default) and not config.l1:
            data.centring = data.centring.decorrelate(data.shards)
    return Setting(net, data)


def build_network(config: Config, nodes: int | None, graph: Any = None, most: int = DEFAULT_NODES) -> Network:
    if graph is None:
        graphs = [config.graph] if isinstance(config.graph, str) else config.graph
        if nodes is None and all(named.name_of(graph) in named.NAMES for graph in graphs):
            nodes = max(min(DEFAULT_NODES, most), int(os.environ.get("WORLD_SIZE", 1)))
        graph = graphs[0] if len(graphs) == 1 else graphs
    shared = {"weights", "timeout", "seed", "drop", "idle", "directed", "largest_component"}
    return Network(graph, nodes, **config.model_dump(include=shared))


def _kind(config: Config) -> Kind:
    """The two models that "auto" may become take the same data, but for the targets."""
    kind = replace(MODELS["logistic"], classifies="auto") if config.model == "auto" else MODELS[config.model]
    wanted = config.task == "classification"
    if kind.classifies == "auto" and (config.task or config.rules == 1):
        return replace(kind, classifies=wanted or not config.task)
    if config.task and (kind.classifies != wanted or not kind.predicts):
        raise ValueError(f"--model {config.model} does no {config.task}: leave out --task or --model")
    return kind


def _request(config: Config, given: Given) -> Request:
    model = _kind(config)
    if (config.test or config.holdout) and not model.predicts:
        flag = "--test" if config.test else "--holdout"
        raise ValueError(f"--model {config.model} predicts nothing, so it cannot be scored: leave out {flag}")
    if config.test and config.holdout:
        raise ValueError("--test and --holdout both name the rows to score: keep one")
    asked = config.model_dump(include={field.name for field in fields(Choices)})
    return Request(
        config.data if given.data is None else given.data,
        Choices(model.classifies, **asked),
        ReadOptions(config.header, config.encoding, config.delimiter, config.decimal, sheet=config.sheet),
        targets=given.target,
        test=(config.test or None) if given.test is None else given.test,
        root=config.data_root,
        partition=None if config.partition == Config.model_fields["partition"].default else config.partition,
        scheme=trust.default_partition(config),
        alpha=config.alpha,
        nodes=config.nodes,
        constant=config.intercept and model.family == "linear",
        scored=model.predicts,
        holdout=config.holdout,
        stratified=config.privacy
        != "records",  # or one row's target would decide which others are trained on
        hidden=HIDDEN * (config.model == "mlp"),
    )


def check_device(name: str, *, float64: bool = True) -> None:
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError):
        raise ValueError(f"the device {name!r} is not available here: use --device cpu") from None
    if float64 and not has_float64(name):
        raise ValueError(f"the device {name!r} has no float64, in which this is computed: use --device cpu")

"""The network and the data that a config describes: what all the methods of a comparison share."""

import os
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch

from torchdec.data.preprocessing import Choices
from torchdec.data.source import Data, Request, Source
from torchdec.data.table import ReadOptions
from torchdec.network.distributed import connect
from torchdec.network.machine import has_float64
from torchdec.network.network import Network
from torchdec.run.config import DEFAULT_NODES, Config
from torchdec.run.models import MODELS
from torchdec.topology import named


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


def prepare(config: Config, given: Given = NOTHING) -> Setting:
    transport, source = connect(None, timedelta(seconds=config.timeout)), None
    transport.agree(config.model_dump(exclude={"data", "data_root", "test", "graph", "out", "timeout"}))
    with transport.together():
        check_device(config.device, float64=MODELS[config.model].family != "neural")
        if MODELS[config.model].family != "synthetic":
            source = Source(_request(config, given))
        elif config.data != "digits" or config.test:
            raise ValueError(f"--model {config.model} makes its own data: leave out --data and --test")
    if source and source.nodes and config.nodes not in (None, source.nodes):
        raise ValueError(f"the data has {source.nodes} holders, not {config.nodes}: leave out --nodes")
    net = build_network(config, config.nodes or (source.nodes if source else None), given.graph)
    return Setting(net, source.deal(net) if source else None)


def build_network(config: Config, nodes: int | None, graph: Any = None) -> Network:
    if graph is None:
        graphs = [config.graph] if isinstance(config.graph, str) else config.graph
        if nodes is None and all(named.name_of(graph) in named.NAMES for graph in graphs):
            nodes = max(DEFAULT_NODES, int(os.environ.get("WORLD_SIZE", 1)))
        graph = graphs[0] if len(graphs) == 1 else graphs
    shared = {"weights", "timeout", "seed", "drop", "idle", "directed", "largest_component"}
    return Network(graph, nodes, **config.model_dump(include=shared))


def _request(config: Config, given: Given) -> Request:
    model = MODELS[config.model]
    if config.test and not model.predicts:
        raise ValueError(f"--model {config.model} predicts nothing, so it cannot be scored: leave out --test")
    asked = config.model_dump(include={"target", "ignore", "scale", "features", "index_base"})
    return Request(
        config.data if given.data is None else given.data,
        Choices(model.classifies, **asked),
        ReadOptions(config.header, config.encoding, config.delimiter, config.decimal),
        targets=given.target,
        test=(config.test or None) if given.test is None else given.test,
        root=config.data_root,
        partition=None if config.partition == Config.model_fields["partition"].default else config.partition,
        alpha=config.alpha,
        nodes=config.nodes,
        constant=config.intercept and model.family == "linear",
        scored=model.predicts,
    )


def check_device(name: str, *, float64: bool = True) -> None:
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError):
        raise ValueError(f"the device {name!r} is not available here: use --device cpu") from None
    if float64 and not has_float64(name):
        raise ValueError(f"the device {name!r} has no float64, in which this is computed: use --device cpu")

"""The network and the data that a config describes: what all the methods of a comparison share."""

import os
from dataclasses import dataclass
from datetime import timedelta

import torch

from torchdec.network.distributed import connect
from torchdec.network.network import Network
from torchdec.optim import table
from torchdec.run.config import DEFAULT_NODES, Config
from torchdec.run.models import MODELS
from torchdec.run.sources import Data, Source
from torchdec.topology import named


@dataclass
class Setting:
    net: Network
    data: Data | None


def prepare(config: Config) -> Setting:
    transport, model, source = connect(None, timedelta(seconds=config.timeout)), MODELS[config.model], None
    transport.agree(config.model_dump(exclude={"data", "data_root", "test", "graph", "out", "timeout"}))
    with transport.together():
        check_device(config.device)
        if model.kind != "synthetic":
            constant = config.intercept and model.kind == "linear"
            source = Source(config, classify=model.classifies, constant_feature=constant)
        elif config.data != "digits" or config.test:
            raise ValueError(f"--model {config.model} makes its own data: leave out --data and --test")
    if source and source.nodes and config.nodes not in (None, source.nodes):
        raise ValueError(f"the data has {source.nodes} holders, not {config.nodes}: leave out --nodes")
    net = build_network(config, config.nodes or (source.nodes if source else None))
    return Setting(net, source.deal(net) if source else None)


def build_network(config: Config, nodes: int | None) -> Network:
    graphs = [config.graph] if isinstance(config.graph, str) else config.graph
    if nodes is None and all(named.name_of(graph) in named.NAMES for graph in graphs):
        nodes = max(DEFAULT_NODES, int(os.environ.get("WORLD_SIZE", 1)))
    shared = {"weights", "timeout", "seed", "drop", "idle", "directed", "largest_component"}
    return Network(graphs[0] if len(graphs) == 1 else graphs, nodes, **config.model_dump(include=shared))


def with_default_graph(config: Config) -> Config:
    """A method that needs a server gets one, unless the user named a graph."""
    if "graph" in config.model_fields_set or config.method == "auto":
        return config
    needs_server = table.find(config.method).graphs == "server"
    return config.model_copy(update={"graph": "server"}) if needs_server else config


def check_device(name: str) -> None:
    try:
        torch.empty(0, device=name)
    except (RuntimeError, AssertionError):
        raise ValueError(f"the device {name!r} is not available here: use --device cpu") from None

"""From a config's data settings to shards."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchdec.data.shards import Shards
from torchdec.network.network import Network
from torchdec.run.config import Config


@dataclass
class Data:
    shards: Shards
    features: int  # after encoding, without the constant one
    classes: list[Any] | None  # the label of class 0, 1, ...
    image_shape: tuple[int, int, int] | None = None  # channels, height and width of a (flat) row
    notes: list[str] = field(default_factory=list)  # what was done to the data, for the summary

    def on(self, net: Network) -> "Data":
        """The same rows for another network of as many nodes."""
        shards = copy.copy(self.shards)
        shards.net = net
        return replace(self, shards=shards)


class Source:
    """Data that is opened before the network exists, since it may decide the number of nodes."""

    nodes: int | None = None

    def __init__(self, config: Config, *, classify: bool, constant_feature: bool) -> None:
        from sklearn.datasets import load_digits

        self.config, self.classify = config, classify
        pixels, self.targets = load_digits(return_X_y=True)
        self.rows = np.c_[pixels / 16, np.ones(len(pixels))] if constant_feature else pixels / 16

    def deal(self, net: Network) -> Data:
        shards = Shards(
            self.rows, self.targets, net, partition=self.config.partition, alpha=self.config.alpha
        )
        return Data(shards, 64, list(range(10)) if self.classify else None, (1, 8, 8))

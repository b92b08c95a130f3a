"""The running statistics of norm layers, which go through the server with the weights."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.network import buffers


class Statistics:
    """Those of the norm layers in `modules`, as one row for each local node.

    A layer keeps its statistics at home if its own parameters are trained, but not among the `common` ones.
    A layer without parameters goes by the nearest module around it that has some.
    """

    def __init__(self, modules: Iterable[nn.Module], common: Iterable[Tensor]) -> None:
        travelling = set(common)
        self.layers = list(dict.fromkeys(n for module in modules for n in _shared_layers(module, travelling)))

    def tensors(self) -> list[Tensor]:
        """With a node axis."""
        stacked = [(own[2].ndim == 1, own) for own in map(buffers.statistics, self.layers)]
        return [tensor if has_axis else tensor[None] for has_axis, own in stacked for tensor in own]

    def read(self, rows: Tensor) -> Tensor:
        """A row for each of those local nodes, in at least float32."""
        tensors = self.tensors()
        wide, rows = torch.promote_types(tensors[0].dtype, torch.float32), rows.to(tensors[0].device)
        return torch.cat([t.reshape(len(t), -1)[rows].to(wide) for t in tensors], 1)

    def write(self, values: Tensor, rows: Tensor | slice = slice(None)) -> None:
        tensors = self.tensors()
        for tensor, part in zip(tensors, values.split([t[0].numel() for t in tensors]), strict=True):
            tensor[rows] = (
                (part if tensor.is_floating_point() else part.round()).to(tensor).view_as(tensor[0])
            )


def _shared_layers(module: nn.Module, common: set[Tensor], at_home: bool = False) -> Iterator[Any]:
    trained = [p for p in module.parameters() if p.requires_grad]
    at_home = common.isdisjoint(trained) if trained else at_home
    if not at_home and buffers.is_norm(module):
        yield module
    for child in module.children():
        yield from _shared_layers(child, common, at_home)

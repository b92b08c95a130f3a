"""The mean over all nodes of a stacked module's tensors."""

from typing import Any

import torch
from torch import Tensor, nn

from torchdec.network import buffers, marks
from torchdec.network.checksums import same_everywhere
from torchdec.network.network import Network
from torchdec.nn import shared


class Means:
    """Remembers the statistics that the norm layers started from, which a node that seldom computes keeps."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._norms = module, buffers.norm_layers(module)
        self._starts: dict[nn.Module, Any] = {}

    def note_start(self, passes: Tensor) -> None:
        """Read them from a node that has not trained yet, if there is one."""
        if self._norms and not passes.all():
            node = int(passes.argmin())
            self._starts = {n: tuple(t[node].clone() for t in buffers.statistics(n)) for n in self._norms}

    @torch.no_grad()
    def of(self, net: Network, passes: Tensor, *, personal: bool) -> dict[Tensor, Tensor]:
        """For each tensor but those that are frozen and equal on all nodes. Every rank must call this."""
        self.note_start(passes)
        home = set() if personal else marks.personal_tensors(self._module)
        parameters = [p for p in self._module.parameters() if p not in home]
        marks.warn_if_behind(parameters)
        frozen = [p for p in parameters if not p.requires_grad]
        same = dict(zip(frozen, same_everywhere(list(map(shared.plain, frozen)), net), strict=True))
        if getattr(marks.federation_of(parameters), "private", False):  # who took part is a secret
            passes = torch.ones_like(passes)
        passes = torch.tensor([n for own in net.transport.gather_objects(passes.tolist()) for n in own])
        trained = (passes > 0).double()
        means: dict[Tensor, Tensor] = {
            p: buffers.weighted_mean(shared.plain(p), trained if marks.is_personal(p) else None, net)
            for p in parameters
            if not same.get(p)
        }
        weights, starts = marks.weights_of(parameters), self._starts
        return means | buffers.mean_buffers(
            self._module, net, leave=home, passes=passes, starts=starts, weights=weights
        )

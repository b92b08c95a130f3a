"""Differential privacy for whole clients, with a trusted server on rank 0."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.network.server import ClientSampler, Cohort
from torchdec.trust import clipping, entropy
from torchdec.trust.accountant import Budget, Releases, epsilon_of
from torchdec.trust.finite import warn_left_out


class SecretSampler(ClientSampler):
    """Each client joins by a coin of its own. A rank tosses those of its nodes, and knows no others.

    ε counts on new coins for every release. So they last until `discard`, whatever the round's number, and
    neither a copy nor a checkpoint has them.

    Attributes:
        rate: the chance to join.
    """

    _drawn: Cohort | None = None

    def __init__(self, net: Network, clients: float | None, seed: int | None) -> None:
        super().__init__(net, clients, seed)
        self.rate = float(clients) if isinstance(clients, float | np.floating) else self.clients / net.nodes
        net.transport.agree({"the chance that a client joins": self.rate})

    def __call__(self, round: int) -> Cohort:
        if self._drawn is None:
            local = self._net.local_nodes
            joined = np.flatnonzero(entropy.uniform(len(local)) <= self.rate)
            self._drawn = Cohort(self._net, joined + local.start)
        return self._drawn

    def discard(self) -> None:
        self._drawn = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drawn": None}


class PrivateServer:
    """(Σ clip(change) + noise) / (the expected number of clients), and the count of such releases."""

    def __init__(self, net: Network, sampler: SecretSampler, budget: Budget) -> None:
        self.budget, self._net, self._sampler = budget, net, sampler
        self._ranks = Cohort(net, np.cumsum([0, *net.placement.counts[:-1]]))  # a node speaks for each
        self._releases = Counter[tuple[float, float]]()  # by rate and noise, which a resumed run may change
        self.settings = {"clip": budget.clip, "noise": budget.noise, "rounds": budget.limit}

    def check_step(self, *, scaled: bool) -> None:
        """`scaled` says that a GradScaler makes this step."""
        self.budget.allow(self._releases.total(), "rounds")
        if scaled and self._net.nodes > self._net.transport.ranks:
            raise RuntimeError(
                "after one client's overflow a GradScaler skips the step of all in the process, which clip "
                "does not bound: use bfloat16 without a scaler, or one process for each client"
            )

    def mean_change(self, changes: Tensor, cohort: Cohort) -> Tensor:
        net, clip, noise = self._net, self.budget.clip, self.budget.noise
        norms = torch.linalg.vector_norm(changes, dim=1)
        if len(broken := cohort.nodes[~norms.isfinite().cpu().numpy()]):
            warn_left_out("client", broken)
            changes = clipping.finite(changes)
        # Every rank sends one sum, be it of no client, so that the traffic does not tell who took part.
        total = self._ranks.collect(changes.mul_(clipping.factors(norms, clip)[:, None]).sum(0, True)).sum(0)
        if net.transport.rank == 0:
            total.add_(entropy.normal(total), alpha=noise * clip).div_(self._sampler.rate * net.nodes)
        self._releases[self._sampler.rate, noise] += 1
        self._sampler.discard()
        net.charge(1, self._sampler.clients * 2 * total.nbytes)
        return net.transport.broadcast(total)

    def epsilon(self, delta: float) -> float:
        return epsilon_of((Releases(*key, times) for key, times in self._releases.items()), delta)

    def state_dict(self, *, under_way: bool) -> dict[str, Any]:
        """`under_way` says that the clients are within a round."""
        return {"releases": [[*key, times] for key, times in self._releases.items()], "under_way": under_way}

    def check_state(self, state: dict[str, Any] | None, *, under_way: bool) -> None:
        if state is None:
            raise ValueError(
                "this state was saved without privacy, so ε would not cover what it has learnt. If that came "
                "from public data, load the model's weights alone"
            )
        now = self._sampler.rate, self.budget.noise
        if self.budget.limit and any((rate, noise) != now for rate, noise, _ in state["releases"]):
            raise ValueError(
                "this state was saved with another noise or sampling, so the run would miss its target ε: "
                "keep the target, the rounds and the clients as they were, or give the noise itself"
            )
        if state["under_way"] != under_way:
            raise ValueError("this state was saved with other local_steps: build FedAvg as it was")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Going back to an earlier state takes back no release."""
        self._releases |= Counter({(rate, noise): times for rate, noise, times in state["releases"]})

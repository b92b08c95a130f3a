"""Differential privacy for whole clients, with a trusted server on rank 0."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network.network import Network
from torchdec.network.server import ClientSampler, Cohort
from torchdec.trust import clipping, entropy
from torchdec.trust.accountant import Budget, Releases, epsilon_of
from torchdec.trust.finite import listed


class SecretSampler(ClientSampler):
    """Each client joins by a coin of its own. A rank tosses those of its nodes, and knows no others.

    Attributes:
        rate: the chance to join.
    """

    def __init__(self, net: Network, clients: float | None, seed: int | None) -> None:
        super().__init__(net, clients, seed)
        self.rate = float(clients) if isinstance(clients, float | np.floating) else self.clients / net.nodes
        net.transport.agree({"the chance that a client joins": self.rate})

    def __call__(self, round: int) -> Cohort:
        if round != self._round:
            self.resume(round, entropy.uniform(len(self._net.local_nodes)) <= self.rate)
        return self._cohort

    def resume(self, round: int, joined: np.ndarray) -> None:
        self._round = round
        self._cohort = Cohort(self._net, np.flatnonzero(joined) + self._net.local_nodes.start)


class PrivateServer:
    """(Σ clip(change) + noise) / (the expected number of clients), and the count of such releases."""

    def __init__(self, net: Network, sampler: SecretSampler, budget: Budget) -> None:
        self.budget, self._sampler = budget, sampler
        self._ranks = Cohort(net, np.cumsum([0, *net.placement.counts[:-1]]))  # a node speaks for each
        self._releases = Counter[tuple[float, float]]()  # by rate and noise, which a resumed run may change
        self.settings = {"clip": budget.clip, "noise": budget.noise, "rounds": budget.limit}

    def begin_round(self) -> None:
        self.budget.allow(self._releases.total(), "rounds")

    def mean_change(self, changes: Tensor, cohort: Cohort) -> Tensor:
        net, (clip, noise) = cohort.net, (self.budget.clip, self.budget.noise)
        norms = torch.linalg.vector_norm(changes, dim=1)
        if len(broken := cohort.nodes[~norms.isfinite().cpu().numpy()]):
            warnings.warn(
                f"NaN or infinity came from {listed('client', broken)}: left out", RuntimeWarning, 2
            )
            changes = clipping.finite(changes)
        # Every rank sends one sum, be it of no client, so that the traffic does not tell who took part.
        total = self._ranks.collect(changes.mul_(clipping.factors(norms, clip)[:, None]).sum(0, True)).sum(0)
        if net.transport.rank == 0:
            total.add_(entropy.normal(total), alpha=noise * clip).div_(self._sampler.rate * net.nodes)
        self._releases[self._sampler.rate, noise] += 1
        net.charge(1, self._sampler.clients * 2 * total.nbytes)
        return net.transport.broadcast(total)

    def epsilon(self, delta: float) -> float:
        return epsilon_of((Releases(*key, times) for key, times in self._releases.items()), delta)

    def add_state(self, state: dict[str, Any], round: int, done: int) -> None:
        """The next round's clients are never stored; those of a round with steps `done` must be."""
        state["releases"] = [[*key, times] for key, times in self._releases.items()]
        if done:
            joined = np.isin(self._ranks.net.local_nodes, self._sampler(round).nodes)
            state["by_node"]["joined"] = torch.from_numpy(joined)

    def check_state(self, state: dict[str, Any], local_steps: int) -> None:
        if "releases" not in state:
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
        if bool(state["steps"] % local_steps) != ("joined" in state["by_node"]):
            raise ValueError("this state was saved with other local_steps: build FedAvg as it was")

    def load_state(self, state: dict[str, Any], round: int) -> None:
        """Going back to an earlier state takes back no release."""
        self._releases |= Counter({(rate, noise): times for rate, noise, times in state["releases"]})
        if "joined" in state["by_node"]:
            self._sampler.resume(round, state["by_node"]["joined"].cpu().numpy())


def without_cohort(state: dict[str, Any]) -> dict[str, Any]:
    if "joined" not in state.get("by_node", ()):
        return state
    return state | {"by_node": {key: rows for key, rows in state["by_node"].items() if key != "joined"}}

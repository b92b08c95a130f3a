"""What the methods with a server share: sampled clients, of which the idle ones hold old models."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchdec.network import marks
from torchdec.network.server import ClientSampler, Cohort
from torchdec.optim.federated.robust import not_finite
from torchdec.optim.federated.statistics import Statistics
from torchdec.optim.flat import catch_up
from torchdec.optim.local import node_rows
from torchdec.optim.stateful import State, Stateful
from torchdec.trust.finite import broken_nodes


class Serving(Stateful):
    """A subclass calls `_serve` in its constructor, and `_end_round` when the server has moved."""

    local_steps: int
    _cohort: ClientSampler
    _probes = True

    def _serve(self, weights: np.ndarray, buffers: nn.Module | None) -> None:
        if not isinstance(buffers, nn.Module | None):
            raise TypeError(f"buffers is the model itself, as in buffers=model, got {type(buffers).__name__}")
        modules = marks.modules_of(self._flat.parameters) if buffers is None else [buffers]
        self._statistics = Statistics(modules, self._flat.parameters)
        self._federation = marks.Federation(weights)
        marks.mark_federation(self._flat.parameters, self._federation)
        self.net.transport.agree({"the norm layers that travel": len(self._statistics.layers)})

    @property
    def active_nodes(self) -> Tensor:
        """Those of `net.local_nodes` that take the next step. The others need no gradient."""
        rows = self._clients().rows
        marks.note_computing(self.net, len(rows))
        return rows + self.net.local_nodes.start

    @contextmanager
    def solution(self) -> Iterator[None]:
        """Inside this block every node holds the server's model, beside its own personal layers."""
        statistics = getattr(self._variables, "statistics", None) if self._statistics.layers else None
        own = [(tensor, tensor.clone()) for tensor in self._statistics.tensors()] if statistics else []
        current, active = self._federation.current, marks.computing(self.net)
        with super().solution():
            self._federation.current = None
            marks.note_computing(self.net, len(self.net.local_nodes))
            if statistics:
                self._statistics.write(statistics[0])
            try:
                yield
            finally:
                self._federation.current = current
                marks.note_computing(self.net, active)
                for tensor, values in own:
                    tensor.copy_(values)

    def restart(self) -> None:
        """Start again from the model that the present clients hold. Every rank must call this."""
        marks.refuse_unnoised(self._flat.parameters)
        if self._federation.current is not None:
            tensors = [node_rows(p, p) for p in self._flat.parameters] + self._statistics.tensors()
            catch_up(tensors, self._federation.current, self.net)
        self._forget()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._note_clients(self.steps // self.local_steps)

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        if self._scaled and not len(self._clients().rows):  # for scaler.unscale_()
            self._show_a_gradient()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "_federation"):  # it was pickled without
            self._serve(getattr(self, "_weights", np.ones(self.net.nodes)), None)
        marks.mark_federation(self._flat.parameters, self._federation)  # a copy's parameters have no marks

    def _forget(self) -> None:
        super()._forget()
        self._federation.current = None

    def _clients(self) -> Cohort:
        return self._cohort(self.steps // self.local_steps)

    def _end_round(self, s: State, cohort: Cohort) -> None:
        """Give the next clients the mean of this cohort's statistics."""
        upcoming = self.steps // self.local_steps + 1
        if self._statistics.layers:
            self.net.charge(-1, 0)  # they travel with the weights
            mean = self._mean_statistics(self._statistics.read(cohort.rows), cohort)
            s.statistics = [self._finite(mean, cohort)]  # in a list, since they have no node axis
            self._statistics.write(s.statistics[0], self._cohort(upcoming).rows)
        self._note_clients(upcoming)
        self._replaced = False

    def _mean_statistics(self, rows: Tensor, cohort: Cohort) -> Tensor:
        return cohort.mean([rows], self._federation.weights)

    def _finite(self, mean: Tensor, cohort: Cohort, uploads: Tensor | None = None) -> Tensor:
        """The `mean`, unless a client has poisoned it. All ranks have it, so all stop together."""
        if math.isfinite(mean.sum().abs()) or mean.isfinite().all():
            return mean
        held = [node_rows(p, p) for p in self._flat.parameters] + self._statistics.tensors()
        rows = [tensor[cohort.rows.to(tensor.device)] for tensor in held] if uploads is None else [uploads]
        own = broken_nodes(rows, (cohort.rows + self.net.local_nodes.start).tolist())
        raise not_finite([node for each in self.net.transport.gather_objects(own) for node in each])

    def _note_clients(self, round: int) -> None:
        nodes = self._cohort(round).nodes
        self._federation.current = nodes if round and len(nodes) < self.net.nodes else None

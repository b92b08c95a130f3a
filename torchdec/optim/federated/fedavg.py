import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer, SparseAdam

from torchdec.common.checks import count, positive
from torchdec.network import marks, parallel
from torchdec.network.draws import Draws
from torchdec.network.network import Network
from torchdec.network.server import ClientSampler, Cohort
from torchdec.optim.base import State
from torchdec.optim.federated.chosen import ChosenRows
from torchdec.optim.federated.compressors import build_compressor, check_real
from torchdec.optim.federated.private import PrivateServer, SecretSampler
from torchdec.optim.federated.robust import RobustServer
from torchdec.optim.federated.server_model import Factory, ServerModel
from torchdec.optim.federated.serving import Serving
from torchdec.optim.finite_sum.sampling import row_counts
from torchdec.optim.wrapper import Wrapper
from torchdec.trust.accountant import Budget
from torchdec.trust.attacks import Attack
from torchdec.trust.rules import Rule


class FedAvg(Serving, Wrapper):
    """Federated averaging (McMahan et al. 2017) over any torch optimizer.

    A round's clients start from the server's model x and take `local_steps` steps to y_i. Then

        x' = x + the weighted mean of (y_i - x)

    The answer is x, which all nodes hold inside `solution()`; outside it, idle clients hold old models.
    The running statistics of norm layers are averaged with the weights. A client keeps its other buffers, its
    optimizer's state and counters, and the parameter groups with `personal=True`. A change that holds NaN or
    infinity raises `FloatingPointError` before the server moves, unless `clip` or `tolerate` leaves it out.

    Args:
        local_steps: how many steps a client takes in a round.
        clients: how many take part in a round, or their share as a float. Default: all.
        rows: the number of rows of each of the m nodes, to weigh them by. Leave the losses unweighted then.
        proximal: adds proximal/2 |y - x|² to each client's loss (FedProx).
        server_optimizer: takes minus the mean change as its gradient. "momentum" (FedAvgM), "nesterov"
            (DiLoCo), "adam", "adagrad", "sgd", or a function from parameters to any torch optimizer.
        server_lr: the step size of the server's optimizer.
        compressor: as for `Choco`, for the changes y_i - x. A client adds what was lost to its next message.
        buffers: a plain model, so that its BatchNorm statistics travel. Those of `Replicas` need no mention.
        clip, noise: differential privacy for whole clients. Each joins a round by a secret coin, with the
            chance that `clients` gives. Its change is shortened to the norm `clip`, and the server on rank 0
            adds Gaussian noise of the deviation `noise` times `clip` to their sum.
        epsilon, delta, rounds: in place of `noise`, the guarantee to hold after that many rounds. A further
            round is refused.
        tolerate: how many of a round's clients may lie. A robust rule then takes the place of the mean.
        aggregate: that rule: "nnm" (default), "trimmed-mean", "median", "krum", or a function from the (n, d)
            finite changes and the number of liars that may be among them to one change.
        liars, attack: for experiments, the nodes that lie, and how: "flip", "alie", "ipm", "nan", or a
            function from the honest clients' changes and the liars' own to what the liars send.

    Attributes:
        server_optimizer: that optimizer, say for a scheduler, or None.

    Examples:
        >>> net = td.Network("server", nodes=4)
        >>> x = net.replicate(torch.zeros(1))
        >>> opt = td.optim.FedAvg(torch.optim.SGD([x], lr=0.5), net, local_steps=5)
        >>> while net.rounds < 10:
        ...     x.grad = x.detach() - torch.arange(4.0)[:, None]  # client i minimizes (x - i)² / 2
        ...     opt.step()
        >>> with opt.solution():
        ...     print(round(x[0].item(), 3))
        1.5
    """

    _guard: PrivateServer | RobustServer | None = None  # what takes the place of the plain mean

    def __init__(
        self,
        optimizer: Optimizer,
        net: Network,
        *,
        local_steps: int = 10,
        clients: float | None = None,
        rows: Any = None,
        proximal: float = 0.0,
        server_optimizer: str | Factory | None = None,
        server_lr: float | None = None,
        compressor: str | None = None,
        seed: int | None = None,
        buffers: nn.Module | None = None,
        clip: float | None = None,
        noise: float | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        rounds: int | None = None,
        tolerate: int | None = None,
        aggregate: str | Rule | None = None,
        liars: Iterable[int] | None = None,
        attack: str | Attack | None = None,
    ) -> None:
        super().__init__(optimizer, net)
        self.local_steps = count("local_steps", local_steps)
        self.proximal = positive("proximal", proximal, zero=True)
        self._weights = row_counts(1 if rows is None else rows, net)
        lying = {"tolerate": tolerate, "aggregate": aggregate, "liars": liars, "attack": attack}
        if any(value is not None for value in (clip, noise, epsilon, delta, rounds)):
            _refuse("the bound that clip puts on one client", rows=rows, compressor=compressor, **lying)
            self._cohort = sampler = SecretSampler(net, clients, seed)
            budget = Budget.checked(clip, noise, epsilon, delta, ("rounds", rounds), sampler.rate)
            self._guard = PrivateServer(net, sampler, budget)
        else:
            self._cohort = ClientSampler(net, clients, seed)
        self.clients = self._cohort.clients
        if any(value is not None for value in lying.values()):
            weighed = None if tolerate is None and aggregate is None else rows
            _refuse("the comparison of whole, equal changes among liars", rows=weighed, compressor=compressor)
            self._guard = RobustServer(tolerate, aggregate, liars, attack, self.clients, self._weights)
        self._server = ServerModel(self._flat, server_optimizer, server_lr)
        self.server_optimizer, draws = self._server.optimizer, Draws(net, "compressor", seed)
        if compressor is not None:
            check_real(self._flat.dtype)
        self._compressor = (
            None if compressor is None else build_compressor(compressor, self._flat.width, draws)
        )
        settings = {
            "local_steps": local_steps,
            "rows": hash(tuple(self._weights.tolist())),
            "proximal": proximal,
            "server_optimizer": repr(self.server_optimizer),
            "compressor": compressor,
            **(self._guard.settings if self._guard else {}),
        }
        net.transport.agree({f"FedAvg's {name}": value for name, value in settings.items()})
        self._serve(self._weights, buffers)
        if self._weights.min() < self._weights.max():
            marks.weighing.add(net)
        if self._private and self._statistics.layers:
            raise ValueError(
                "the running statistics of BatchNorm would reach the server without noise: use GroupNorm, "
                "or put the layer's parameters into a personal group"
            )

    def epsilon(self, delta: float) -> float:
        """The ε at δ = `delta` of all rounds so far, those before a checkpoint or a `restart()` included.

        It is the same on every rank, and needs no communication.
        """
        if not self._private:
            raise ValueError("this FedAvg gives no privacy to clients: build it with clip= and noise=")
        return self._private.epsilon(delta)

    @property
    def _private(self) -> PrivateServer | None:
        return self._guard if isinstance(self._guard, PrivateServer) else None

    def _serve(self, weights: np.ndarray, buffers: nn.Module | None) -> None:
        super()._serve(weights, buffers)
        self._federation.private = self._private is not None

    def _start(self) -> State:
        if self._guard:
            parallel.check_whole(self._flat.parameters, self.optimizer, self.net, copies=not self._private)
        if self._flat.widths != self._server.flat.widths:
            self._widen(State())
        first = self._view(torch.zeros(1, dtype=torch.int64)).values().clone()
        self._server.follow(self._flat)
        self._server.restart(self.net.transport.broadcast(first))
        return State(E=first.new_zeros(self._flat.rows, self._flat.width)) if self._compressor else State()

    def _iterate(self, s: State) -> None:
        round, done = divmod(self.steps, self.local_steps)
        if self._private:
            self._private.check_step(scaled=hasattr(self, "found_inf"))
            self._note_clients(round, under_way=True)
        cohort = self._cohort(round)
        clients = self._view(cohort.rows)
        if self.server_optimizer or self._compressor or self.proximal:
            self._refuse_edits(clients, at_start=round > 0 and not done)
        if self.proximal and self._closure is not None:
            self._closure = partial(self._with_proximal_term, self._closure, clients)
        elif self.proximal:
            clients.add_to_gradients(self.proximal * self._drift(clients))
            for p in clients.parameters if isinstance(self.optimizer, SparseAdam) else ():
                if p.grad is not None and not p.grad.is_sparse:  # it takes no others
                    p.grad = p.grad.to_sparse(1)
        self._local_step(cohort.rows)
        if done + 1 == self.local_steps:
            change = self._mean_change(s, cohort, clients, round)
            self._server.move(self._finite(change, cohort), self._frozen())
            # Under privacy all get the model, since a download would tell who takes part next.
            upcoming = torch.arange(self._flat.rows) if self._private else self._cohort(round + 1).rows
            self._view(upcoming).write(self._server.flat.values().expand(len(upcoming), -1))
            self._end_round(s, cohort)

    def _mean_change(self, s: State, cohort: Cohort, clients: ChosenRows, round: int) -> Tensor:
        if self._guard:
            return self._guard.mean_change(self._drift(clients), cohort)
        if self._compressor is None:
            return cohort.mean(clients.by_parameter(), self._weights) - self._server.flat.values()[0]
        changes = self._drift(clients)
        decode = partial(self._compressor.decode, step=round, dtype=changes.dtype)
        changes.add_(s.E[cohort.rows])
        for block, frozen in zip(changes.split(self._flat.widths, 1), self._frozen(), strict=True):
            if frozen:  # or it would take up the message, and its error would grow for ever
                block.zero_()
        messages = self._compressor.encode(changes, round, cohort.rows)
        s.E[cohort.rows] = changes.sub_(decode(messages))
        return cohort.mean_of_packed(messages, decode, self._weights)

    def _mean_statistics(self, rows: Tensor, cohort: Cohort) -> Tensor:
        if isinstance(self._guard, RobustServer):
            return self._guard.mean_statistics(rows, cohort)
        return super()._mean_statistics(rows, cohort)

    def _note_clients(self, round: int, under_way: bool = False) -> None:
        if self._private:
            self._federation.current = np.arange(0) if under_way else None
        else:
            super()._note_clients(round)

    def _solution(self, s: State) -> Tensor:
        return self._server.flat.values().expand(self._flat.rows, -1)

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict() | {"server": self._server.state_dict()}
        if self._private:
            state["privacy"] = self._private.state_dict(under_way=self.steps % self.local_steps > 0)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        round, done = divmod(state_dict.get("steps", 0), self.local_steps)
        if self._private:
            self._private.check_state(state_dict.get("privacy"), under_way=done > 0)
        super().load_state_dict(state_dict)
        if self._private:
            self._private.load_state_dict(state_dict["privacy"])
            self._note_clients(round, under_way=done > 0)
        if self._variables is not None:
            if hasattr(self._variables, "E") != (self._compressor is not None):
                raise ValueError("this state was saved with another compressor: build FedAvg as it was")
            self._server.follow(self._flat)
            self._server.load_state_dict(state_dict["server"])

    def _view(self, rows: Tensor) -> ChosenRows:
        return ChosenRows(self._flat.parameters, self._flat.rows, rows)

    def _frozen(self) -> list[bool]:
        return [not p.requires_grad for p in self._flat.parameters]

    def _drift(self, clients: ChosenRows) -> Tensor:
        return clients.values() - self._server.flat.values()

    def _with_proximal_term(self, closure: Any, clients: ChosenRows) -> Any:
        """For an optimizer that calls the closure itself, such as LBFGS."""
        loss, drift = closure(), self._drift(clients)
        clients.add_to_gradients(self.proximal * drift)
        return loss + self.proximal / 2 * drift.square().sum()

    def _refuse_edits(self, clients: ChosenRows, *, at_start: bool) -> None:
        """Within a round new values may be a projection, which is sound. There they draw only a warning."""
        message = (
            "the parameters changed since the last step, and FedAvg would pull them back to the server's "
            "model: call opt.restart() on every rank to go on from the new values"
        )
        if at_start:
            rounding = max(torch.finfo(p.dtype).eps for p in clients.parameters)
            if (self._drift(clients).abs() > rounding * (1 + self._server.flat.values().abs())).any():
                raise RuntimeError(message)
        elif self._replaced:
            warnings.warn(message, stacklevel=2)


def _refuse(what: str, **arguments: object) -> None:
    for name in (name for name, value in arguments.items() if value is not None):
        raise ValueError(f"{name} would void {what}: leave out {name}=")

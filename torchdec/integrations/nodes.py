"""What the integrations share: the network, wrapping optimizers, showing the mean, and each node's state."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdec.network import averaging
from torchdec.network.checksums import fingerprints
from torchdec.network.network import Network
from torchdec.network.stacked import held
from torchdec.optim.deep.gossip import Gossip
from torchdec.optim.flat import Flat, snapshot
from torchdec.optim.stateful import Stateful
from torchdec.problems.base import average_and_spread
from torchdec.run import checkpoint

Wrap = Callable[[Optimizer, Network], Optimizer]

TOPOLOGY = "one-peer-exponential"


class Nodes:
    """A framework's models and optimizers, with a node in each process.

    Attributes:
        training: whether the nodes may differ. Before and after, nothing needs all ranks.
    """

    def __init__(self, topology: Any, wrap: Wrap | None, timeout: float | timedelta | None = None) -> None:
        if wrap is not None and not callable(wrap):
            raise TypeError(
                f"wrap is a function such as `lambda opt, net: td.optim.Gossip(opt, net)`, got {wrap!r}"
            )
        if isinstance(topology, Network):
            _refuse_elastic(topology)
        self._topology, self.wrap, self.timeout = topology, wrap, timeout or 600.0
        self.models: list[nn.Module] = []
        self.optimizers: list[Stateful] = []
        self.launched = self.training = False
        self._own: dict[Tensor, Tensor] = {}  # of the tensors that hold the mean
        self._settled: list[int] = []  # their checksums when training ended
        self._showing: ExitStack | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Nodes":
        return self

    @cached_property
    def net(self) -> Network:
        """Made on first use, since the framework starts the process group."""
        return (
            self._topology
            if isinstance(self._topology, Network)
            else Network(self._topology, timeout=self.timeout)
        )

    def check_ranks(self, ranks: int, remedy: str) -> None:
        self.launched = True
        if ranks != self.net.transport.ranks or ranks != self.net.nodes:
            raise ValueError(
                f"the framework shares the data among {ranks} process(es), but the network has "
                f"{self.net.nodes} node(s) on {self.net.transport.ranks}: {remedy}"
            )

    def add_model(self, model: nn.Module) -> None:
        """Start every node from rank 0's model, as DDP would."""
        for tensor in averaging.differing(averaging.tensors_of(model), self.net).values():
            held(tensor).copy_(self.net.transport.broadcast(held(tensor).clone()))
        if all(model is not known for known in self.models):
            self.models.append(model)

    def add_optimizer(self, optimizer: Optimizer) -> Stateful:
        """The optimizer that communicates. One of ours stays as it is, and brings its network."""
        if not isinstance(optimizer, Stateful):
            optimizer = (
                self.wrap(optimizer, self.net) if self.wrap else Gossip(optimizer, self.net, overlap=True)
            )
        if not isinstance(optimizer, Stateful):
            raise TypeError(
                f"wrap returned a {type(optimizer).__name__}, which would never talk to another node: "
                "return one of td.optim, such as td.optim.Gossip(optimizer, net)"
            )
        _refuse_elastic(optimizer.net)
        if not self.optimizers:
            self.net = optimizer.net
        self.optimizers.append(optimizer)
        self.start()
        return optimizer

    def forget(self) -> None:
        self.show_own()
        self.models, self.optimizers, self.training, self._own = [], [], False, {}

    def start(self) -> None:
        self.training, self._own = True, {}

    def show_mean(self) -> None:
        """Until `show_own`, the models hold the nodes' mean. Every rank must call this."""
        if self.training and self._showing is None:
            means = self.means()
            self._own = {tensor: snapshot(held(tensor)) for tensor in means}
            self._showing = ExitStack()
            self._showing.enter_context(averaging.showing(nn.ModuleList(self.models), means.items()))

    def show_own(self) -> None:
        if self._showing is not None:
            self._showing.close()
            self._showing, self._own = None, {}

    @contextmanager
    def mean(self) -> Iterator[None]:
        nested = self._showing is not None
        self.show_mean()
        try:
            yield
        finally:
            if not nested:
                self.show_own()

    def means(self) -> dict[Tensor, Tensor]:
        """Whatever differs between the nodes, with its mean. They began alike, so frozen tensors count."""
        everyone = self.net.nodes  # idle clients hold old models
        with self._solutions(lambda each: getattr(each, "clients", everyone) < everyone) as parameters:
            served = {p: held(p).clone() for p in parameters}
            return served | dict(averaging.means(nn.ModuleList(self.models), self.net, frozen=True))

    def settle(self) -> None:
        """End training: the models keep the mean. Until they change, a save still gets each node's own."""
        self.show_own()
        if self.training:
            self.net.transport.drain()
            for tensor, mean in self.means().items():
                self._own[tensor] = snapshot(held(tensor))
                held(tensor).copy_(mean)
            self.training, self._settled = False, fingerprints(self._own)

    def metrics(self) -> dict[str, float]:
        """For the framework's logger. Every rank must call this."""
        trained = [p for optimizer in self.optimizers for p in optimizer._flat.parameters]
        with self._solutions():
            spread = average_and_spread(Flat(trained, 1).values(), self.net)[1]
        return {"consensus_error": spread, "rounds": self.net.rounds, "bytes_sent": self.net.bytes_sent}

    def save(self, folder: Path, parts: dict[str, Any]) -> None:
        """Store this node's own models, optimizers and gradient scaler. Every rank must call this."""
        if not self.training and self._own and fingerprints(self._own) != self._settled:
            self._own = {}
        stored = self._stored(parts)
        for weights in (part for part in stored.values() if isinstance(part, _Weights)):
            weights.choose(self.net, self._own)
        checkpoint.save(folder, self.net, **stored)

    def load(self, folder: Path, parts: dict[str, Any]) -> None:
        """After the framework has loaded the mean: give each node its own state back."""
        if not any(self.net.transport.gather_objects(folder.exists())):
            warnings.warn(
                f"{folder} is missing, so every node goes on from the saved model and one optimizer state, "
                "as is right for a run that DDP saved. Keep that folder to resume exactly",
                stacklevel=2,
            )
            for optimizer in self.optimizers:
                optimizer.restart()
            return
        try:
            checkpoint.load(folder, self.net, **self._stored(parts))
        except ValueError as error:
            raise ValueError(
                f"{error}. Or move {folder} away, and all nodes go on from their mean"
            ) from error
        self.start()

    @contextmanager
    def _solutions(self, also: Callable[[Stateful], bool] = lambda _: False) -> Iterator[list[Tensor]]:
        """Show the server's model where the clients' own are secret or may lie. Yields its parameters."""
        chosen = [each for each in self.optimizers if getattr(each, "_guard", None) or also(each)]
        with ExitStack() as answers:
            for optimizer in chosen:
                answers.enter_context(optimizer.solution())
            yield [p for each in chosen for p in each._flat.parameters]

    def _stored(self, parts: dict[str, Any]) -> dict[str, Any]:
        return {
            f"part_{key}": _Weights(part) if isinstance(part, nn.Module) else part
            for key, part in parts.items()
            if part is not None
        }


class _Weights:
    """What a node's model has of its own. The framework stores the rest, such as a frozen base, once."""

    def __init__(self, model: nn.Module) -> None:
        self._tensors = {name.replace("_orig_mod.", ""): t for name, t in averaging.tensors_of(model).items()}
        self._chosen: dict[str, Tensor] = {}

    def choose(self, net: Network, hidden: dict[Tensor, Tensor]) -> None:
        own = {name: hidden.get(tensor, tensor) for name, tensor in self._tensors.items()}
        frozen = {name: own[name] for name, t in self._tensors.items() if not averaging.is_trained(t)}
        alike = frozen.keys() - averaging.differing(frozen, net).keys()
        self._chosen = {name: held(tensor)[None] for name, tensor in own.items() if name not in alike}

    def state_dict(self) -> dict[str, Any]:
        return {"by_node": self._chosen}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, rows in state["by_node"].items():
            if name in self._tensors:  # the framework has checked the names, as strictly as the user asked
                held(self._tensors[name]).copy_(rows[0])


def numbered(name: str, parts: Iterable[Any]) -> dict[str, Any]:
    return {f"{name}_{i}": part for i, part in enumerate(parts)}


def step_despite_scaler(optimizer: Optimizer, step: Callable[[], Any]) -> Any:
    """Run a framework's step. If its GradScaler skips it on this rank, meet the neighbours all the same."""
    if not isinstance(optimizer, Stateful):
        return step()
    before = optimizer.steps
    result = step()
    if optimizer.steps == before:
        optimizer.found_inf = torch.ones(())  # type: ignore[attr-defined]
        try:
            optimizer.step()
        finally:
            del optimizer.found_inf  # type: ignore[attr-defined]
    return result


def _refuse_elastic(net: Network) -> None:
    net.transport.refuse_if_elastic(
        "a training framework", "since it counts the steps and waits for all ranks: loop over opt.until()"
    )

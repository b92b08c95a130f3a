"""The server's model, and the torch optimizer that moves it."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import SGD, Adagrad, Adam, Optimizer

from torchdec.common.checks import one_of, positive
from torchdec.network.stacked import is_sharded
from torchdec.optim.flat import Flat, snapshot
from torchdec.optim.local import is_elementwise, node_rows

Factory = Callable[..., Optimizer]

SERVER_OPTIMIZERS: dict[str, Factory] = {
    "sgd": partial(SGD, lr=1.0),
    "momentum": partial(SGD, lr=1.0, momentum=0.9),  # FedAvgM
    "nesterov": partial(SGD, lr=0.7, momentum=0.9, nesterov=True),  # DiLoCo
    "adam": partial(Adam, lr=0.03, betas=(0.9, 0.99), eps=1e-3),  # FedAdam
    "adagrad": partial(Adagrad, lr=0.1, eps=1e-3),  # FedAdagrad
}


class ServerModel:
    """One node's worth of the clients' parameters, in their shapes and in at least float32.

    Every rank keeps a copy, and moves it alike.

    Attributes:
        optimizer: None for plain averaging.
    """

    def __init__(self, clients: Flat, optimizer: str | Factory | None, lr: float | None) -> None:
        tensors = [node_rows(p, p)[0].to(clients.dtype, copy=True) for p in clients.parameters]
        self.flat = Flat([torch.nn.Parameter(tensor) for tensor in tensors], rows=1)
        self.optimizer = None if optimizer is None and lr is None else self._build(optimizer or "sgd", lr)
        if self.optimizer and not is_elementwise(self.optimizer) and any(map(is_sharded, clients.parameters)):
            raise ValueError(
                f"{type(self.optimizer).__name__} would see one shard of each matrix: under FSDP2, take a "
                "server_optimizer that updates each entry on its own, such as 'nesterov'"
            )

    def follow(self, clients: Flat) -> None:
        """Take the device and dtype of a model that was moved after the optimizer was built."""
        for own in self.flat.parameters:
            own.grad, own.data = None, own.data.to(clients.parameters[0].device, clients.dtype)

    def restart(self, values: Tensor) -> None:
        self.flat.write(values)
        if self.optimizer:
            self.optimizer.state.clear()

    def move(self, change: Tensor, frozen: list[bool]) -> None:
        """Step with minus the clients' mean `change` as the gradient. What is `frozen` stays as it is."""
        parts = zip(self.flat.parameters, change.split(self.flat.widths), frozen, strict=True)
        moving = {own: part.view(own.shape) for own, part, stays in parts if not stays}
        if self.optimizer is not None:
            for own in self.flat.parameters:
                own.grad = -moving[own] if own in moving else None
            self.optimizer.step()
        elif moving:
            torch._foreach_add_([own.detach() for own in moving], list(moving.values()))

    def state_dict(self) -> dict[str, Any]:
        state = self.optimizer and snapshot(self.optimizer.state_dict())
        model = Flat([own.detach().cpu() for own in self.flat.parameters], 1)  # joined on the host
        return {"model": snapshot(model.values()), "kind": type(self.optimizer).__name__, "state": state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["kind"] != type(self.optimizer).__name__:
            raise ValueError("this state was saved with another server_optimizer: build FedAvg as it was")
        self.flat.write(state["model"])
        if self.optimizer:
            self.optimizer.load_state_dict(copy.deepcopy(state["state"]))

    def _build(self, factory: str | Factory, lr: float | None) -> Optimizer:
        if isinstance(factory, str):
            factory = SERVER_OPTIMIZERS[one_of("server_optimizer", factory.lower(), SERVER_OPTIMIZERS)]
        if not callable(factory):
            raise TypeError(
                "server_optimizer is a name, or a function from the server's parameters to an optimizer, "
                f"such as functools.partial(torch.optim.Adam, lr=0.01); got {type(factory).__name__}"
            )
        return factory(self.flat.parameters, **({} if lr is None else {"lr": positive("server_lr", lr)}))

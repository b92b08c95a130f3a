"""For frameworks that leave the loop to the user, and so never say when it evaluates, saves or logs."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.integrations.nodes import Nodes
from torchdec.network import averaging
from torchdec.network.stacked import held

PATIENCE = 30.0  # seconds to wait for ranks that may never come
LOG_EVERY = 64  # steps, and before that at 1, 2, 4, ...: the consensus error costs an all-reduce
_EXPORTS = ("generate", "save_pretrained")


class Watch:
    """Shows the mean to a model that is called in `eval()` mode without gradients, generates or is exported.

    Under DDP one rank may do those alone. So the ranks first see whether all have come, and none hangs.
    """

    def __init__(self, nodes: Nodes | None = None) -> None:
        self._nodes = nodes
        self._means: dict[Tensor, tuple[Tensor, Tensor]] | None = None  # each beside the values that it is of
        self._meetings: Counter[str] = Counter()  # since the last step, by purpose
        self._calls: list[ExitStack] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Watch, ()  # a copy of the model is not a node

    def add_model(self, model: nn.Module) -> None:
        model.register_forward_pre_hook(self._before_forward, prepend=True)
        model.register_forward_hook(self._after_forward, always_call=True)
        inner = getattr(model, "_orig_mod", model)
        for name in filter(partial(hasattr, type(inner)), _EXPORTS):
            setattr(inner, name, partial(self._export, inner, name))

    def add_optimizer(self, optimizer: Any, log: Callable[[dict[str, float], int], None] | None) -> None:
        def after_step(*_: Any) -> None:
            self._means, self._meetings, steps = None, Counter(), optimizer.steps
            if log and self._nodes and optimizer in self._nodes.optimizers[:1] and _is_logged(steps):
                log(self._nodes.metrics(), steps)

        optimizer.register_step_post_hook(after_step)

    def all_came(self, doing: str) -> bool:
        assert self._nodes is not None
        self._meetings[doing] += 1
        transport, steps = self._nodes.net.transport, [each.steps for each in self._nodes.optimizers]
        # What another rank than the first does, all do: it may wait while the first works on something else.
        patience = PATIENCE if transport.rank == 0 else 20 * PATIENCE
        if transport.meet(f"{doing}/{steps}/{self._meetings[doing]}", patience):
            return True
        warnings.warn(
            f"not every rank came to {doing} within {patience:g} s, so this is one node's model and not the "
            "mean: do it on all ranks, or let all enter `with net.averaging(model)` around it",
            stacklevel=2,
        )
        return False

    @contextmanager
    def mean(self, doing: str) -> Iterator[None]:
        nodes = self._nodes
        if nodes is None or not nodes.training or averaging.shown:
            yield
            return
        if self._means is None or not all(torch.equal(held(t), own) for t, (own, _) in self._means.items()):
            stepped = any(optimizer.steps for optimizer in nodes.optimizers)
            means = nodes.means() if stepped and self.all_came(doing) else {}
            self._means = {tensor: (held(tensor).clone(), mean) for tensor, mean in means.items()}
        # Through `.data`, since the graph of a training pass may be waiting for its backward pass.
        values = [(tensor.data, mean) for tensor, (_, mean) in self._means.items()]
        with averaging.showing(nn.ModuleList(nodes.models), values):
            yield

    def forget(self) -> None:
        self._means = None

    @torch.compiler.disable
    def _before_forward(self, model: nn.Module, inputs: Any) -> None:
        self._calls.append(call := ExitStack())
        if (
            not model.training
            and not torch.is_grad_enabled()
            and any(map(averaging.is_trained, model.parameters()))
        ):
            call.enter_context(self.mean("evaluate"))

    @torch.compiler.disable
    def _after_forward(self, *_: Any) -> None:
        if self._calls:
            self._calls.pop().close()

    def _export(self, model: nn.Module, name: str, /, *args: Any, **kwargs: Any) -> Any:
        with self.mean(name):
            return getattr(type(model), name)(model, *args, **kwargs)


def _is_logged(steps: int) -> bool:
    return steps % LOG_EVERY == 0 or steps.bit_count() == 1

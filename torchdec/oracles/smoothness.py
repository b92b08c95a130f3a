"""The constants of any loss, estimated from its gradients alone."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook

from torchdec.common.checks import count
from torchdec.network.draws import Draws
from torchdec.network.marks import modules_of
from torchdec.network.network import Network
from torchdec.network.replay import replaying
from torchdec.network.stacked import is_stacked
from torchdec.optim.flat import Flat, adopt
from torchdec.optim.steps import row_norms

Closure = Callable[[], Any]

MARGIN = 1.05  # power iteration approaches the curvature from below
SETTLING = 20  # iterations at the start, before the first move


def estimate_smoothness(
    params: Iterable[Tensor], net: Network, closure: Closure, *, steps: int = 100
) -> float:
    """L: the largest curvature of any node's loss, at the parameters and on the way to the solution.

    Power iteration on differences of gradients follows `steps` steps of Nesterov's method on the mean loss,
    since the start is often flatter than what lies ahead. That takes about 2 · `steps` + 20 calls of the
    closure, and collectives but no rounds. Parameters, gradients, random generators and the buffers of the
    modules that ran are restored. This is an estimate: a loss may curve more elsewhere.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        closure: returns the per-node losses, and may call `backward()` itself. It must use the same rows
            in every call. Every rank must call this function.
        steps: how far to follow the descent. With 0, only the curvature at the parameters is measured.

    Examples:
        >>> net = td.Network("ring", nodes=3)
        >>> x, curvatures = net.replicate(torch.ones(1)), torch.tensor([1.0, 2.0, 4.0])
        >>> round(td.estimate_smoothness([x], net, lambda: curvatures * x[:, 0] ** 2 / 2), 1)  # 4, plus 5%
        4.2
    """
    count("steps", steps, least=0)
    with _borrowed(params, net, "estimate_smoothness") as flat:

        def gradient(point: Tensor) -> Tensor:
            flat.write(point)
            with replaying(point.device) as rewind:  # the same dropout masks in every call
                grad = _gradient(flat, closure)
                rewind()
            return grad

        x = y = flat.values().clone()
        with net.transport.together():
            grad = gradient(y)
            _check_repeatable(grad, gradient(y))
        rounding = math.sqrt(max(torch.finfo(p.dtype).eps for p in flat.parameters))
        direction, largest = Draws(net, "smoothness").normal(0, flat.width).to(x), 0.0
        reach, path_slopes = x.new_zeros(len(x), 1), x.new_zeros(len(x), 1)
        for k in range(-SETTLING, steps):
            if k <= 0 and largest:  # short beside the first step, whatever the units
                reach = 0.01 * row_norms(grad) / largest
            radius = reach + rounding * row_norms(y)  # and long beside rounding errors
            radius = torch.where(radius > 0, radius, rounding)
            if k >= 0:
                previous, left, old = x, y, grad
                x = y - net.average(grad) / largest
                y = previous.lerp(x, 1 + k / (k + 3))
                grad = gradient(y)
                # A long step can jump over the steepest part, but not without showing in this secant.
                path_slopes = row_norms(grad - old) / row_norms(y - left).maximum(radius)
            change = gradient(y + direction * (radius / row_norms(direction))) - grad
            moved = row_norms(flat.values() - y)
            slopes = torch.where(moved > 0, row_norms(change) / moved, 0)
            direction = torch.where(slopes > 0, change / row_norms(change), direction)
            steepest = slopes.maximum(path_slopes).nan_to_num(math.inf, math.inf)
            largest = max(largest, _checked(float(net.maximum(steepest))))
            if k == -1 and not largest:
                raise ValueError(
                    "the loss has no curvature at these parameters: give the optimizer lr= or smoothness="
                )
        return MARGIN * largest


def estimate_variance(
    params: Iterable[Tensor], net: Network, closure: Closure, *, batch_size: int = 1, draws: int = 50
) -> float:
    """σ² at the parameters: the variance of one row's gradient, as a mean over the nodes.

    Args:
        params: the parameters, each with a row for every local node, as `net.replicate` and `td.Replicas`
            make them.
        net: the `td.Network` that the nodes are on.
        closure: returns the per-node losses on newly drawn rows, and may call `backward()` itself. Every rank
            must call this function.
        batch_size: how many rows the closure draws for each node.
        draws: how many times to call the closure.
    """
    count("batch_size", batch_size), count("draws", draws, least=2)
    with _borrowed(params, net, "estimate_variance") as flat:
        mean = torch.zeros_like(flat.values())
        squares = mean.new_zeros(len(mean))
        for seen in range(1, draws + 1):  # Welford's recurrence
            deviation = _gradient(flat, closure) - mean
            mean.add_(deviation, alpha=1 / seen)
            squares.add_(deviation.square().sum(1), alpha=1 - 1 / seen)
        return _checked(float(net.average(squares))) * batch_size / (draws - 1)


@contextmanager
def _borrowed(params: Iterable[Tensor], net: Network, user: str) -> Iterator[Flat]:
    trained = [p for p in params if p.requires_grad]
    if not trained:
        raise ValueError(f"{user} needs a list of parameters with requires_grad=True, and got none")
    adopt(trained, net, user)
    flat, grads = Flat(trained, len(net.local_nodes)), [p.grad for p in trained]
    start = flat.values().clone()
    buffers: dict[Tensor, Tensor] = {b: b.clone() for module in modules_of(trained) for b in module.buffers()}

    def remember(module: torch.nn.Module, _: Any) -> None:
        buffers.update({b: b.clone() for b in module.buffers(recurse=False) if b not in buffers})

    # Parameters do not tell which plain module they belong to, so that is learned as it runs.
    watch = nullcontext() if is_stacked(trained[0]) else register_module_forward_pre_hook(remember)
    try:
        with watch:
            yield flat
    finally:
        for buffer, values in buffers.items():
            buffer.detach().copy_(values)
        flat.write(start)
        for p, grad in zip(trained, grads, strict=True):
            p.grad = grad


def _gradient(flat: Flat, closure: Closure) -> Tensor:
    for p in flat.parameters:
        p.grad = None
    with torch.enable_grad():
        losses = closure()
        if all(p.grad is None for p in flat.parameters) and getattr(losses, "requires_grad", False):
            losses.sum().backward(inputs=flat.parameters)
    if all(p.grad is None for p in flat.parameters):
        raise ValueError("the closure gave no gradient: return the per-node losses of these parameters")
    return flat.gradients().clone()


def _check_repeatable(first: Tensor, second: Tensor) -> None:
    if (row_norms(first - second) > 1e-4 * row_norms(first)).any():
        raise ValueError("two calls of the closure gave different gradients: use the same rows in every call")


def _checked(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(
            "the closure's gradients are not finite: check the data and the loss for NaN or overflow"
        )
    return value

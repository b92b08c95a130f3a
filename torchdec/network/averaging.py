"""The nodes' mean of a model: which of its tensors travel, and putting the mean in their place."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchdec.network import buffers, marks
from torchdec.network.checksums import fingerprints
from torchdec.network.copying import Module, copy_module, reshard
from torchdec.network.elastic.mean import live_means
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.network.stacked import held, is_stacked

if TYPE_CHECKING:
    from torchdec.network.network import Network

shown: list[set[nn.Parameter]] = []  # the parameters of each open `showing` block


def mark_trained(parameter: Tensor) -> None:
    """Once trained, a parameter differs between the nodes, even if it is frozen later."""
    parameter._torchdec_trained = True  # type: ignore[attr-defined]


def is_trained(parameter: Tensor) -> bool:
    return parameter.requires_grad or hasattr(parameter, "_torchdec_trained")


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers by name, tied ones once."""
    reshard(model)
    return dict(chain(model.named_parameters(), model.named_buffers()))


def differing(tensors: dict[str, Tensor], net: "Network") -> dict[str, Tensor]:
    """Those that are not the same on all ranks. Only their checksums travel."""
    if net.transport.ranks == 1:
        return {}
    net.transport.agree({f"the shape of {name}": tuple(held(t).shape) for name, t in tensors.items()})
    by_tensor = zip(*net.transport.gather_objects(fingerprints(tensors.values())), strict=True)
    return {name: t for (name, t), sums in zip(tensors.items(), by_tensor, strict=True) if len(set(sums)) > 1}


def mean_of(tensor: Tensor, net: "Network") -> Tensor:
    """Of a plain tensor's entries in this process. Integers, such as a count of batches, are node 0's."""
    own = held(tensor)
    if own.is_floating_point() or own.is_complex():
        return net.average(own[None])
    return net.transport.broadcast(own.clone(memory_format=torch.contiguous_format))


def means(
    model: nn.Module, net: "Network", *, personal: bool = False, frozen: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each tensor in which the model's nodes differ, with its mean. Every rank must call this.

    Args:
        personal: whether personal layers are among them.
        frozen: whether frozen parameters that differ, such as a moving average, are. Else they are warned of.
    """
    if isinstance(net.transport, ElasticTransport):
        own = tensors_of(model)
        trains = not frozen and any(map(is_trained, model.parameters()))  # else it is a moving average
        fixed = [name for name, p in model.named_parameters() if trains and not is_trained(p)]
        yield from live_means(model, own, fixed, net.transport)
        return
    plain, home = tensors_of(model), set() if personal else marks.personal_tensors(model)
    plain = {name: tensor for name, tensor in plain.items() if tensor not in home}
    for name, module in model.named_modules():
        if hasattr(type(module), "_means"):  # Replicas, which know who took part
            yield from module._means()
            plain = {key: t for key, t in plain.items() if name and not key.startswith(f"{name}.")}
    stacked = [plain.pop(name) for name in list(plain) if is_stacked(plain[name])]
    marks.warn_if_behind(stacked)
    yield from ((p, net.average(p)) for p in stacked if is_trained(p))
    if net.nodes > net.transport.ranks and any(map(is_trained, plain.values())):
        raise ValueError(
            f"this model is one node's, but the network has {net.nodes} nodes on {net.transport.ranks} "
            "process(es): use td.Replicas(model, net), or start one process per node"
        )
    travelling = differing(plain, net)
    # A model that is frozen throughout, such as a moving average, has nothing else to be averaged.
    if not frozen and any(map(is_trained, model.parameters())):
        left = [name for name, t in travelling.items() if isinstance(t, nn.Parameter) and not is_trained(t)]
        travelling = {name: t for name, t in travelling.items() if name not in left}
        if left:
            warnings.warn(
                f"{left[0]} is frozen and so is not averaged, but it differs between the nodes: seed all "
                "ranks alike, or pass its own module too, as in `with net.averaging(model.ema)`",
                stacklevel=2,
            )
    apart = set(travelling.values())
    marks.warn_if_behind(apart)
    norms = [
        own for own in map(buffers.statistics, buffers.norm_layers(model)) if not apart.isdisjoint(own[:2])
    ]
    others = set(model.buffers()).difference(*norms)
    pooled = buffers.mean_buffers(model, net, leave=others, weights=marks.weights_of(model.parameters()))
    yield from ((t, pooled[t] if t in pooled else mean_of(t, net)) for t in travelling.values())


@contextmanager
def showing(model: nn.Module, values: Iterable[tuple[Tensor, Tensor]]) -> Iterator[None]:
    """Inside the block, each of these tensors of `model` holds the value beside it."""
    own: list[tuple[Tensor, Tensor]] = []
    reshard(model)
    shown.append(parameters := set(model.parameters()))
    try:
        for tensor, value in values:
            own.append((tensor, held(tensor).clone()))
            held(tensor).copy_(value)
        torch.clear_autocast_cache()  # it holds the weights as they were
        yield
    finally:
        shown[:] = [each for each in shown if each is not parameters]
        reshard(model)
        for tensor, value in reversed(own):
            held(tensor).copy_(value)
        torch.clear_autocast_cache()


def averaged(model: Module, net: "Network") -> Module:
    if hasattr(model, "_means"):  # Replicas, compiled or not
        return model.average()  # type: ignore[operator]
    if any(map(is_stacked, model.parameters())):
        raise ValueError(
            "this model has parameters with a node axis, so no one node's copy can be made of it: use "
            "`with net.averaging(model)`, or .average() of the Replicas inside it"
        )
    with showing(model, means(model, net, personal=True)):
        return copy_module(model)

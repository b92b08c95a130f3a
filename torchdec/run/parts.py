"""Splitting what a checkpoint holds into tensors with a row per node, and the rest."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdec.network import parallel
from torchdec.network.copying import reshard
from torchdec.network.network import Network
from torchdec.network.stacked import held, is_sharded, is_stacked
from torchdec.optim.flat import like_parameter


def state_of(key: str, part: Any, net: Network) -> dict[str, Any]:
    tensors = _tensors(part)
    if tensors is not None:
        if not _stacked(part) and net.nodes > net.transport.ranks:
            raise ValueError(f"{key} has no node axis, so it is no node's own: pass its state_dict() instead")
        stacked = _stacked(part)
        rows = {
            name: held(t) if stacked else held(t)[None]
            for name, t in tensors.items()
            if isinstance(t, Tensor)
        }
        rest = {name: value for name, value in tensors.items() if name not in rows}
        return {"kind": "tensors", "by_node": rows, "shared": rest}
    if not hasattr(part, "state_dict"):
        return {"kind": "value", "by_node": {}, "shared": part}
    state = dict(part.state_dict())
    if "by_node" in state:
        return {"kind": "node state", "by_node": state.pop("by_node"), "shared": state}
    if isinstance(part, torch.optim.Optimizer):
        raise ValueError(f"{key} is a plain torch optimizer: save the torchdec optimizer that wraps it")
    return {"kind": "state", "by_node": {}, "shared": state}


def check(key: str, part: Any, state: dict[str, Any], net: Network) -> None:
    """Refuse to restore `state` into a part that it does not fit."""
    if _tensors(part) is None and not hasattr(part, "load_state_dict"):
        raise TypeError(f"{key} cannot be restored in place: read it from what load() returns")
    if (_tensors(part) is not None) != (state["kind"] == "tensors") or state["kind"] == "value":
        raise ValueError(f"{key} was saved from another kind of object than a {type(part).__name__}")
    if state["kind"] == "tensors":
        ours, theirs = state_of(key, part, net)["by_node"], state["by_node"]
        for name in {**ours, **theirs}:
            here, there = (
                tuple(side[name].shape[1:]) if name in side else "absent" for side in (ours, theirs)
            )
            if here != there:
                raise ValueError(f"{key}.{name} is {here} here, but {there} in the checkpoint")


@torch.no_grad()
def restore(part: Any, state: dict[str, Any]) -> None:
    if state["kind"] != "tensors":
        own = {"by_node": state["by_node"]} if state["kind"] == "node state" else {}
        part.load_state_dict({**state["shared"], **own})
        return
    stacked, targets = _stacked(part), _tensors(part) or {}
    values = {name: rows if stacked else rows[0] for name, rows in state["by_node"].items()}
    values = {
        name: like_parameter(v, targets[name]) if is_sharded(targets[name]) else v
        for name, v in values.items()
    }
    if isinstance(part, torch.nn.Module):
        part.load_state_dict({**state["shared"], **values})
    else:
        for name, parameter in targets.items():
            parameter.copy_(values[name])


def steps_of(parts: Iterable[Any]) -> int:
    return sum(getattr(part, "steps", 0) for part in parts if isinstance(part, torch.optim.Optimizer))


def partners_of(parts: Iterable[Any], net: Network) -> dict[str, list[int]]:
    """The global ranks that hold other shards of these parts (FSDP2, ZeRO), or else copies of them (DDP)."""
    parameters, shards = [], set()
    for part in parts:
        parameters += _parameters(part)
        shards |= parallel.zero_ranks(getattr(part, "optimizer", None))
    shards |= parallel.mesh_ranks(parameters)
    own = {"shards": sorted(shards), "copies": [] if shards else sorted(parallel.ddp_ranks(parameters))}
    everyone = net.transport.gather_objects(own)
    return {key: sorted({rank for each in everyone for rank in each[key]}) for key in own}


def _tensors(part: Any) -> dict[str, Any] | None:
    """The tensors of a module, a parameter or a list of parameters; None for anything else."""
    if isinstance(part, torch.nn.Module):
        reshard(part)
        return part.state_dict()
    parameters = part if isinstance(part, list | tuple) else [part]
    if parameters and all(isinstance(p, torch.nn.Parameter) for p in parameters):
        return {str(number): p for number, p in enumerate(parameters)}
    return None


def _parameters(part: Any) -> list[Tensor]:
    if isinstance(part, torch.optim.Optimizer):
        return [p for group in part.param_groups for p in group["params"]]
    if isinstance(part, torch.nn.Module):
        reshard(part)
        return list(part.parameters())
    return list((_tensors(part) or {}).values())


def _stacked(part: Any) -> bool:
    return any(map(is_stacked, _parameters(part)))

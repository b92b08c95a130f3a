"""A torch optimizer as each node's own: which may step on stacked tensors, and their state by node."""

import copy
import functools
import io
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, optim
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from torchdec.network.network import Network
from torchdec.network.parallel import is_zero
from torchdec.network.stacked import held, is_sharded, is_stacked
from torchdec.optim.flat import snapshot
from torchdec.optim.sampled import (
    COUNTERS,
    HELD,
    Parts,
    are_level,
    is_counter,
    is_entry,
    is_uneven,
    parameters,
)

ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD, optim.Rprop),
)
_PREFIX = "optimizer."

_under_way: WeakKeyDictionary[Optimizer, Parts] = WeakKeyDictionary()


def is_elementwise(optimizer: Optimizer) -> bool:
    """Whether no entry's update reads another entry. A subclass may break that, so it must say so itself."""
    return type(optimizer) in (*ELEMENTWISE, optim.SparseAdam) or getattr(optimizer, "elementwise", False)


def node_rows(tensor: Tensor, parameter: Tensor) -> Tensor:
    """A view, with a node axis, of a tensor that has the parameter's shape."""
    return tensor.detach() if is_stacked(parameter) else held(tensor)[None]


def check(optimizer: Optimizer, net: Network, user: str) -> None:
    """Refuse what would couple the nodes of a process, or be ignored in silence."""
    if net.nodes > net.transport.ranks and not is_elementwise(optimizer):
        raise ValueError(
            f"{type(optimizer).__name__} is not known to update each entry on its own, so it could couple "
            "the nodes that share a process: start one process per node, use an optimizer such as SGD or "
            "AdamW, or set `optimizer.elementwise = True` if it does"
        )
    if any(group.get("prox") for group in optimizer.param_groups):
        raise ValueError(f"{user} cannot handle a prox, such as an l1 term: remove it, or use DAPG")


def step_rows(optimizer: Optimizer, rows: Tensor | None) -> None:
    """Step on the local nodes at `rows` that have a gradient, at a cost in proportion. None is all."""
    parts = Parts(optimizer, rows)
    try:
        optimizer.step()
    finally:
        parts.finish()


@functools.cache
def serve_bare_optimizers() -> None:
    """Let torch's own optimizers, say of a private head, step on the gradients of sampled nodes."""

    def before(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not is_elementwise(optimizer):
            return None
        after(optimizer)  # in case its last step was interrupted
        closure: Callable[[], Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is not None and any(map(is_stacked, parameters(optimizer))):
            loss = torch.enable_grad()(closure)()
            args, kwargs = (optimizer, lambda: loss), {}
        if is_uneven(optimizer, None):
            _under_way[optimizer] = Parts(optimizer, None)
        return args, kwargs

    def after(optimizer: Optimizer, *_: Any) -> None:
        if not torch.compiler.is_compiling() and optimizer in _under_way:
            _under_way.pop(optimizer).finish()

    register_optimizer_step_pre_hook(before)
    register_optimizer_step_post_hook(after)


def state_by_node(optimizer: Optimizer, nodes: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Copies of the state: as the bare optimizer would load it, and with a row for each of the local `nodes`.

    The two share their memory. A parameter that has had no gradient here has no state, so ranks may differ
    in their keys.
    """
    stored, params = _holder(optimizer).state_dict(), parameters(_holder(optimizer))
    tensors: dict[str, Tensor] = {}
    others: dict[Any, Any] = {}
    bare: dict[Any, Any] = {}
    for i, state in stored["state"].items():
        if not isinstance(i, int):
            others[i] = state
            continue
        for key, value in state.items():
            if key == HELD:
                continue
            if not isinstance(value, Tensor) or value.is_sparse or type(held(value)) is not Tensor:
                others.setdefault(i, {})[key] = value
            elif _has_node_axis(optimizer, params[i], key, value) or (
                HELD in state and is_counter(key, value, params[i])
            ):
                tensors[f"{i}.{key}"] = snapshot(value)
            else:
                tensors[f"{i}.{key}"] = snapshot(held(value)).expand(nodes, *held(value).shape).contiguous()
                bare.setdefault(i, {})[key] = tensors[f"{i}.{key}"][0]
    has_state = [bool(stored["state"].get(i)) for i in range(len(params))]
    tensors["held"] = torch.tensor(has_state, dtype=torch.bool).repeat(nodes, 1)
    for i in range(len(params)):
        if HELD in stored["state"].get(i, ()):
            tensors["held"][:, i] = stored["state"][i][HELD].cpu()
    if others:  # such as LBFGS's history or 8-bit moments, which no plain tensor of a fixed shape could hold
        torch.save(others, stream := io.BytesIO())
        tensors["others"] = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).repeat(nodes, 1)
        tensors["others_size"] = torch.full((nodes,), stream.tell())
    whole = not others and not is_zero(optimizer) and not any(is_stacked(p) or is_sharded(p) for p in params)
    groups = Optimizer.state_dict(optimizer)["param_groups"] if is_zero(optimizer) else stored["param_groups"]
    plain = {"state": bare if whole else {}, "param_groups": copy.deepcopy(groups)}
    return plain, {_PREFIX + key: tensor for key, tensor in tensors.items()}


def load_by_node(
    optimizer: Optimizer, groups: list[dict[str, Any]], by_node: dict[str, Tensor]
) -> dict[str, Tensor]:
    """Undo `state_by_node`, and return the entries of `by_node` that are not the optimizer's."""
    tensors = {key.removeprefix(_PREFIX): t for key, t in by_node.items() if key.startswith(_PREFIX)}
    holder, has_state = _holder(optimizer), tensors.pop("held")
    params = parameters(holder)
    if has_state.shape[1] != len(params):
        raise ValueError(
            f"this state is for {has_state.shape[1]} parameters, not {len(params)}: "
            "build the optimizer as it was"
        )
    state: dict[Any, Any] = {}
    if "others" in tensors:
        raw, size = tensors.pop("others")[0], int(tensors.pop("others_size")[0])
        if size:
            state = torch.load(io.BytesIO(raw[:size].cpu().numpy().tobytes()), "cpu", weights_only=True)
    uneven = _uneven(optimizer, tensors, has_state)
    for name, rows in tensors.items():
        position, _, key = name.partition(".")
        p, holders = params[int(position)], has_state[:, int(position)].nonzero()
        if len(holders):
            whole = _has_node_axis(optimizer, p, key, rows) or (
                int(position) in uneven and is_counter(key, rows, p)
            )
            value = rows if whole else rows[int(holders[0])]
            state.setdefault(int(position), {}).setdefault(key, _laid_out(value, p, key))
    if any(i not in state for i in has_state.any(0).nonzero().flatten().tolist()):
        raise ValueError(
            "this state has lost the optimizer's tensors, as happens when torch.distributed.checkpoint loads "
            "into a new optimizer: use td.save and td.load"
        )
    if holder is not optimizer:
        for group, saved in zip(optimizer.param_groups, groups, strict=True):
            group.update({key: value for key, value in saved.items() if key != "params"})
        groups = holder.state_dict()["param_groups"]  # ZeRO copies the options from its own in each step
    holder.load_state_dict({"state": state, "param_groups": groups})
    for i, p in enumerate(params):  # torch has cast every tensor to its parameter's dtype, and garbled text
        for key, value in state.get(i, {}).items():
            loaded = holder.state[p][key]
            if isinstance(value, str):
                holder.state[p][key] = value
            elif isinstance(value, Tensor) and value.dtype != loaded.dtype:
                holder.state[p][key] = value.to(loaded.device)
    for i in uneven:
        holder.state[params[i]][HELD] = has_state[:, i].cpu().clone()
    return {key: value for key, value in by_node.items() if not key.startswith(_PREFIX)}


def _uneven(optimizer: Optimizer, tensors: dict[str, Tensor], has_state: Tensor) -> set[int]:
    """The positions of the parameters whose counters must be kept by node."""
    params = parameters(optimizer)
    if not is_elementwise(optimizer) or not any(map(is_stacked, params)):
        return set()
    uneven = set((has_state.any(0) & ~has_state.all(0)).nonzero().flatten().tolist())
    for name, rows in tensors.items():
        position, _, key = name.partition(".")
        p, held_here = params[int(position)], has_state[:, int(position)].any()
        if held_here and is_stacked(p) and is_counter(key, rows, p) and not are_level(rows):
            uneven.add(int(position))
    return uneven


def _holder(optimizer: Any) -> Optimizer:
    """The optimizer that has this process's state. ZeRO's own `state_dict` would need all its ranks."""
    return optimizer.optim if is_zero(optimizer) else optimizer


def _laid_out(value: Tensor, parameter: Tensor, key: str) -> Tensor:
    """A copy, in the parameter's memory format and sharding if it has its shape: fused kernels need that."""
    if key in COUNTERS or value.shape != held(parameter).shape:
        return value.clone(memory_format=torch.contiguous_format)
    blank = torch.empty_like(parameter, dtype=value.dtype)
    held(blank).copy_(value)
    return blank


def _has_node_axis(optimizer: Optimizer, parameter: Tensor, key: str, value: Tensor) -> bool:
    return is_stacked(parameter) and is_elementwise(optimizer) and is_entry(key, value, parameter)

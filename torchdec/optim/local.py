"""A torch optimizer as each node's own: which may step on stacked tensors, and their state by node."""

import copy
import io
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from torchdec.network.network import Network
from torchdec.network.parallel import is_zero
from torchdec.network.stacked import held, is_sharded, is_stacked
from torchdec.optim.flat import snapshot

ELEMENTWISE = (
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.ASGD, optim.Rprop),
)
_COUNTERS = {"step", "mu_product", "eta", "mu"}  # their state that is one number for a whole tensor
_PREFIX = "optimizer."


def parameters(optimizer: Optimizer) -> list[Tensor]:
    return [p for group in optimizer.param_groups for p in group["params"]]


def is_elementwise(optimizer: Optimizer) -> bool:
    """Whether no entry's update reads another entry. A subclass may break that, so it must say so itself."""
    return type(optimizer) in ELEMENTWISE or getattr(optimizer, "elementwise", False)


def is_private(optimizer: Optimizer) -> bool:
    return any(kind.__name__ == "DPOptimizer" for kind in type(optimizer).__mro__)


def node_rows(tensor: Tensor, parameter: Tensor) -> Tensor:
    """A view, with a node axis, of a tensor that has the parameter's shape."""
    return tensor.detach() if is_stacked(parameter) else held(tensor)[None]


def pick_rows(tensor: Tensor, rows: Tensor) -> Tensor:
    """Dense rows of a tensor that may be sparse along axis 0."""
    if tensor.is_sparse and tensor.sparse_dim() == 1 and torch.equal(tensor._indices()[0], rows):
        return tensor._values()
    return tensor.index_select(0, rows).to_dense()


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


def step_rows(optimizer: Optimizer, rows: Tensor) -> None:
    """Step on some of the local nodes, at a cost in proportion. The others keep their values and state.

    Counters such as Adam's `step` go on for all nodes, even if `rows` is empty, so that no iterate depends
    on which nodes share a process.
    """
    if not is_elementwise(optimizer) or any(map(is_sharded, parameters(optimizer))):  # the only node rests
        return
    rows = rows.to(parameters(optimizer)[0].device)
    chosen = [p for p in parameters(optimizer) if p.grad is not None or (p.requires_grad and not len(rows))]
    wholes = [(p.data, p.grad, _entries(optimizer, p)) for p in chosen]
    for p, (values, grad, entries) in zip(chosen, wholes, strict=True):
        p.grad, p.data = None, pick_rows(node_rows(values, p), rows)
        p.grad = torch.zeros_like(p) if grad is None else pick_rows(node_rows(grad, p), rows)
        optimizer.state[p].update(
            {key: pick_rows(node_rows(value, p), rows) for key, value in entries.items()}
        )
    try:
        optimizer.step()
    finally:
        rates = {p: group.get("lr") for group in optimizer.param_groups for p in group["params"]}
        for p, (values, grad, entries) in zip(chosen, wholes, strict=True):
            for key, part in _entries(optimizer, p).items():
                if key not in entries:  # every state starts at 0, but for Rprop's step sizes
                    entries[key] = torch.full_like(values, float(rates[p] or 0) * (key == "step_size"))
                node_rows(entries[key], p).index_copy_(0, rows, part)
            optimizer.state[p].update(entries)
            node_rows(values, p).index_copy_(0, rows, p.data)
            p.grad, p.data = None, values
            p.grad = grad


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
            if not isinstance(value, Tensor) or value.is_sparse or type(held(value)) is not Tensor:
                others.setdefault(i, {})[key] = value
            elif _has_node_axis(optimizer, params[i], key, value):
                tensors[f"{i}.{key}"] = snapshot(value)
            else:
                tensors[f"{i}.{key}"] = snapshot(held(value)).expand(nodes, *held(value).shape).contiguous()
                bare.setdefault(i, {})[key] = tensors[f"{i}.{key}"][0]
    has_state = [bool(stored["state"].get(i)) for i in range(len(params))]
    tensors["held"] = torch.tensor(has_state, dtype=torch.bool).repeat(nodes, 1)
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
    for name, rows in tensors.items():
        position, _, key = name.partition(".")
        p, holders = params[int(position)], has_state[:, int(position)].nonzero()
        if len(holders):
            value = rows if _has_node_axis(optimizer, p, key, rows) else rows[int(holders[0])]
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
    return {key: value for key, value in by_node.items() if not key.startswith(_PREFIX)}


def _holder(optimizer: Any) -> Optimizer:
    """The optimizer that has this process's state. ZeRO's own `state_dict` would need all its ranks."""
    return optimizer.optim if is_zero(optimizer) else optimizer


def _laid_out(value: Tensor, parameter: Tensor, key: str) -> Tensor:
    """A copy, in the parameter's memory format and sharding if it has its shape: fused kernels need that."""
    if key in _COUNTERS or value.shape != held(parameter).shape:
        return value.clone(memory_format=torch.contiguous_format)
    blank = torch.empty_like(parameter, dtype=value.dtype)
    held(blank).copy_(value)
    return blank


def _has_node_axis(optimizer: Optimizer, parameter: Tensor, key: str, value: Tensor) -> bool:
    stacked = is_stacked(parameter) and is_elementwise(optimizer)
    return stacked and key not in _COUNTERS and value.shape == parameter.shape


def _entries(optimizer: Optimizer, parameter: Tensor) -> dict[str, Tensor]:
    """The state that has an entry for each of the parameter's."""
    return {
        key: value
        for key, value in optimizer.state[parameter].items()
        if isinstance(value, Tensor) and key not in _COUNTERS and value.shape == parameter.shape
    }

"""A copy of a module that owes nothing to the original, however that was compiled, sharded or wrapped."""

import copy
import types
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchdec.network.stacked import is_sharded

Module = TypeVar("Module", bound=nn.Module)


class Unwrapped(nn.Module):
    """Stands for DistributedDataParallel in a copy: the same names, and no communication."""

    module: nn.Module

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)


def reshard(model: nn.Module) -> None:
    """Make FSDP2 show its shards. After a forward pass alone, its root shows a copy of the whole."""
    for module in filter(_is_fsdp, model.modules()):
        module.reshard()  # type: ignore[operator]


def copy_module(model: Module, memo: dict[int, Any] | None = None) -> Module:
    """A deep copy. FSDP2's shards are joined, which every rank of their mesh must ask for.

    Args:
        memo: what to put in place of some objects, by their id, as for `copy.deepcopy`.
    """
    reshard(model)
    memo = {} if memo is None else memo
    rebuilt: list[tuple[nn.Module, dict[str, Any]]] = []
    for module in model.modules():
        for value in _tensors_in([vars(module)]):
            if id(value) not in memo and (is_sharded(value) or not value.is_leaf):
                memo[id(value)] = _plain(value)
        if isinstance(module, DistributedDataParallel):
            memo[id(module)] = Unwrapped().train(module.training)
            rebuilt.append((module, {"_modules": module._modules}))
        elif _is_fsdp(module):  # its class is made on the spot, from FSDPModule and the user's
            memo[id(module)] = object.__new__(type(module).__bases__[-1])
            rebuilt.append((module, _without_fsdp(vars(module))))
    twin = copy.deepcopy(model, memo)
    for module, attributes in rebuilt:
        vars(memo[id(module)]).update(copy.deepcopy(attributes, memo))
    for module in twin.modules():
        if not hasattr(module, "_orig_mod"):  # a compiled module has rebuilt its own
            functions = {k: v for k, v in vars(module).items() if isinstance(v, types.FunctionType)}
            vars(module).update({name: _rebound(value, memo) for name, value in functions.items()})
    return twin


def _is_fsdp(module: nn.Module) -> bool:
    return hasattr(type(module), "reshard") and hasattr(type(module), "set_requires_gradient_sync")


def _tensors_in(values: Any, depth: int = 4) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif depth and isinstance(value, dict | list | tuple):
            found += _tensors_in(value.values() if isinstance(value, dict) else value, depth - 1)
    return found


def _plain(tensor: Any) -> Tensor:
    """What deepcopy refuses or keeps sharded: a result that forward has cached, or a DTensor."""
    values = (tensor.detach().full_tensor() if is_sharded(tensor) else tensor.detach()).clone()
    return nn.Parameter(values, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else values


def _without_fsdp(attributes: dict[str, Any]) -> dict[str, Any]:
    def foreign(hook: Any) -> bool:
        return getattr(hook, "__module__", "").startswith("torch.distributed.fsdp")

    return {
        name: type(value)((k, v) for k, v in value.items() if not foreign(getattr(v, "hook", v)))
        if name.endswith("_hooks")
        else value
        for name, value in attributes.items()
        if not name.startswith(("__composable_api", "_is_fsdp", "_fsdp", "_compiled_call_impl"))
    }


def _rebound(value: Any, memo: dict[int, Any], depth: int = 6) -> Any:
    """After `model.forward = decorate(model.forward)`, a deep copy would still run the original's weights."""
    if isinstance(value, nn.Module | torch.Tensor):
        return memo.get(id(value), value)
    if isinstance(value, types.MethodType) and id(value.__self__) in memo:
        return types.MethodType(value.__func__, memo[id(value.__self__)])
    if not isinstance(value, types.FunctionType) or not depth:
        return value
    if compiled := getattr(value, "_torchdynamo_orig_callable", None):
        return _rebound(compiled, memo, depth - 1)
    cells = tuple(
        cell if cell == types.CellType() else types.CellType(_rebound(cell.cell_contents, memo, depth - 1))
        for cell in value.__closure__ or ()
    )
    defaults = tuple(_rebound(default, memo, depth - 1) for default in value.__defaults__ or ())
    twin = types.FunctionType(value.__code__, value.__globals__, value.__name__, defaults or None, cells)
    twin.__kwdefaults__ = value.__kwdefaults__
    vars(twin).update({name: _rebound(each, memo, depth - 1) for name, each in vars(value).items()})
    return twin

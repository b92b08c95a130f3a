"""Frozen parameters, held once for all local nodes and copied when one is written to or unfrozen.

Such a parameter keeps its shape, with a stride of 0 along the node axis. Alone, that would let `p[3] = 0`
reach every node. So the parameter and its views are of a subclass that sees each write coming, gives every
node its own row, and turns into a plain tensor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch._C import DisableTorchFunctionSubclass as as_plain_tensors
from torch.utils._pytree import tree_leaves

Replay = Callable[[Tensor], Tensor]  # takes a view again, from the parameter's new memory

_OPERATORS = ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_WRITES = {"__setitem__", *(f"__i{name}__" for name in _OPERATORS)}
# These would give views if the rows lay apart, so a write to their result is meant for the parameter.
_RESHAPES = {"view", "view_as", "reshape", "reshape_as", "flatten", "ravel", "contiguous"}


class Separated(Exception):
    """A forward pass was about to write to a shared parameter. It is no longer shared: run the pass again."""


class Shared(Tensor):
    """A view of a `SharedParameter`."""

    _parameter: "SharedParameter"
    _replay: Replay
    _lent = False  # to a forward pass, in which it stands for every node

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        first: Any = args[0] if args else None
        with as_plain_tensors():
            if name == "copy_" and _is_whole(first) and _has_equal_rows(args[1], first):
                first[0].copy_(args[1].expand_as(first)[0])
                return first
            for tensor in tree_leaves(_written(function, name, args, kwargs)):
                if isinstance(tensor, Shared):
                    tensor._separate()
            if not isinstance(first, Shared):
                return function(*args, **kwargs)
            if function == Tensor.data.__set__:  # type: ignore[attr-defined]
                first._release(None)
                function(*args)
                return reshare(first)
            copied = name in _RESHAPES and first.stride()[:1] == (0,) and name.startswith("view")
            result = function(first.contiguous() if copied else first, *args[1:], **kwargs)
            if name in ("numpy", "__array__"):
                result.flags.writeable = False
            for i, part in enumerate(result) if type(result) in (tuple, list) else [(None, result)]:
                if type(part) is Tensor and (name in _RESHAPES or torch._C._is_alias_of(part, first)):  # type: ignore[attr-defined]
                    first._adopt(part, partial(_again, first._replay, function, args[1:], kwargs, i))
            return result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        with as_plain_tensors():
            if not _is_whole(self):
                return self.clone()
        copy = share(plain(self)[0].clone(), len(self))
        return memo.setdefault(id(self), copy if isinstance(self, nn.Parameter) else copy.detach())

    def _adopt(self, view: Any, replay: Replay) -> None:
        view.__class__ = Shared
        view._parameter, view._replay, view._lent = self._parameter, replay, self._lent
        self._parameter._views[id(view)] = view

    def _separate(self) -> None:
        parameter, lent = self._parameter, self._lent
        with torch.inference_mode(False):  # or the rows could never be trained
            parameter._release(parameter.detach().contiguous())
        if lent:
            raise Separated

    def _release(self, rows: Tensor | None) -> None:
        """Become a plain tensor, over the parameter's new `rows` if there are any."""
        if rows is not None:
            self.data = self._replay(rows)
        self._parameter._views.pop(id(self), None)
        self.__class__ = Tensor  # type: ignore[assignment]
        del self._parameter, self._replay, self._lent


class SharedParameter(Shared, nn.Parameter):
    _views: "WeakValueDictionary[int, Shared]"
    _replay = staticmethod(Tensor.detach)

    @property
    def _parameter(self) -> "SharedParameter":  # type: ignore[override]
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return nn.Parameter(plain(self), requires_grad=False).__reduce_ex__(protocol)

    def _release(self, rows: Tensor | None) -> None:
        for view in list(self._views.values()):
            view._release(rows)
        del self._views
        self.__class__ = nn.Parameter  # type: ignore[assignment]
        if rows is not None:
            self.data = rows


def share(row: Tensor, nodes: int) -> nn.Parameter:
    """A frozen parameter in which each of the nodes has this very row."""
    parameter = nn.Parameter(row.expand(nodes, *row.shape), requires_grad=False)
    reshare(parameter)
    return parameter


def reshare(parameter: Any) -> None:
    """Guard a parameter that has come to hold one row for all nodes, as by loading or unpickling."""
    if isinstance(parameter, SharedParameter) or not isinstance(parameter, nn.Parameter):
        return
    if parameter.stride()[:1] == (0,) and len(parameter) > 1:
        if isinstance(parameter, Shared):  # assigned from another module's state_dict
            parameter._release(None)
        if parameter.requires_grad:
            parameter.data = parameter.data.contiguous()
        else:
            parameter.__class__, parameter._views = SharedParameter, WeakValueDictionary()  # type: ignore[attr-defined]


def is_shared(tensor: Tensor) -> bool:
    return type(tensor) is SharedParameter


def plain(tensor: Tensor) -> Tensor:
    """The same memory without the guard, to be read only."""
    with as_plain_tensors():
        return tensor.detach()


def lend(parameter: Any) -> Tensor:
    """The one row, for a forward pass. Writing to it raises `Separated`."""
    row = parameter[0]
    row._lent = True
    return row


def _written(function: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """The arguments that a call changes. Unfreezing counts, since the nodes will then differ."""
    if name == "requires_grad_" or function == Tensor.requires_grad.__set__:  # type: ignore[attr-defined]
        return args[0] if (*args[1:], *kwargs.values(), True)[0] else None
    if name in _WRITES or (name.endswith("_") and not name.endswith("__") and name != "share_memory_"):
        return args[0] if args else kwargs.get("tensor")
    if kwargs.get("max_norm") is not None:  # an embedding rescales the rows that it looks up
        return args
    return args[0] if kwargs.get("inplace") else kwargs.get("out")


def _is_whole(tensor: Any) -> bool:
    if not isinstance(tensor, Shared):
        return False
    return (tensor.shape, tensor.stride()) == (tensor._parameter.shape, tensor._parameter.stride())


def _has_equal_rows(source: Any, like: Tensor) -> bool:
    if not isinstance(source, Tensor):
        return False
    rows = source.expand_as(like)
    return rows.stride(0) == 0 or torch.equal(rows[:1].expand_as(rows), rows)


def _again(parent: Replay, function: Any, args: Any, kwargs: Any, part: int | None, rows: Tensor) -> Tensor:
    result = function(parent(rows), *args, **kwargs)
    return result if part is None else result[part]

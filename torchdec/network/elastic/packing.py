"""Plain data with tensors in it, as JSON and raw bytes. Unlike pickle, reading it can run no code."""

import math
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.network import plain
from torchdec.network.transport import as_bytes

_DTYPES = {str(dtype): dtype for dtype in vars(torch).values() if isinstance(dtype, torch.dtype)}
_spare: deque[np.ndarray] = deque(maxlen=4)


def block(shape: Sequence[int]) -> Tensor:
    """Bytes for a message, in the memory of one no longer used: new pages cost more than the mixing."""
    memory = np.empty(0, np.uint8)
    with suppress(IndexError):
        memory = _spare.pop()
    if len(memory) != math.prod(shape):
        memory = np.empty(math.prod(shape), np.uint8)
    weakref.finalize(lent := memory.reshape(shape), _spare.append, memory)
    return torch.from_numpy(lent)


def pack(value: Any) -> tuple[bytes, list[np.ndarray]]:
    """A description, and the tensors' bytes. Those share memory with contiguous tensors on the CPU."""
    buffers: list[np.ndarray] = []
    return plain.encode(_describe(value, buffers)), buffers


def unpack(description: bytes, fill: Callable[[np.ndarray], None]) -> Any:
    """Undo `pack`. `fill` is called on the bytes of each new tensor, in the order that `pack` gave."""
    return _build(plain.decode(description), fill)


def copied(value: Any) -> Any:
    """As it would arrive: on the CPU, and sharing no memory with the original."""
    description, buffers = pack(value)
    sources = iter(buffers)
    return unpack(description, lambda room: np.copyto(room, next(sources)))


def _describe(value: Any, buffers: list[np.ndarray]) -> list[Any]:
    describe = partial(_describe, buffers=buffers)  # a recursive closure would keep them until a collection
    match value:
        case Tensor() if hasattr(value, "__tensor_flatten__"):  # such as 8-bit moments
            names, context = value.__tensor_flatten__()
            inner = {name: getattr(value, name) for name in names}
            return ["subclass", _name(type(value)), describe([inner, context, [*value.shape]])]
        case Tensor() if value.is_sparse:
            return ["sparse", describe([value._indices(), value._values(), [*value.shape]])]
        case Tensor() if type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided:
            buffers.append(_bytes(value.detach().cpu().resolve_conj().contiguous()))
            return ["tensor", str(value.dtype), [*value.shape]]
        case torch.dtype():
            return ["dtype", str(value)]
        case torch.device():
            return ["device", value.type]
        case dict():
            return ["dict", [[describe(key), describe(each)] for key, each in value.items()]]
        case list() | tuple():
            return ["list" if isinstance(value, list) else "tuple", list(map(describe, value))]
    return ["plain", value]


def _build(node: list[Any], fill: Callable[[np.ndarray], None]) -> Any:
    build = partial(_build, fill=fill)
    match node:
        case ["plain", value]:
            return value
        case ["tensor", "torch.uint8", [1, size]] if size:
            fill(_bytes(tensor := block([1, size])))
            return tensor
        case ["tensor", dtype, shape]:
            fill(_bytes(tensor := torch.empty(shape, dtype=_DTYPES[dtype], device="cpu")))
            return tensor
        case ["sparse", parts]:
            return torch.sparse_coo_tensor(*build(parts), check_invariants=True)
        case ["subclass", name, parts]:
            return _subclass(name).__tensor_unflatten__(*build(parts), None)
        case ["dtype", name]:
            return _DTYPES[name]
        case ["device", kind]:
            return torch.device(kind)
        case ["dict", items]:
            return {build(key): build(each) for key, each in items}
        case ["list" | "tuple" as kind, items]:
            return (list if kind == "list" else tuple)(map(build, items))
    raise ValueError("a message holds something that is not plain data")


def _bytes(tensor: Tensor) -> np.ndarray:
    return as_bytes(tensor).numpy()


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _subclass(name: str) -> Any:
    """Among the kinds of tensor that this process has loaded already. Nothing is imported."""
    kinds: list[type] = [Tensor]
    for kind in kinds:
        if _name(kind) == name:
            return kind
        kinds += kind.__subclasses__()
    raise ValueError(f"a message holds a {name}, which this process does not know")

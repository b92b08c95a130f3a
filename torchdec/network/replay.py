"""Running a closure several times on the same random numbers."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

_undos: ContextVar[list[Callable[[], None]] | None] = ContextVar("undos", default=None)


def on_rewind(undo: Callable[[], None]) -> None:
    """For whatever counts draws of its own: how to take back the last one, should it be replayed."""
    if (undos := _undos.get()) is not None:
        undos.append(undo)


@contextmanager
def replaying(device: torch.device) -> Iterator[Callable[[], None]]:
    """Yields a function that takes back the block's draws from torch's, numpy's and Python's generators."""
    python, cpu = random.getstate(), torch.get_rng_state()
    numpy: Any = np.random.get_state(legacy=False)
    if "key" in numpy["state"]:  # numpy reads a list back ten times faster than its own array
        numpy["state"]["key"] = numpy["state"]["key"].tolist()
    backend = None if device.type == "cpu" else torch.get_device_module(device)
    own = backend and backend.get_rng_state(device)
    undos: list[Callable[[], None]] = []

    def rewind() -> None:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(cpu)
        if backend:
            backend.set_rng_state(own, device)
        while undos:
            undos.pop()()

    token = _undos.set(undos)
    try:
        yield rewind
    finally:
        _undos.reset(token)

"""The methods. Each is a `torch.optim.Optimizer`, loaded on first use from its row in the table."""

import importlib
from typing import Any

from torchdec.optim.table import METHODS

_ROWS = {name: row for row in METHODS for name in (row.name, *row.aliases)}
__all__ = [*_ROWS, "Method", "State"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _ROWS[name].load() if name in _ROWS else getattr(importlib.import_module(f"{__name__}.base"), name)


def __dir__() -> list[str]:
    return __all__

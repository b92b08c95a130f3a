"""Checks of arguments, worded the same everywhere."""

import difflib
import importlib
import math
from collections.abc import Iterable
from numbers import Integral
from types import ModuleType
from typing import SupportsFloat


def positive(name: str, value: float | None, *, zero: bool = False) -> float:
    """The value as a finite float above 0 (or at 0, with `zero`)."""
    if value is None:
        raise ValueError(f"{name} is missing: pass {name}=")
    if isinstance(value, str | bool):
        raise ValueError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(
            f"{name} must be a finite number {'of at least' if zero else 'above'} 0, got {value}"
        )
    return float(value)


def count(name: str, value: int | None, *, least: int = 1) -> int:
    """The value as a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def check_version(version: object, newest: int, what: object = "this state") -> None:
    """Refuse a stored format that is later than the `newest` which this release reads."""
    if version not in range(1, newest + 1):
        raise ValueError(f"{what} has format version {version!r}: upgrade torchdec to read it")


def rounded(value: SupportsFloat) -> float:
    """To 12 digits. The rest depend on the order of sums, and ranks must agree on whatever they derive."""
    return float(f"{float(value):.12g}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest choice, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"did you mean {known[near[0]]!r}?" if near else f"choose from {', '.join(known.values())}"


def one_of(name: str, value: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}: {suggestion(value, choices)}")
    return value


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ModuleNotFoundError(
            f'{purpose} needs {module}: run `pip install ".[{extra}]"` in the torchdec checkout, '
            f"or `pip install {module.partition('.')[0]}`"
        ) from error

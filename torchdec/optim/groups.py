"""The options of parameter groups: checking them, and storing them as plain data."""

from collections.abc import Collection
from typing import Any

from torchdec.common.checks import positive
from torchdec.optim.row import Row
from torchdec.optim.table import METHODS
from torchdec.prox.base import Blocks, Prox
from torchdec.prox.operators import from_dict

Group = dict[str, Any]

_BOOKKEEPING = {"params", "param_names", "name"}


def check_groups(groups: list[Group], row: Row | None, name: str, options: Collection[str]) -> None:
    """Refuse what the method would otherwise ignore in silence."""
    for group in groups:
        if "lr" in options:
            positive("lr", group["lr"], zero=True)
        for key, value in group.items():
            if key == "prox" and value is not None:
                _check_prox(value, row, name)
            elif key == "maximize" and value and row and row.family != "saddle":
                raise ValueError(f"{name} only minimizes: for a group with maximize=True use MirrorProx")
            elif key not in {"prox", "maximize", *options, *_BOOKKEEPING}:
                raise ValueError(f"{name} has no option {key!r} for a parameter group: remove it")


def _check_prox(prox: Any, row: Row | None, name: str) -> None:
    if not isinstance(prox, Prox):
        raise TypeError(f"prox must be one of td.prox, such as td.prox.L1(0.1), got {prox!r}")
    enough = ("euclidean", "any") if prox.euclidean else ("any",)
    if row and row.prox not in enough:
        able = ", ".join(other.name for other in METHODS if other.prox in enough)
        raise ValueError(f"{name} cannot handle prox={prox}: use one of {able}")


def joint_prox(groups: list[Group], widths: list[int]) -> Prox:
    parts = [group.get("prox") for group in groups]
    if not any(parts):
        return Prox()
    return parts[0] or Prox() if len(parts) == 1 else Blocks([part or Prox() for part in parts], widths)


def to_plain(group: Group) -> Group:
    return {**group, "prox": group["prox"].to_dict()} if group.get("prox") else group


def from_plain(group: Group) -> Group:
    return {**group, "prox": from_dict(group["prox"])} if group.get("prox") else group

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


def check_groups(groups: list[Group], row: Row, options: Collection[str]) -> None:
    """Refuse what the method would otherwise ignore in silence."""
    for group in groups:
        if "lr" in options:
            positive("lr", group["lr"], zero=True)
        for key, value in group.items():
            if key == "prox" and value is not None:
                _check_prox(value, row)
            elif key == "maximize" and value and not row.saddle:
                raise ValueError(
                    f"{row.name} only minimizes{row.undeclared('oracle')}: for a group with maximize=True "
                    "use MirrorProx"
                )
            elif key not in {"prox", "maximize", *options, *_BOOKKEEPING}:
                raise ValueError(f"{row.name} has no option {key!r} for a parameter group: remove it")


def _check_prox(prox: Any, row: Row) -> None:
    if not isinstance(prox, Prox):
        raise TypeError(f"prox must be a td.prox.Prox, such as td.prox.L1(0.1), got {prox!r}")
    if not row.handles(prox):
        able = ", ".join(other.name for other in METHODS if other.handles(prox))
        raise ValueError(f"{row.name} cannot handle prox={prox}{row.undeclared('prox')}: use one of {able}")


def joint_prox(groups: list[Group], widths: list[int]) -> Prox:
    parts = [group.get("prox") for group in groups]
    if not any(parts):
        return Prox()
    return parts[0] or Prox() if len(parts) == 1 else Blocks([part or Prox() for part in parts], widths)


def to_plain(group: Group) -> Group:
    return {**group, "prox": group["prox"].to_dict()} if group.get("prox") else group


def restored_proxes(stored: list[Group], groups: list[Group]) -> list[Prox | None]:
    """Each stored group's prox. A user's own kind is restored into the one that the group has now."""
    if len(stored) != len(groups):
        raise ValueError(f"this state has {len(stored)} parameter groups, not {len(groups)}: pass the same")
    pairs = zip(stored, groups, strict=True)
    return [from_dict(old["prox"], new.get("prox")) if old.get("prox") else None for old, new in pairs]

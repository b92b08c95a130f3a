"""The table of methods. It drives `td.optim`, the command line, the docs' list and the generic tests."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, get_args

from torchdec.common.checks import one_of, suggestion
from torchdec.optim import changing, deep, dual, federated, finite_sum, nonsmooth, saddle, smooth
from torchdec.optim.row import Row

if TYPE_CHECKING:
    from torchdec.topology.schedule import Schedule

METHODS: tuple[Row, ...] = tuple(
    row
    for family in (smooth, changing, dual, nonsmooth, saddle, finite_sum, deep, federated)
    for row in family.ROWS
)
TRAITS = ("oracle", "graphs", "convexity", "prox", "exact", "constraint")  # that a user's class can declare


def _folded(name: str) -> str:
    return name.lower().replace("+", "plus").replace("-", "").replace("_", "").strip()


def find(name: str | type) -> Row:
    """The row of a class, or of a method named in any letter case, with or without hyphens."""
    if not isinstance(name, str):
        from torchdec.optim.stateful import Stateful  # the table itself loads without torch

        if not (isinstance(name, type) and issubclass(name, Stateful)):
            raise TypeError(f"a method is a name, or a subclass of td.optim.Method, got {name!r}")
        return row_of(name)
    for row in METHODS:
        if _folded(name) in map(_folded, (row.name, *row.aliases)):
            return row
    near = suggestion(name, (row.name for row in METHODS))
    raise ValueError(f"unknown method {name!r}: {near} (`torchdec methods` lists them)")


def first(suits: Callable[[Row], object]) -> str:
    """The name of the first method that suits, for a message to advise."""
    return next(filter(suits, METHODS)).name


def row_of(kind: type) -> Row:
    """A class outside the table has its own traits, over its listed ancestor's row or the defaults."""
    listed = {(f"torchdec.optim.{row.module}", row.name): row for row in METHODS}
    traits: dict[str, Any] = {}
    for base in kind.__mro__:
        if row := listed.get((base.__module__, base.__name__)):
            break
        traits = vars(base).get("_traits", {}) | traits
    if row and base is kind:
        return row
    return replace(row or Row("", "", "", ""), name=kind.__name__, aliases=(), own_class=kind, **traits)


def checked_traits(traits: dict[str, Any]) -> dict[str, Any]:
    """What a user's class declares of its row."""
    for name, value in traits.items():
        kind = Row.__annotations__[one_of("trait of a method", name, TRAITS)]
        if kind is not bool:
            one_of(name, value, get_args(kind))
    return traits


def check_graph(row: Row, schedule: "Schedule") -> None:
    """Refuse a network that the method's theory excludes, and name a method that accepts it."""
    if objection := row.graph_objection(schedule):
        others = [other for other in METHODS if other.accepts(schedule)]
        others = [other for other in others if other.convexity == "none" or row.convexity != "none"]
        traits = ("oracle", "exact", "decay", "family")  # in which the advice should be alike, by weight
        best = max(others, key=lambda other: [getattr(other, each) == getattr(row, each) for each in traits])
        raise ValueError(f"{row.name} {objection}: use {best.name}, or another topology")


def check_takes_constraint(method: str | Row) -> None:
    rows = [method] if isinstance(method, Row) else [row for row in METHODS if row.name == method]
    for row in (row for row in rows if not row.constraint):
        able = ", ".join(other.name for other in METHODS if other.constraint)
        raise ValueError(
            f"{row.name} needs a network{row.undeclared('constraint')}, and cannot take a Constraint: "
            f"use one of {able}"
        )

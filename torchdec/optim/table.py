"""The table of methods. It drives `td.optim`, the command line, the docs' list and the generic tests."""

from typing import TYPE_CHECKING

from torchdec.common.checks import suggestion
from torchdec.optim import changing, deep, dual, federated, finite_sum, nonsmooth, saddle, smooth
from torchdec.optim.row import GRAPHS, Row

if TYPE_CHECKING:
    from torchdec.topology.schedule import Schedule

METHODS: tuple[Row, ...] = tuple(
    row
    for family in (smooth, changing, dual, nonsmooth, saddle, finite_sum, deep, federated)
    for row in family.ROWS
)


def _folded(name: str) -> str:
    return name.lower().replace("+", "plus").replace("-", "").replace("_", "").strip()


def find(name: str) -> Row:
    """The row of a method, named in any letter case, with or without hyphens."""
    for row in METHODS:
        if _folded(name) in map(_folded, (row.name, *row.aliases)):
            return row
    near = suggestion(name, (row.name for row in METHODS))
    raise ValueError(f"unknown method {name!r}: {near} (`torchdec methods` lists them)")


def row_of(kind: type) -> Row | None:
    """The row of a class or of its nearest listed ancestor."""
    rows = {(f"torchdec.optim.{row.module}", row.name): row for row in METHODS}
    return next(
        (rows[key] for base in kind.__mro__ if (key := (base.__module__, base.__name__)) in rows), None
    )


def check_graph(row: Row, schedule: "Schedule") -> None:
    """Refuse a network that the method's theory excludes, and name a method that accepts it."""
    if row.accepts(schedule):
        return
    others = [other for other in METHODS if other.accepts(schedule)]
    best = max(others, key=lambda o: (o.oracle == row.oracle, o.exact == row.exact, o.family == row.family))
    kind = "fixed" if schedule.period == 1 else "changing"
    direction = "undirected" if schedule.symmetric else "directed (its weights are not symmetric)"
    raise ValueError(
        f"{row.name} needs {GRAPHS[row.graphs]}, but this graph is {kind} and {direction}: "
        f"use {best.name}, or another topology"
    )


def check_takes_constraint(name: str) -> None:
    able = [row.name for row in METHODS if row.constraint]
    if name in {row.name for row in METHODS} - set(able):
        raise ValueError(
            f"{name} needs a network, and cannot take a Constraint: use one of {', '.join(able)}"
        )

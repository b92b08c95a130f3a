"""A row of the table of methods: what a method needs, and where it comes from."""

import importlib
import inspect
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from torchdec.topology.schedule import Schedule

Oracle = Literal[
    "gradient",  # of a smooth loss
    "subgradient",
    "values",  # a zeroth-order estimate, from td.oracles
    "conjugate",  # the primal response to a dual variable
    "saddle",  # gradients of both players
    "closure",  # the method calls the closure itself, at points or on rows of its choice
    "optimizer",  # whatever the wrapped torch optimizer takes
]

GRAPHS = {
    "fixed": "a fixed undirected graph",
    "changing": "an undirected graph, fixed or changing",
    "balanced": "doubly stochastic weights, as on any undirected or one-peer graph",
    "directed": "a fixed graph, directed or not",
    "any": "any graph",
    "server": "the 'server' topology",
}


@dataclass(frozen=True)
class Row:
    name: str
    module: str  # below torchdec.optim, as "family.file"
    source: str
    use: str  # when to choose it
    oracle: Oracle = "gradient"
    graphs: Literal["fixed", "changing", "balanced", "directed", "any", "server"] = "fixed"
    convexity: Literal["strong", "convex", "none"] = "convex"  # the least that it needs
    reach: Literal["neighbours", "global scalar", "server"] = "neighbours"
    exact: bool = True  # whether it converges linearly to the solution of a smooth, strongly convex problem
    prox: Literal["none", "euclidean", "any"] = "none"  # the geometries in which groups may have a prox
    constraint: bool = False  # whether it takes td.Constraint in place of a network
    aliases: tuple[str, ...] = ()

    @property
    def family(self) -> str:
        return self.module.partition(".")[0]

    def load(self) -> Any:
        return getattr(importlib.import_module(f"torchdec.optim.{self.module}"), self.name)

    def keywords(self) -> list[str]:
        """The keyword-only arguments of the method's constructor."""
        parameters = inspect.signature(self.load()).parameters.values()
        return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]

    def accepts(self, schedule: "Schedule") -> bool:
        fixed = schedule.period == 1
        return {
            "fixed": fixed and schedule.symmetric,
            "changing": schedule.symmetric,
            "balanced": schedule.balanced,
            "directed": fixed,
            "any": True,
            "server": schedule.server,
        }[self.graphs]

"""A row of the table of methods: what a method needs, what it can do, and why it objects."""

import importlib
import inspect
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from torchdec.prox.base import Prox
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

NEURAL_SGD_LR = 0.1


@dataclass(frozen=True)
class Row:
    name: str
    module: str  # below torchdec.optim, as "family.file"; empty for a user's class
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

    # The rest says how a run sets the method up.
    sampled: bool = True  # whether its oracle may be sampled
    batch_rule: Literal["constant", "linear"] | None = None  # of its theory's batches for a target accuracy
    decay: Literal["batches", "noise"] | None = None  # its step falls like 1/k under batches, or any noise
    budget: bool = False  # it plans by a `budget` of rounds, and has `planned_steps` and `finished`
    default_budget: int | None = None
    clients: bool = False  # only its `active_nodes`, `clients` in all, need a gradient
    line_search: bool = False  # its closure returns the losses, on all rows, and few steps are needed
    nonconvex_lr: float | None = None  # in place of the step from a smoothness that is only a guide
    since_rules_2: tuple[str, ...] = ()  # constants that a run under the first rules does not pass
    own_class: type | None = field(default=None, repr=False)  # a user's, which is not in the table

    @property
    def family(self) -> str:
        return self.module.partition(".")[0]

    @property
    def saddle(self) -> bool:
        return self.oracle == "saddle" or self.family == "saddle"

    @property
    def nonsmooth(self) -> bool:
        """Whether it minimizes from bounded subgradients, and so needs no smoothness."""
        return self.oracle in ("subgradient", "values")

    @property
    def takes_batches(self) -> bool:
        return "batch_size" in self.keywords() if self.oracle == "closure" else self.sampled

    @property
    def has_lr(self) -> bool:
        return self.oracle == "optimizer" or "lr" in self.keywords()

    def load(self) -> Any:
        return self.own_class or getattr(importlib.import_module(f"torchdec.optim.{self.module}"), self.name)

    def keywords(self) -> list[str]:
        """The constructor's arguments after the parameters and the network, with those that it passes on."""
        names = []
        for base in (base for base in self.load().__mro__ if "__init__" in vars(base)):
            _, *parameters = inspect.signature(base.__init__).parameters.values()
            names += [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
            names += [p.name for p in parameters[2:] if p.kind is p.POSITIONAL_OR_KEYWORD]
            if not parameters or parameters[-1].kind is not inspect.Parameter.VAR_KEYWORD:
                break
        return list(dict.fromkeys(names))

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

    def handles(self, prox: "Prox") -> bool:
        return self.prox == "any" or (self.prox == "euclidean" and prox.euclidean)

    def graph_objection(self, schedule: "Schedule") -> str | None:
        if self.accepts(schedule):
            return None
        return (
            f"needs {GRAPHS[self.graphs]}{self.undeclared('graphs')}, but this graph is {kind_of(schedule)}"
        )

    def objection(self, problem: Any, model: str) -> str | None:
        """Why the method is unsound on one of `td.problems`, if it is. Reads on from the method's name."""
        if problem.saddle and not self.saddle:
            return f"only minimizes, and {model} is a saddle-point problem{self.undeclared('oracle')}"
        if self.saddle and not problem.saddle:
            return f"solves saddle-point problems, which {model} is not"
        if not problem.convex and self.convexity != "none":
            return f"needs a convex loss{self.undeclared('convexity')}, which {model} does not have"
        if not (problem.smooth or self.nonsmooth or self.saddle):
            return f"needs a smooth loss{self.undeclared('oracle')}, which {model} does not have"
        if problem.prox and not self.handles(problem.prox):
            return f"cannot handle {problem.prox if self.saddle else 'an l1 term'}{self.undeclared('prox')}"
        if self.convexity == "strong" and not (problem.linear or problem.constant("strong_convexity")):
            remedy = "has only if you set --l2 above 0" if problem.shards else "does not have"
            return f"needs a strongly convex loss, which {model} {remedy}"
        return self.graph_objection(problem.net.schedule)

    def undeclared(self, trait: str) -> str:
        """For a message about a user's class, whose author may know better."""
        return f" (unless its class declares another {trait}=; see td.optim.Method)" if self.own_class else ""


def kind_of(schedule: "Schedule") -> str:
    direction = "undirected" if schedule.symmetric else "directed (its weights are not symmetric)"
    return f"{'fixed' if schedule.period == 1 else 'changing'} and {direction}"

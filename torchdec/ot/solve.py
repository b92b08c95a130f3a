"""`td.barycenter`."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import count, one_of, positive
from torchdec.network.network import Network
from torchdec.network.transport import Transport
from torchdec.ot import ibp
from torchdec.ot.costs import as_cost
from torchdec.ot.gossip import LocalGossip
from torchdec.ot.implicit import FixedPoint, ImplicitGradient, converged
from torchdec.ot.kernel import Kernel
from torchdec.ot.measures import as_measures, local_owners
from torchdec.ot.network_gossip import NetworkGossip
from torchdec.ot.oracle import EntropicOracle

SOLVERS = ("momentum", "ibp", "saa", "sampled-saa")
DEFAULT_TOL = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass(frozen=True)
class BarycenterResult:
    """What `td.barycenter` found. All but `estimates` is the same on every rank.

    Attributes:
        barycenter: a histogram of mass 1, after any leading axes of the input.
        converged: whether `error` is within `tol`.
        rounds: of the network; without one, iterations.
        error: the largest L1 distance between neighbours' estimates, or a node's and its measures'.
        history: (rounds, error) at each measurement.
        estimates: each local node's own estimate, along a new first axis.
    """

    barycenter: Tensor
    converged: bool
    rounds: int
    error: float
    history: list[tuple[int, float]] = field(repr=False)
    estimates: Tensor = field(repr=False)


def barycenter(
    histograms: Any,
    cost: Any,
    reg: float,
    *,
    weights: Any = None,
    network: Network | None = None,
    owners: Any = None,
    solver: str = "momentum",
    tol: float | None = None,
    max_rounds: int = 30_000,
    momentum_rounds: int = 20_000,
    neighbours_only: bool = False,
    seed: int | None = None,
    callback: Callable[[int, float, Tensor], None] | None = None,
) -> BarycenterResult:
    """The histogram p that minimizes Σ w_i W(p, q_i), for the entropic Wasserstein distance W.

    W is the least <cost, π> + reg Σ π ln π over plans π with row sums p and column sums q_i. Gradients
    flow from the result's `barycenter` to histograms, weights and cost. Failing to converge gives a
    `RuntimeWarning`.

    Args:
        histograms: (..., measures, bins), or (..., measures, *shape) on a grid; each is scaled to mass 1.
            With a network, this process's share.
        cost: a `td.ot.Grid`, or a matrix from the barycenter's bins (rows) to the histograms' (columns).
        reg: the weight of the entropy. Smaller is sharper and slower.
        weights: (..., measures), equal by default. They are scaled to sum to 1 over the whole network.
        network: without one, all the measures are on this machine.
        owners: the node, of `network.local_nodes`, that holds each row. By default a node holds one.
        solver: "momentum", "ibp" (the same without momentum), "saa" or "sampled-saa" (by `SPDSTM`).
        tol: the `error` to stop at: 1e-6 in float64 and 1e-4 in float32 by default. 0 runs all rounds.
        max_rounds: the most rounds.
        momentum_rounds: after these, "momentum" goes on as "ibp".
        neighbours_only: relay the restart and stopping tests along the links, in place of collectives.
        seed: of "sampled-saa", by default the network's.
        callback: called with the rounds, the error and the local nodes' estimates at each measurement.

    Examples:
        >>> left, right = torch.eye(9)[[1, 7]]  # all mass in bin 1, and all in bin 7
        >>> result = td.barycenter(torch.stack([left, right]), td.ot.Grid(9), reg=0.01)
        >>> result.converged, int(result.barycenter.argmax())
        (True, 4)
    """
    transport = network.transport if network else Transport()
    with transport.together():
        cost = as_cost(cost)
        measures = as_measures(histograms, cost, weights)
        q, shape = measures.q.detach(), (*measures.batch, *measures.shape)
        oracle = EntropicOracle(Kernel(cost, reg, q.device))
        limits = ibp.Limits(
            DEFAULT_TOL[q.dtype] if tol is None else positive("tol", tol, zero=True),
            count("max_rounds", max_rounds),
            count("momentum_rounds", momentum_rounds, least=0) if solver == "momentum" else 0,
            neighbours_only,
        )
        inputs = measures.q, measures.weights, cost.to(q.device) if isinstance(cost, Tensor) else None
        tracked = [x is not None and x.requires_grad and torch.is_grad_enabled() for x in inputs]
        if one_of("solver", solver, SOLVERS).endswith("saa") and (any(tracked) or neighbours_only):
            raise ValueError(f"{solver!r} has no gradient and no neighbours_only form: use 'momentum'")
        if network:
            owners = local_owners(owners, len(q), network.local_nodes)
        elif owners is not None or neighbours_only:
            raise ValueError("owners and neighbours_only describe a network: pass network= too")

    if transport.ranks > 1:
        facts = {"the barycenter's shape": shape, "the dtype": str(q.dtype), "reg": reg, "the solver": solver}
        gradients = {"which of histograms, weights and cost need gradients": tracked}
        transport.agree(facts | gradients | asdict(limits) | {"the cost": oracle.kernel.summary()})

    with torch.no_grad(), torch.autocast(q.device.type, enabled=False):
        shares = measures.weights.detach()
        gossip = NetworkGossip(shares, owners, network, q.dtype) if network else LocalGossip(shares)

        def estimates(p: Tensor) -> Tensor:
            return gossip.means(p).to(q.dtype).reshape(-1, *shape)

        def observe(rounds: int, error: float, p: Tensor) -> None:
            if callback:
                callback(rounds, error, estimates(p))

        if solver.endswith("saa"):
            from torchdec.ot import saa  # the optimizers are slow to import

            outcome = saa.solve(oracle, q, gossip, limits, observe, sampled=solver != "saa", seed=seed)
        else:
            outcome = ibp.solve(oracle, q, gossip, limits, observe)
        duals, _, p = outcome.response
        mean = gossip.average(gossip.means(p))
        mean = (mean / mean.sum(-1, keepdim=True)).to(q.dtype)

    if any(tracked):
        mean = ImplicitGradient.apply(*inputs, FixedPoint(mean, duals, oracle, gossip, limits))
    return BarycenterResult(
        mean.reshape(shape),
        converged("the barycenter", outcome, limits.tol),
        outcome.rounds,
        outcome.history[-1][1],
        outcome.history,
        estimates(p),
    )

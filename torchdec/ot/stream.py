"""The barycenter of a stream of histograms, by stochastic approximation."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import count, one_of, positive
from torchdec.ot.costs import as_cost, as_real
from torchdec.ot.kernel import Kernel
from torchdec.ot.measures import as_measures
from torchdec.ot.oracle import EntropicOracle
from torchdec.prox.operators import Simplex

FLOOR = 1e-10  # of a projected step: the gradient is infinite where a bin is empty


class StreamingBarycenter:
    """Estimates the barycenter of the distribution that histograms come from, seeing each once.

    This is the survey's SA approach (Dvinskikh 2020). From a uniform p, for the k-th histogram q,
    Sinkhorn's iteration finds the centred duals u at which the plan from q has row sums p. Then

        "entropic":  p ∝ p exp(-u / (k + 10));      "projected":  p = the projection of p - u / k

    and the answer is the mean of the p, weighted by k. The survey's step is the projected one, which
    keeps landing on the simplex's boundary and is far less accurate.

    Args:
        cost: a `td.ot.Grid`, or a matrix of the costs of moving mass between bins.
        reg: the weight of the entropy. Smaller is sharper and slower.
        step: "entropic" or "projected", the update of p.
        tol: the L1 error in the row sums at which Sinkhorn's iteration stops.
        max_iterations: the most that it takes for one histogram.

    Attributes:
        seen: the histograms so far.
        converged: whether Sinkhorn's iteration reached `tol` for each. It warns when it does not.
    """

    def __init__(
        self,
        cost: Any,
        reg: float,
        *,
        step: str = "entropic",
        tol: float = 1e-4,
        max_iterations: int = 20_000,
    ) -> None:
        self._cost, self._reg = as_cost(cost), positive("reg", reg)
        self._step = one_of("step", step, ("entropic", "projected"))
        self._tol, self._max_iterations = positive("tol", tol), count("max_iterations", max_iterations)
        self.seen, self.converged = 0, True

    @torch.no_grad()
    def update(self, histogram: Any) -> Tensor:
        """Take one `histogram`, and return the estimate so far."""
        values = as_real("histogram", histogram)
        measures = as_measures(values[None], self._cost)
        if measures.batch:
            raise ValueError(f"update() takes one histogram at a time, got shape {tuple(values.shape)}")
        q = measures.q.double()
        if not self.seen:
            self._oracle = EntropicOracle(Kernel(self._cost, self._reg, q.device))
            self._log_p = q.new_zeros(1, self._oracle.kernel.rows).log_softmax(1)
            self._mean = self._log_p.exp()
        duals = self._gradient(q)
        self.seen += 1
        if self._step == "entropic":
            self._log_p = (self._log_p - duals / (self.seen + 10)).log_softmax(1)
        else:
            free = 1 - FLOOR * duals.numel()
            moved = self._log_p.exp() - duals / self.seen
            self._log_p = (FLOOR + free * Simplex()(moved / free)).log()
        self._mean = self._mean.lerp(self._log_p.exp(), 2 / (self.seen + 1))
        return self._mean.to(values.dtype, copy=True).reshape(measures.shape)

    def _gradient(self, q: Tensor) -> Tensor:
        """The gradient in p of the transport cost W(p, q), divided by reg."""
        p, duals = self._log_p.exp(), torch.zeros_like(self._log_p[None])
        for _ in range(self._max_iterations):
            plans = self._oracle(duals, q)
            duals = duals + self._log_p - plans.log_p
            if (error := float(torch.dist(plans.p, p, 1))) <= self._tol:
                break
        else:
            self.converged = False
            warnings.warn(
                f"the plan for histogram {self.seen} did not converge: its error is {error:.2g} after "
                f"{self._max_iterations} iterations. Raise max_iterations, reg or tol",
                RuntimeWarning,
                stacklevel=4,
            )
        return duals[0] - duals.mean()

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchdec.common.checks import count
from torchdec.network.network import Network
from torchdec.network.stacked import is_sharded
from torchdec.network.tree import Tree
from torchdec.optim.base import Params, State
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.smooth.active_set import refined_point
from torchdec.optim.smooth.proximal_newton import proximal_point
from torchdec.optim.smooth.secants import Secants
from torchdec.prox.base import Prox
from torchdec.prox.operators import L1

ARMIJO = 1e-4  # the share of the promised decrease that a step must deliver
FEATURES_PER_OUTPUT, MOST_FEATURES = 1000, 2048  # beyond, P costs more traffic and time than it saves
EXACT_SOLVE, ROUGH_SOLVE = (1e-9, 20_000), (0.03, 300)  # the tolerance and iterations of a proximal step
CONTRADICTION = (
    "the losses contradict their gradients, so LBFGS cannot make progress: the closure must return the very "
    "losses that it differentiates, and they must be smooth. For mini-batches or dropout use Gossip; after "
    "changing the loss, call opt.restart()"
)


class LBFGS(ClosureMethod):
    """Limited-memory BFGS (Liu and Nocedal 1989) on exact means. It needs neither L nor μ, nor convexity.

        Z = argmin g·(Z - X) + (Z - X)·B(Z - X)/2 + h(Z);   X' = X + t (Z - X)

    g is the mean gradient at X, B the estimate of the Hessian, and h the groups' prox. t starts at 1, and
    shrinks until the mean loss falls enough. All nodes hold the same point, and the answer is X.

    A step tries one t: it calls the closure once, and sums the losses and gradients through the server, or
    up a spanning tree and down again, which is charged twice the tree's depth in rounds. The closure calls
    `backward` and returns each local node's loss. It must use the same rows at every step, and no dropout.

    Args:
        history: how many of the latest steps B learns from. Each takes two vectors in a process.
        problem: the `td.problems.Ridge` or `Logistic` that the closure evaluates. B then starts from its
            curvature matrix, which joins the sum at steps 0, 2, 4, 8 and so on, or once for `Ridge`.
        curvature: whether to sum that matrix, which reveals second moments of the rows. By default it is
            summed for up to 1,000 features an output, and 2,048 in all.

    Examples:
        >>> net = td.Network("ring", nodes=8)
        >>> x = net.replicate(torch.zeros(1))
        >>> def closure():
        ...     losses = (x[:, 0] - torch.arange(8.0)).square()
        ...     losses.sum().backward()
        ...     return losses
        >>> opt = td.optim.LBFGS([x], net)
        >>> for _ in range(5):
        ...     losses = opt.step(closure)
        >>> with opt.solution():
        ...     print(round(x[0].item(), 3))
        3.5
    """

    def __init__(
        self,
        params: Params,
        net: Network,
        *,
        history: int = 30,
        problem: Any = None,
        curvature: bool | None = None,
    ) -> None:
        super().__init__(params, net)
        if any(map(is_sharded, self._flat.parameters)):
            raise ValueError("LBFGS needs a node's whole model in one process: under FSDP2, use Gossip")
        self.history, self._tree = count("history", history), Tree(net)
        self.rounds_per_step = self._tree.rounds
        self.curvature = _sums_curvature(problem, curvature)
        self._problem: Any = problem if self.curvature else None
        if self.curvature and (
            problem.net is not net or list(map(id, self._flat.parameters)) != [id(problem.x)]
        ):
            raise ValueError(
                "LBFGS's problem has another network or other parameters: "
                "pass problem.groups() and problem.net"
            )

    @property
    def gradient_norm(self) -> float:
        """Of the mean loss at the answer, without the prox's term. Infinite before the first step."""
        s = self._variables
        return math.inf if s is None or s.line is None else float(torch.linalg.vector_norm(s.line["g"]))

    @property
    def disclosure(self) -> str:
        way = "the server gets each node's" if self.net.schedule.server else "a spanning tree carries sums of"
        if not self.curvature:
            return f"{way} losses and gradients"
        return (
            f"{way} losses, gradients and second moments of the rows, which can give away a small node's "
            "rows; --option curvature=false keeps the moments back, and takes more rounds"
        )

    def _start(self, x: Tensor) -> State:
        # The tensors are the same on every node, so they lie in dicts, which are stored once.
        return State(line=None, secants=None, loss=0.0, first_loss=0.0, promise=0.0, t=1.0)

    def _iterate_with(self, s: State, x: Tensor) -> Tensor:
        point = self._common_start(x) if s.line is None else x[0].clone()
        loss, g, P = self._means(point.expand_as(x))
        with torch.autocast(x.device.type, enabled=False):
            if s.line is None:
                self._aim(s, self._first_estimate(s, loss, g, P), point, loss, g)
            else:
                self._search(s, Secants(**s.secants), point, loss, g, P)
        # Unlike processors round differently, and nothing else would keep their points together.
        return self.net.transport.broadcast(s.line["X"].lerp(s.line["Z"], s.t)).expand_as(x)

    def _answer(self, s: State, x: Tensor) -> Tensor:
        return x if s.line is None else s.line["X"].expand_as(x)

    def _search(self, s: State, B: Secants, point: Tensor, loss: float, g: Tensor, P: Tensor | None) -> None:
        """Move to the trial point, or shorten the step."""
        X, g0 = s.line["X"], s.line["g"]
        step, change, eps = point - X, g - g0, self._precision
        pairs = (g0, step), (change, step), (step, step), (X, X)
        slope, bend, length, size = torch.stack([a.dot(b) for a, b in pairs]).tolist()
        promise, excess = s.t * s.promise, loss - s.loss - slope  # the loss's excess over its tangent at X
        noise = eps**0.75 * max(abs(s.loss), abs(loss)) + 10 * eps * abs(s.first_loss)
        if promise <= noise and excess <= noise:  # rounding hides it in the losses, but not in the gradients
            excess = bend / 2
        if P is not None:
            B.rebase(P)
        if hessian := P is not None and self._problem.outputs == 1:  # which no pair can improve on
            B.forget()
        short = s.t < 0.01 and length <= 1e-6 * size if size else s.t < 1e-6
        if math.isfinite(excess + bend) and excess <= (1 - ARMIJO) * promise:
            if not hessian and length > (10 * eps) ** 2 * size:
                B.learn(step, change, self.history)
            self._aim(s, B, point, loss, g)
        elif short and abs(bend) + noise < excess < math.inf:  # over a short way, a smooth loss has bend/2
            warnings.warn(CONTRADICTION, stacklevel=2)
            B.forget()
            self._aim(s, B, point, loss, g)
        else:  # to the least of a parabola, and less far than X is long
            shrink = min(0.5, max(0.1, promise / (2 * excess))) if 0 < excess < math.inf else 0.1
            s.t *= min(shrink, math.sqrt(size / length / 2)) if size and 0 < length < math.inf else shrink
            s.secants = vars(B)

    def _aim(self, s: State, B: Secants, X: Tensor, loss: float, g: Tensor) -> None:
        """Start a line search from X. A whole step promises the decrease `promise`, to first order."""
        if type(self._prox) is Prox:
            direction = B.solve(g)
            Z, promise = X - direction, float(g.dot(direction))
        else:
            exact = self.curvature and self._problem.quadratic
            Z, promise = proximal_point(B, X, g, self._prox, *(EXACT_SOLVE if exact else ROUGH_SOLVE))
            if isinstance(self._prox, L1) and B.P is not None and len(X) <= MOST_FEATURES:
                Z, promise = refined_point(B.matrix(), X, g, self._prox.weight, Z)
        if not 0 < promise < math.inf:  # X is the solution, or rounding has spoilt B
            Z, promise = X, 0.0
            B.forget()
        s.line, s.secants, s.loss, s.promise, s.t = {"X": X, "g": g, "Z": Z}, vars(B), loss, promise, 1.0

    def _first_estimate(self, s: State, loss: float, g: Tensor, P: Tensor | None) -> Secants:
        """Without P, the first step has length 1."""
        norm, none = float(torch.linalg.vector_norm(g)), g.new_empty(0, len(g))
        if not math.isfinite(loss + norm):
            raise FloatingPointError(
                f"LBFGS cannot start where the mean loss is {loss} and its gradient's norm {norm}: check the "
                "data and the first parameters"
            )
        s.first_loss, B = loss, Secants(none, none, 1 / (norm or 1.0))
        if P is not None:
            B.rebase(P)
        return B

    def _common_start(self, x: Tensor) -> Tensor:
        """Nodes that differ, as they do after another method, start from their mean."""
        first = self.net.transport.broadcast(x[0].clone())
        return self._tree.mean(x.sum(0)) if self.net.maximum((x != first).any(1).int()) else first

    def _means(self, x: Tensor) -> tuple[float, Tensor, Tensor | None]:
        """One sum: the mean loss and gradient at `x`, and the curvature matrix if it is due."""
        parts = [self._oracle(x).sum(0), self._losses().to(x).sum()[None]]
        width, n = x.shape[1], self.steps
        if due := self.curvature and (
            n == 0 or (n > 1 and n.bit_count() == 1 and not self._problem.quadratic)
        ):
            P = self._problem.curvature()
            rows, columns = torch.triu_indices(*P.shape, device=P.device)
            parts.append(P[rows, columns])
        mean = self._tree.mean(torch.cat(parts))
        if due:
            P[rows, columns] = P[columns, rows] = mean[width + 1 :]
        return float(mean[width]), mean[:width].clone(), P if due else None

    def _losses(self) -> Tensor:
        rows, losses = self._flat.rows, self._loss
        if not isinstance(losses, Tensor | float) or torch.as_tensor(losses).numel() != rows:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else repr(losses)
            raise ValueError(
                f"LBFGS needs a loss for each of the {rows} local nodes, but the closure returned {found}: "
                "call losses.sum().backward() in it, and return losses"
            )
        if all(p.grad is None for p in self._flat.parameters):
            raise ValueError("the closure left no gradient for LBFGS: call losses.sum().backward() in it")
        return losses.detach() if isinstance(losses, Tensor) else torch.tensor(losses, dtype=torch.float64)

    @property
    def _precision(self) -> float:
        """The rounding error of the coarsest numbers that the closure works with."""
        tensors = [*self._flat.parameters, self._losses()]
        return max(torch.finfo(each.dtype).eps for each in tensors)


def _sums_curvature(problem: Any, asked: bool | None) -> bool:
    if asked not in (None, True, False):
        raise ValueError(f"curvature must be true or false, got {asked!r}")
    if not hasattr(problem, "curvature"):
        if asked:
            raise ValueError(
                "only a smooth linear model has a curvature matrix: leave out curvature, or pass "
                "problem=td.problems.Logistic(...) or Ridge(...)"
            )
        return False
    narrow = problem.features <= min(MOST_FEATURES, FEATURES_PER_OUTPUT * problem.outputs)
    return narrow if asked is None else bool(asked)

"""L-BFGS's estimate of the Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import solve_triangular

# Both make a singular P invertible. The first is the same in every direction, so that the steps head for
# the solution of least norm, as a gradient method's do. The second outweighs the rounding of each column.
EVEN_DAMPING, COLUMN_DAMPING = 1e-8, 1e-12
FLOOR = 0.01  # of the first P, kept in later ones: a rare feature whose rows all fit would have no curvature


@dataclass
class Secants:
    """B: the matrix P/scale, updated by BFGS so that it maps each step s to the gradient's change y.

    Attributes:
        S, Y: a row for each pair, oldest first, scaled so that s·y = 1.
        P, factor: a matrix that acts on each output's weights, and its Cholesky factor. None is the identity.
    """

    S: Tensor
    Y: Tensor
    scale: float
    P: Tensor | None = None
    factor: Tensor | None = None
    first_P: Tensor | None = None

    def forget(self) -> None:
        self.S, self.Y = (pairs.new_empty(0, pairs.shape[1]) for pairs in (self.S, self.Y))

    def rebase(self, P: Tensor) -> None:
        """Start from a new P, which this overwrites, unless it is singular or not finite."""
        if self.first_P is not None:
            P.addcmul_(self.first_P, P.trace() / self.first_P.trace(), value=FLOOR)
        diagonal = P.diagonal()
        diagonal.add_(COLUMN_DAMPING * diagonal + EVEN_DAMPING * diagonal.where(diagonal > 0, math.inf).min())
        factor, failed = torch.linalg.cholesky_ex(P)
        if not failed and factor.isfinite().all():
            self.P, self.factor, self.scale = P, factor.contiguous(), 1.0
            self.first_P = P if self.first_P is None else self.first_P

    def learn(self, s: Tensor, y: Tensor, history: int) -> None:
        product = float(s.dot(y))
        if not product > 0:  # flat or concave: take a fifth of the curvature assumed, so that the steps grow
            y = self.operator()(s) / 5
            product = float(s.dot(y))
        size = float(y.dot(self._base_solve(y)))
        if 0 < product < math.inf and 0 < size < math.inf:
            kept, norm = slice(max(0, len(self.S) + 1 - history), None), math.sqrt(product)
            self.S, self.Y = (
                torch.cat([self.S[kept], s[None] / norm]),
                torch.cat([self.Y[kept], y[None] / norm]),
            )
            self.scale = product / size

    def solve(self, g: Tensor) -> Tensor:
        """B⁻¹ g. Each triangular system is one loop of the two-loop recursion."""
        S, Y = self.S, self.Y
        products = S @ Y.T
        a = solve_triangular(products, S.mv(g)[:, None], upper=True, unitriangular=True)[:, 0]
        r = self._base_solve(g - a @ Y) * self.scale
        b = solve_triangular(products.T, (a - Y.mv(r))[:, None], upper=False, unitriangular=True)[:, 0]
        return r + b @ S

    def operator(self) -> Callable[[Tensor], Tensor]:
        """The product with B."""
        Y, V = self._updates()
        if not len(Y):
            return self._base_times
        return lambda v: self._base_times(v).addmv_(Y.T, Y.mv(v)).addmv_(V.T, V.mv(v), alpha=-1)

    def matrix(self) -> Tensor:
        """B itself, which needs a P."""
        assert self.P is not None
        Y, V = self._updates()
        base = torch.block_diag(*[self.P / self.scale] * (Y.shape[1] // len(self.P)))
        return base.addmm_(Y.T, Y).addmm_(V.T, V, alpha=-1)

    def _updates(self) -> tuple[Tensor, Tensor]:
        """Y and V, such that B = P/scale + YᵀY - VᵀV."""
        S, Y = self.S, self.Y
        base, lower = self._base_times(S), (S @ Y.T).tril(-1)
        factor, failed = torch.linalg.cholesky_ex(base @ S.T + lower @ lower.T)
        if failed:  # the steps have become dependent, up to rounding
            self.forget()
            return self.Y, self.Y
        return Y, solve_triangular(factor, base + lower @ Y, upper=False)

    def _base_times(self, v: Tensor) -> Tensor:
        return (v if self.P is None else (v.reshape(-1, len(self.P)) @ self.P).view(v.shape)) / self.scale

    def _base_solve(self, v: Tensor) -> Tensor:
        if self.factor is None:
            return v
        half = solve_triangular(self.factor, v.view(-1, len(self.factor)).T, upper=False)
        return solve_triangular(self.factor.T, half, upper=True).T.flatten()

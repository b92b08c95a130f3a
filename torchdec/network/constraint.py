"""A linear constraint in place of a network."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.network.links import Operator
from torchdec.network.network import Network


class Constraint(Network):
    """The constraint A x = 0 on one vector x, for the methods whose row in the table allows it.

    Consensus is the case A = sqrt(W). Here there is one node, in this process, and x is all its plain
    parameters, flattened and joined in order. `laplacian` multiplies by AᵀA and counts as a round, and
    `spectrum` describes AᵀA. The set-up is a dense singular value decomposition.

    Args:
        matrix: A, with a column for each coordinate of x: a tensor, an array or a scipy sparse matrix.
            Rows may depend on each other. Give them similar norms, since the steps grow with sqrt(χ).
        seed: the default seed of whatever draws on this constraint.

    Examples:
        >>> td.Constraint([[1, -1, 0]]).project(torch.tensor([3.0, 1.0, 5.0]))
        tensor([2.0000, 2.0000, 5.0000])
    """

    def __init__(self, matrix: Any, *, seed: int = 0) -> None:
        super().__init__("complete", 1, group="local", seed=seed)
        A, rounding = _dense(matrix)
        _, singular, directions = torch.linalg.svd(A, full_matrices=False)
        # Dependent rows leave singular values of the size of rounding. Unit rows tell those from small rows.
        balanced = torch.linalg.svdvals(torch.nn.functional.normalize(A, dim=1, eps=1e-300))
        rank = int((balanced > 4 * rounding * max(A.shape) ** 0.5 * balanced[0]).sum())
        self.shape = tuple(A.shape)
        self._row_space = directions[:rank]
        self._factor = singular[:rank, None] * self._row_space  # it has the same Gram matrix as A
        top, bottom = float(singular[0]) ** 2, float(singular[rank - 1]) ** 2
        self.spectrum.lambda_max, self.spectrum.lambda_min = top, bottom
        self.spectrum.gap = bottom / top

    def __repr__(self) -> str:
        return f"Constraint(shape={self.shape}, rounds={self.rounds})"

    def project(self, x: Tensor) -> Tensor:
        """The nearest point with A x = 0, in the shape of `x`. It counts as no round."""
        row, basis = self._vector(x), self._row_space.to(x)
        return (row - row @ basis.T @ basis).reshape(x.shape)

    def _round(self, operator: Operator, x: Any, advance: bool) -> Any:
        if operator != "laplacian":
            raise ValueError("a Constraint has no neighbours to mix with: use a dual or a penalty method")
        tensors = [x] if isinstance(x, Tensor) else list(x)
        row = self._vector(torch.cat([tensor.flatten() for tensor in tensors]))
        factor = self._factor.to(row)
        self.charge(1, 0)
        parts = (row @ factor.T @ factor).split([tensor.numel() for tensor in tensors])
        results = [part.reshape(like.shape) for part, like in zip(parts, tensors, strict=True)]
        return results[0] if isinstance(x, Tensor) else results

    def _vector(self, x: Tensor) -> Tensor:
        if x.numel() != self.shape[1]:
            raise ValueError(
                f"the constraint's matrix has {self.shape[1]} columns, but x has {x.numel()} coordinates: "
                "give it a column for each coordinate of the parameters"
            )
        return x.detach().flatten()


def _dense(matrix: Any) -> tuple[Tensor, float]:
    """The matrix in float64, and the precision in which it came."""
    if not isinstance(matrix, Tensor):
        matrix = torch.as_tensor(matrix.toarray() if sparse.issparse(matrix) else np.array(matrix))
    if matrix.ndim != 2 or matrix.is_complex():
        raise ValueError(
            f"a constraint needs a real matrix with a row per equation, got {matrix.dtype} of shape "
            f"{tuple(matrix.shape)}"
        )
    A = matrix.detach().to_dense().double()
    if not A.isfinite().all() or not A.any():
        raise ValueError("a constraint's matrix must be finite and not all zero: check its entries")
    return A, torch.finfo(torch.float32 if matrix.dtype == torch.float32 else torch.float64).eps

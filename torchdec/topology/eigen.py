"""Extreme eigenvalues of graph matrices: dense for small graphs, sparse above DENSE_NODES."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

DENSE_NODES = 1200

Product = Callable[[np.ndarray], np.ndarray]


def largest(laplacian: sparse.csr_array) -> float:
    """The largest eigenvalue of a symmetric Laplacian."""
    nodes = laplacian.shape[0]
    if nodes <= DENSE_NODES:
        return float(np.linalg.eigvalsh(laplacian.toarray())[-1])
    try:
        return _lanczos(laplacian.dot, nodes, restarts=30)
    except linalg.ArpackNoConvergence:
        # Long, thin graphs crowd their eigenvalues, but factor cheaply. No eigenvalue exceeds this shift.
        shift = 2 * laplacian.diagonal().max() * (1 + 1e-9)
        return shift - 1 / _lanczos(_solver(shift * sparse.eye_array(nodes) - laplacian), nodes)


def smallest_positive(laplacian: sparse.csr_array) -> float:
    """The second eigenvalue of the symmetric Laplacian of a connected graph."""
    nodes = laplacian.shape[0]
    if nodes <= DENSE_NODES:
        return float(np.linalg.eigvalsh(laplacian.toarray())[1])
    top = 2 * laplacian.diagonal().max()
    try:
        return top - _lanczos(lambda x: _centred(top * x - laplacian @ x), nodes, restarts=30)
    except linalg.ArpackNoConvergence:
        solve = _solver(laplacian[1:, 1:])  # fixing node 0 at zero removes the null space
        return 1 / _lanczos(lambda x: _centred(np.r_[0, solve(_centred(x)[1:])]), nodes)


def contraction(windows: Sequence[Sequence[sparse.csr_array]]) -> float:
    """The root mean square, over the windows, of what their products leave of the worst disagreement."""
    nodes = windows[0][0].shape[0]

    def there_and_back(x: np.ndarray) -> np.ndarray:
        total = np.zeros_like(x)
        for window in windows:
            y = _centred(_through(window, _centred(x)))
            total += _centred(_through([matrix.T for matrix in reversed(window)], y))
        return total / len(windows)

    if nodes <= DENSE_NODES:
        return float(np.sqrt(max(0, np.linalg.eigvalsh(there_and_back(np.eye(nodes)))[-1])))
    if np.abs(there_and_back(_start(nodes))).max() < 1e-20:  # exact averaging, which Lanczos cannot start on
        return 0.0
    return float(np.sqrt(_lanczos(there_and_back, nodes)))


def transient(matrices: Sequence[sparse.csr_array]) -> np.ndarray:
    """Eigenvalues of a product of column-stochastic matrices, but for the 1; of large ones, the leading."""
    nodes = matrices[0].shape[0]
    if nodes <= 2 * DENSE_NODES:
        return np.linalg.eigvals(_through(matrices, _centred(np.eye(nodes))))
    if np.abs(_through(matrices, _centred(_start(nodes)))).max() < 1e-14:
        return np.zeros(1)
    operator = linalg.LinearOperator((nodes, nodes), lambda x: _through(matrices, _centred(x)), dtype=float)
    try:
        return linalg.eigs(operator, 6, ncv=60, maxiter=300, v0=_start(nodes), return_eigenvectors=False)
    except linalg.ArpackNoConvergence:
        raise ValueError(
            f"this directed graph of {nodes} nodes mixes too slowly for its gap to be found: pass gap="
        ) from None


def decay(matrices: Sequence[sparse.csr_array], until: float) -> list[float]:
    """The size of a random disagreement, from 1 down to `until`, as the matrices mix it in turn."""
    x, sizes, turns = _centred(_start(matrices[0].shape[0])), [1.0], itertools.cycle(matrices)
    first = np.linalg.norm(x)
    while sizes[-1] > until:
        x = _centred(next(turns) @ x)
        sizes.append(float(np.linalg.norm(x) / first))
    return sizes


def _through(matrices: Sequence[sparse.csr_array], x: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        x = matrix @ x
    return x


def _centred(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=0)


def _start(nodes: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(nodes)  # fixed, so that all ranks get the same digits


def _solver(matrix: sparse.sparray) -> Product:
    return linalg.splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve


def _lanczos(product: Product, nodes: int, restarts: int | None = None) -> float:
    operator = linalg.LinearOperator((nodes, nodes), product, dtype=float)
    values = linalg.eigsh(
        operator,
        1,
        which="LA",
        ncv=40,
        tol=1e-10,
        maxiter=restarts,
        v0=_start(nodes),
        return_eigenvectors=False,
    )
    return float(values[0])

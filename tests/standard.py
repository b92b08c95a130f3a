"""Problems with known solutions, written without the library's own problems."""

import functools

import networkx as nx
import numpy as np
import torch
from sklearn.datasets import load_digits

import torchdec as td


@functools.cache
def digit_shards():
    """Digits sorted by digit, in 20 shards of 89 rows; the target is +1 for even digits and -1 for odd."""
    pixels, digits = load_digits(return_X_y=True)
    order = np.argsort(digits, kind="stable")[:1780]
    targets = 1.0 - 2 * (digits[order] % 2)
    return torch.tensor(pixels[order] / 16).view(20, 89, 64), torch.tensor(targets).view(20, 89)


class Digits:
    """The standard case: logistic or ridge loss on `digit_shards`, with μ set by the condition number."""

    def __init__(self, loss="logistic", kappa=1000, shards=None):
        self.A, self.b = shards or digit_shards()
        self.loss, (self.nodes, self.rows, self.width) = loss, self.A.shape
        top = float(torch.linalg.matrix_norm(self.A, 2).max()) ** 2 / self.rows
        top *= 0.25 if loss == "logistic" else 1
        self.mu = top / (kappa - 1)
        self.L = top + self.mu
        self.solution = self._newton()

    def gradient(self, x):
        A, b = self.A.to(x.dtype), self.b.to(x.dtype)[:, None]
        margins = x[:, None] @ A.mT
        slopes = -b * torch.sigmoid(-b * margins) if self.loss == "logistic" else margins - b
        return torch.baddbmm(x[:, None], slopes, A, beta=self.mu, alpha=1 / self.rows)[:, 0]

    def _newton(self):
        A, x = self.A.flatten(0, 1), torch.zeros(self.width, dtype=torch.float64)
        for _ in range(25):
            p = torch.sigmoid(A @ x)
            weights = p * (1 - p) if self.loss == "logistic" else torch.ones_like(p)
            hessian = (A.T * weights) @ A / len(A) + self.mu * torch.eye(self.width, dtype=A.dtype)
            x = x - torch.linalg.solve(hessian, self.gradient(x.expand(self.nodes, -1)).mean(0))
        return x


class Stress:
    """A separable quadratic that attains both L = 1 and μ = 1/κ. Its solution is all ones."""

    def __init__(self, nodes, kappa):
        generator = np.random.default_rng(0)
        self.nodes, self.width, self.L, self.mu = nodes, 48, 1.0, 1 / kappa
        leading = np.arange(nodes)[:, None] < np.array([1, 2, nodes // 2, nodes - 1])
        exponents = np.c_[
            np.tile(np.linspace(0, 1, 24), (nodes, 1)),
            generator.random((nodes, 8)),
            generator.integers(2, size=(nodes, 8)),
            leading,
            ~leading,
        ]
        H = float(kappa) ** -exponents
        noise = generator.standard_normal(H.shape) * np.sqrt(H.mean(0))
        self.H, self.B = torch.tensor(H), torch.tensor(H + noise - noise.mean(0))
        self.solution = torch.ones(48, dtype=torch.float64)

    def gradient(self, x):
        return self.H.to(x.dtype) * x - self.B.to(x.dtype)


@functools.cache
def digits(loss="logistic", kappa=1000):
    return Digits(loss, kappa)


def case(letter):
    """The problem and a new network of case "A" (the standard one), "B" or "C"."""
    loss, kappa, graph = {
        "A": ("logistic", 1000, "ring"),
        "B": ("logistic", 10_000, "grid"),
        "C": ("ridge", 100, "path"),
    }[letter]
    return digits(loss, kappa), td.Network(graph, 20)


def changing(name):
    """A new network of 20 nodes: "strides", "matchings", or the directed "chords" and "exponential"."""
    chords = nx.DiGraph([(i, (i + 1) % 20) for i in range(20)] + [(i, (i + 7) % 20) for i in range(0, 20, 4)])
    strides = [f"ring:stride={stride}" for stride in (1, 3, 7, 9)]
    graphs = {"strides": strides, "matchings": "one-peer-ring", "exponential": "one-peer-exponential"}
    return td.Network({**graphs, "chords": chords}[name], 20)


def relative_error(x, solution):
    """The worst node's distance to the solution, over the solution's norm."""
    return float((x.detach() - solution).norm(dim=1).max() / solution.norm())

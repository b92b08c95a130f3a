"""The reference cases, and POT's answers to them."""

import functools
import gzip

import numpy as np
import ot
import torch
from sklearn.datasets import load_digits

import torchdec as td

RAMP = torch.arange(1.0, 21, dtype=torch.float64) / 210


@functools.cache
def threes(count=20):
    digits = load_digits()
    images = torch.from_numpy(digits.data[digits.target == 3][:count])
    return images / images.sum(1, keepdim=True)


def case(name):
    """Histograms, cost and reg: 8 × 8 threes, or narrow bumps spread along a line."""
    if name == "threes":
        return threes(), td.ot.Grid((8, 8)), 0.01
    points, centres = (torch.linspace(*x, dtype=torch.float64) for x in ((0, 1, 200), (0.2, 0.8, 20)))
    return (-((points - centres[:, None]) ** 2) / (2 * 0.05**2)).softmax(1), td.ot.Grid(200), 1e-3


def pot(histograms, cost, reg, weights=None):
    """In its cost matrix, POT has the barycenter's bins in the columns."""
    matrix = cost.matrix() if isinstance(cost, td.ot.Grid) else cost
    weights = None if weights is None else (weights / weights.sum()).numpy()
    options = {"method": "sinkhorn_log", "stopThr": 1e-10, "numItermax": 100_000}
    with np.errstate(divide="ignore"):
        return torch.from_numpy(
            ot.bregman.barycenter(histograms.numpy().T, matrix.numpy().T, reg, weights, **options)
        )


@functools.cache
def reference(name, ramp=False):
    return pot(*case(name), RAMP if ramp else None)


def distance(estimates, target):
    """The worst row's, in L1."""
    return float((estimates - target).abs().sum(-1).max())


def random_problem(measures=3, rows=5, columns=5, seed=0, batch=()):
    """Histograms of mass 1, weights and an asymmetric cost."""
    generator = torch.Generator().manual_seed(seed)
    shapes = (*batch, measures, columns), (*batch, measures), (rows, columns)
    q, weights, cost = (torch.rand(shape, dtype=torch.float64, generator=generator) + 0.1 for shape in shapes)
    return q / q.sum(-1, keepdim=True), weights, cost


def mnist_threes(folder, count):
    images, labels = (
        np.frombuffer(gzip.decompress((folder / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes()), np.uint8)
        for name in ("images-idx3", "labels-idx1")
    )
    return torch.from_numpy(images[16:].reshape(-1, 28, 28)[labels[8:] == 3][:count]).double()

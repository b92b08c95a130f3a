import functools

import networkx as nx
import numpy as np
import torch
from sklearn.datasets import load_digits

import torchdec as td
from tests.optim.harness import Case, Rig, construct
from tests.standard import Digits, Stress, digits, relative_error
from torchdec.data.shards import Shards


@functools.cache
def alike(order):
    """The standard case with its rows "sorted" by digit, "shuffled", or "resampled" to 1,000 a node."""
    if order == "sorted":
        return digits()
    (pixels, labels), generator = load_digits(return_X_y=True), np.random.default_rng(0)
    rows = (
        generator.permutation(1797)[:1780] if order == "shuffled" else generator.integers(1797, size=20_000)
    )
    A, b = torch.tensor(pixels[rows] / 16), torch.tensor(1.0 - 2 * (labels[rows] % 2))
    return Digits(shards=(A.view(20, -1, 64), b.view(20, -1)))


def linear_problem(kind, A, b, net, l2):
    """The library's problem on the local nodes' (k, r, d) rows."""
    return kind(Shards(A.flatten(0, 1), b.flatten(), net, sizes=[A.shape[1]] * len(A)), l2=l2)


def work(name, case, net, *, steps=20_000, every=1, **options):
    """The error, rounds, full gradients and sample gradients of a run to 1e-6 on a logistic `Digits` case."""
    problem, full = linear_problem(td.problems.Logistic, case.A, case.b > 0, net, case.mu), []
    x, constants = problem.x, {"smoothness": case.L, "strong_convexity": case.mu, "rows": case.rows}
    constants |= {"problem": problem, "sample_smoothness": problem.sample_smoothness}
    if "SONATA" in name or name == "SPAG":
        constants["similarity"] = problem.similarity
    opt = construct(name, [x], net, constants, **options)

    def closure(indices=None, weights=None):
        A, b, point = case.A, case.b, x.detach()
        if indices is not None:
            A, b = A.take_along_dim(indices[..., None], 1), b.take_along_dim(indices, 1)
        elif getattr(opt, "on_server", False):
            A, b, point = A[:1], b[:1], point[:1]
        else:
            full.append(None)
        slopes = -b * torch.sigmoid(-b * (point[:, None] @ A.mT)[:, 0]) * (1 if weights is None else weights)
        x.grad = ((slopes[:, None] @ A)[:, 0] / A.shape[1] + case.mu * point).expand_as(x)

    for step in range(1, steps + 1):
        opt.step(closure)
        if step % every == 0 and not (error := relative_error(x, case.solution)) > 1e-6:
            break
    samples = getattr(opt, "sample_gradients", len(full) * case.rows)
    return {"error": error, "rounds": net.rounds, "gradients": len(full), "samples": samples}


def reference(name, order, topology, every=1, **expected):
    measured = work(name, alike(order), td.Network(topology, 20), every=every)
    return [(measured["error"], 1e-6), *((measured[key], value) for key, value in expected.items())]


def sonata_counts():
    """Against exact local solves and two Chebyshev rounds, on a ring of 6: W has the eigenvalues 1 to 4."""
    problem, net, one = Stress(6, 10), td.Network("ring", 6), torch.eye(6).double()
    shifted = (5 * one - 2 * torch.tensor(nx.laplacian_matrix(nx.cycle_graph(6)).toarray())) / 3
    M = (2 * shifted @ shifted - one) / (2 * (5 / 3) ** 2 - 1)
    beta, x = float((problem.H - problem.H.mean(0)).abs().max()), torch.zeros(6, problem.width).double()
    tracked, steps = problem.gradient(x), 0
    while relative_error(x, problem.solution) > 1e-6:
        new = M @ (x - tracked / (problem.H + beta))
        x, tracked, steps = new, M @ tracked + problem.H * (new - x), steps + 1

    y = net.replicate(torch.zeros(problem.width).double())
    opt = td.optim.SONATA([y], net, smoothness=problem.L, strong_convexity=problem.mu, similarity=beta)
    while relative_error(y, problem.solution) > 1e-6 and opt.steps < 2 * steps:
        opt.step(lambda: setattr(y, "grad", problem.gradient(y.detach())))
    return [(relative_error(y, problem.solution), 1e-6), (net.rounds, 2 * steps)]


class BatchRig(Rig):
    def build(self, groups, **options):
        roughest = float(self.net.maximum(self.A.square().sum(2).amax(1))) + self.l2
        return super().build(groups, rows=self.rows, sample_smoothness=roughest, **options)


class ProblemRig(Rig):
    def build(self, groups, **options):
        problem = linear_problem(td.problems.Ridge, self.A, self.b, self.net, self.l2)
        return super().build(groups, problem=problem, **options)


CASES = {
    "AccVREXTRA": Case(
        lambda: reference("AccVREXTRA", "sorted", "ring", 20, rounds=4361, samples=26237),
        margin=1.2,
        rig=BatchRig,
    ),
    "ADFS": Case(
        lambda: reference("ADFS", "sorted", "ring", 20, rounds=3469, samples=6064), margin=1.2, rig=ProblemRig
    ),
    "SONATA": Case(sonata_counts, margin=1.05, steps=200),
    "AccSONATA": Case(
        lambda: reference("AccSONATA", "sorted", "ring", rounds=4151, gradients=4152), margin=1.01, steps=200
    ),
    "SPAG": Case(
        lambda: reference("SPAG", "sorted", "server", rounds=403, gradients=403), margin=1.01, steps=200
    ),
}

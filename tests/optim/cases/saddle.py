import numpy as np

import torchdec as td
from tests.optim.harness import Case, construct
from tests.standard import digit_shards
from torchdec.data.shards import Shards
from torchdec.problems.saddle import Bilinear, MatrixGame

CONSTANTS = ("smoothness", "strong_convexity", "similarity", "sample_smoothness", "lipschitz", "distance")


def bilinear(graph="ring", *, dealt=False):
    """On the standard shards, or with the same rows dealt out in turn, so that the nodes are alike."""
    A, b = (part.flatten(0, 1).numpy() for part in digit_shards())
    order = np.argsort(np.arange(1780) % 20, kind="stable") if dealt else slice(None)
    return Bilinear(Shards(A[order], b[order], td.Network(graph, 20), sizes=[89] * 20), l2=0.1)


def game(geometry="euclidean"):
    return MatrixGame(td.Network("ring", 20), geometry=geometry)


def solve(name, problem, tol, steps, *, every=10, oracle=None, **options):
    """The method after reaching `tol` or taking `steps`, its error, and its oracle calls."""
    constants = {key: getattr(problem, key) for key in CONSTANTS if hasattr(problem, key)}
    opt, calls = construct(name, problem.groups(), problem.net, constants, **options), []

    def closure(indices=None):
        problem.backward(oracle(len(calls)) if oracle else indices if indices is None else select(indices))
        calls.append(1 if indices is None else indices.shape[1] / 89)

    select = problem.shards and problem.shards.select
    while opt.steps < steps:
        opt.step(closure)
        if (tol and opt.steps % every == 0) or opt.steps == steps:
            with opt.solution():
                error = problem.measure().residual
            if not error > tol:
                break
    return opt, error, sum(calls)


def counts(name, problem, tol, rounds, calls, *, steps=None, **options):
    opt, error, used = solve(name, problem, tol, steps or int(1.2 * calls), **options)
    return [(error, tol), (opt.net.rounds, rounds), (used, calls)]


CASES = {
    "MirrorProx": Case(
        lambda: (
            counts("MirrorProx", bilinear(), 1e-3, 4520, 4520)
            + counts("MirrorProx", game(), 1e-3, 1620, 1620)
        ),
        steps=2000,
    ),
    "ExtraGradient": Case(
        lambda: (
            counts("ExtraGradient", bilinear(), 1e-3, 92400, 3696, consensus_rounds=25)
            + counts("ExtraGradient", game(), 1e-2, 39500, 1580, consensus_rounds=25)
        ),
        options={"accuracy": 1e-2},
        error=1e-3,
    ),
    "SaddleSubgradient": Case(lambda: [(solve("SaddleSubgradient", game(), 0, 1000)[1], 0.087)], error=0.07),
    "SaddleSimilarity": Case(
        lambda: counts("SaddleSimilarity", bilinear(dealt=True), 1e-3, 9680, 7986, steps=150, every=1),
        steps=200,
    ),
    "SaddleVR": Case(
        lambda: counts("SaddleVR", bilinear(), 1e-3, 3897, 3898),
        options={"batch_size": 2, "rows": 8, "sample_smoothness": 4.0},
        steps=3000,
    ),
}

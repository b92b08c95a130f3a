"""Long reference counts of dual and saddle-point methods

The cases that are too long for the tests, on digits over a ring of 20. Each figure is the measured count, or
the error after a fixed number of steps, over the reference value. Random methods get a margin of 2, and the
others 1.1. None of this depends on the machine.
"""

import networkx as nx

from benchmarks.common import Figure
from tests.optim.cases import dual, saddle
from tests.standard import digits


def figure(what, measured, reference, *, reached=True, margin=1.1):
    ratio = measured / reference if reached else float("inf")
    return Figure(what, ratio, at_most=margin, detail=f"{measured:,.6g} against {reference:,.6g}")


def dual_figures():
    for name, rounds in (("SPDSTM", 112_015), ("RestartedRRMA", 48_158)):
        opt, error = dual.solve(name, 1e-6, int(1.2 * rounds))
        yield figure(f"{name}, rounds to 1e-6", opt.net.rounds, rounds, reached=error <= 1e-6)
    for name, error in (("ACSA", 2.8e-5), ("ACSA2", 1.3e-7), ("RRMA", 1.3e-3)):
        yield figure(f"{name}, error after 16,000 rounds", *dual.spent(name, 16_000, error)[0])

    variance = 0.01 * float(digits("ridge").solution.square().sum())
    opt, error, draws = dual.solve_noisy("RestartedRRMA", 60_000, variance=variance, restart_every=4000)
    for what, measured, reference in (("rounds", opt.net.rounds, 27_973), ("draws", draws, 2.0e6)):
        yield figure(
            f"RestartedRRMA, sampled, {what} to 1e-3", measured, reference, reached=error <= 1e-3, margin=2
        )

    opt, error, gradients = dual.solve_inexactly(1e-6, 700)
    for what, measured, reference in (("calls", opt.steps, 568), ("gradients", gradients, 44_120)):
        yield figure(f"MSDA, inner solve, {what} to 1e-6", measured, reference, reached=error <= 1e-6)


def saddle_figures():
    cases = [
        ("MirrorProx", "bilinear", saddle.bilinear(), 1e-6, 18_610, {}),
        ("MirrorProx", "bilinear, Chebyshev", saddle.bilinear(), 1e-6, 52_108, {"consensus_rounds": 7}),
        ("MirrorProx", "entropic game", saddle.game("entropic"), 1e-3, 15_120, {}),
        ("ExtraGradient", "bilinear", saddle.bilinear(), 1e-6, 348_552, {}),
        ("SaddleSimilarity", "bilinear, alike", saddle.bilinear(dealt=True), 1e-6, 19_760, {}),
        ("SaddleVR", "bilinear", saddle.bilinear(), 1e-6, 13_213, {}),
        (
            "SaddleVR",
            "bilinear, batches of 10",
            saddle.bilinear(),
            1e-3,
            7330,
            {"batch_size": 10, "rows": 89},
        ),
    ]
    for name, case, problem, tol, rounds, options in cases:
        steps = 400 if name == "SaddleSimilarity" else 25_000
        opt, error, _ = saddle.solve(name, problem, tol, steps, **options)
        margin, what = 2 if "rows" in options else 1.1, f"{name}, {case}, rounds to {tol:g}"
        yield figure(what, opt.net.rounds, rounds, reached=error <= tol, margin=margin)

    error = saddle.solve("ExtraGradient", saddle.bilinear(), 0, 20_000, local_steps=5)[1]
    yield figure("ExtraGradient, 5 local steps, error after 20,000 calls", error, 0.16)
    broken = [nx.restricted_view(nx.cycle_graph(20), [], [(t, (t + 1) % 20)]).copy() for t in range(20)]
    error = saddle.solve("ExtraGradient", saddle.bilinear(broken), 0, 5000, consensus_rounds=10)[1]
    yield figure("ExtraGradient, changing graph, error floor with 10 rounds a call", error, 0.071)


def figures():
    yield from dual_figures()
    yield from saddle_figures()

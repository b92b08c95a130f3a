"""Rounds on non-smooth losses

CommunicationSliding against Subgradient, both with their defaults, on a ring of 20 nodes that hold the digits
sorted by label: a hinge loss on a ball, and the geometric median of the nodes' mean rows. Each method gets
the first budget of 25, 50, 100, ... rounds after which the worst node's excess loss is 0.01 of the start's.
"""

from functools import partial

import torchdec as td
from benchmarks.common import Figure, report
from tests.nonsmooth import solve


def first_budget(method, name):
    for doublings in range(12):
        opt, error = solve(method, name, 25 * 2**doublings)
        if error <= 0.01:
            return opt
    raise RuntimeError(f"{method} is still at {error:.2g} on {name}")


def main():
    figures = []
    for name, title in (("svm", "SVM"), ("median", "Geometric median")):
        plain, sliding = (first_budget(method, name) for method in ("Subgradient", "CommunicationSliding"))
        detail = " against ".join(f"{o.net.rounds:,} rounds and {o.steps:,} calls" for o in (plain, sliding))
        ratio = plain.net.rounds / sliding.net.rounds
        figures.append(
            Figure(
                f"{title}: Subgradient's rounds over CommunicationSliding's",
                ratio,
                at_least=32,
                detail=detail,
            )
        )
    opt, error = solve("ZOSA", "median", 100, estimator=partial(td.oracles.TwoPoint, radius=0.004))
    detail = f"{opt.steps:,} two-point estimates"
    what = "Geometric median: ZOSA's error after 100 rounds"
    figures.append(Figure(what, error, "", at_most=0.038, detail=detail, listed=False))
    report(__file__, figures)


if __name__ == "__main__":
    main()

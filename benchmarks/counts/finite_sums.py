"""The long reference counts of the methods for finite sums and for similar data.

Rounds and gradients to an error of 1e-6 on the standard case, as a share of the reference counts. These
runs are too long for the tests. Deterministic methods may exceed them by 1%, and random ones exceed the top
of the reference range by 20%.
"""

import torchdec as td
from benchmarks.common import Figure
from tests.optim.cases.finite_sum import alike, work
from tests.standard import changing

CHEBYSHEV, DIGING = {"consensus_rounds": 7}, {"form": "diging"}
RUNS = [  # method, rows, graph, options, reference rounds and gradients (of single rows for AccVREXTRA)
    ("SONATA", "sorted", "ring", {}, 37_555, 37_556),
    ("SONATA", "sorted", "strides", {}, 166_315, 37_556),
    ("SONATA", "sorted", "matchings", {}, 225_330, 37_556),
    ("AccSONATA", "sorted", "strides", {}, 18_383, 4152),
    ("AccSONATA", "sorted", "matchings", {}, 24_906, 4152),
    ("AccSONATA", "resampled", "ring", {}, 917, 3145),
    ("AccVREXTRA", "sorted", "ring", CHEBYSHEV, 8925, 22_958),
    ("AccVREXTRA", "sorted", "ring", DIGING, 95_508, 286_317),
    ("AccVREXTRA", "sorted", "ring", DIGING | CHEBYSHEV, 46_480, 19_670),
]


def figure(name, order, graph, options, rounds, gradients):
    net, random = td.Network("ring", 20) if graph == "ring" else changing(graph), name == "AccVREXTRA"
    done = work(name, alike(order), net, steps=80_000, every=10 if random else 1, **options)
    used = round(done["samples" if random else "gradients"])
    share = max(done["rounds"] / rounds, used / gradients) if done["error"] <= 1e-6 else float("inf")
    setting = ", ".join([name, graph, f"{order} rows", *(f"{key}={value}" for key, value in options.items())])
    detail = f"{done['rounds']:,} rounds and {used:,} gradients, against {rounds:,} and {gradients:,}"
    return Figure(setting, share, at_most=1.2 if random else 1.01, detail=detail)


def figures():
    return (figure(*run) for run in RUNS)

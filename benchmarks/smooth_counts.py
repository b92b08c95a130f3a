"""Rounds and gradients of the smooth methods

Each method runs with its defaults on the standard case (logistic regression on digits, 20 nodes, condition
number 1,000) until every node is within 1e-6 of the solution, relative to its norm. The first figures are the
best counts on the ring. The others are the reference cases that are too long for the tests; a target is the
reference count plus 1%. Counts do not depend on the machine.
"""

from benchmarks.common import Figure, report
from tests.optim.cases.changing import solve_adom
from tests.optim.smooth.tools import Descent
from tests.standard import case, changing, digits

SETTINGS = {
    "ring": lambda: case("A"),
    "grid, condition number 10,000": lambda: case("B"),
    "path, ridge": lambda: case("C"),
    "strides": lambda: (digits(), changing("strides")),
    "matchings": lambda: (digits(), changing("matchings")),
    "directed chords, condition number 100": lambda: (digits("logistic", 100), changing("chords")),
}

# Method, options, setting, and the reference rounds and gradients.
LONG = [
    ("EXTRA", {}, "ring", 10_313, 10_313),
    ("CatalystEXTRA", {}, "grid, condition number 10,000", 14_171, 14_171),
    ("AccDNGD", {}, "ring", 28_305, 28_305),
    ("APD", {}, "ring", 28_305, 28_305),
    ("ConsensusAGD", {"consensus": "plain"}, "path, ridge", 214_484, 142),
    ("GradientTracking", {"form": "plain"}, "ring", 51_572, 51_573),
    ("GradientTracking", {"form": "atc"}, "strides", 25_776, 12_889),
    ("GradientTracking", {"form": "atc"}, "matchings", 26_656, 13_329),
    ("AccGT", {}, "matchings", 40_488, 964),
    ("AccGT", {"consensus_rounds": 2}, "matchings", 28_244, 14_122),
    ("ADOMPlus", {}, "matchings", 34_071, 34_071),
    ("ADOMPlus", {"consensus_rounds": 41}, "strides", 65_559, 1599),
    ("PushDIGing", {}, "directed chords, condition number 100", 48_125, 48_125),
]


def solved(name, setting, expected, **options):
    """The method at an error of 1e-6. The error is looked at every 0.1% of the `expected` steps."""
    descent = Descent(name, *SETTINGS[setting](), **options)
    while not descent.run(1 + expected // 1000).error() <= 1e-6:
        if descent.opt.steps > 2 * expected:
            raise SystemExit(f"{name} on {setting} has not converged in {descent.opt.steps:,} steps")
    return descent.opt


def figure(what, opt, reference):
    detail = f"{opt.steps:,} oracle calls"
    return Figure(what, opt.net.rounds, "rounds", at_most=round(1.01 * reference), detail=detail)


def nesterov_gradients(problem):
    """What one machine with all the data needs."""
    x = y = 0 * problem.solution
    root, steps = (problem.mu / problem.L) ** 0.5, 0
    while (x - problem.solution).norm() > 1e-6 * problem.solution.norm():
        previous, x = x, y - problem.gradient(y.expand(problem.nodes, -1)).mean(0) / problem.L
        y, steps = x + (1 - root) / (1 + root) * (x - previous), steps + 1
    return steps


def best_on_the_ring():
    runs = {name: solved(name, "ring", 999) for name in ("APAPC", "OPAPC", "Mudag", "DAPG", "PenaltySTM")}
    fastest = min(runs, key=lambda name: runs[name].net.rounds)
    thriftiest = min(runs, key=lambda name: runs[name].steps)
    gradients, yardstick = runs[thriftiest].steps, nesterov_gradients(digits())
    return [
        Figure("Fewest rounds", runs[fastest].net.rounds, "rounds", at_most=1400, detail=fastest),
        Figure(
            "Fewest gradients, over those of Nesterov's method on one machine",
            gradients / yardstick,
            at_most=1.05,
            detail=f"{thriftiest}: {gradients} against {yardstick}",
        ),
    ]


def main():
    figures = best_on_the_ring()
    for name, options, setting, rounds, calls in LONG:
        label = ", ".join([name, *(f"{key}={value}" for key, value in options.items())])
        figures.append(figure(f"{label}: {setting}", solved(name, setting, calls, **options), rounds))
    opt, error = solve_adom(changing("matchings"), 50_000)
    if not error <= 1e-6:
        raise SystemExit(f"ADOM stopped at an error of {error:.2g}")
    report(__file__, [*figures, figure("ADOM: matchings, ridge", opt, 23_893)])


if __name__ == "__main__":
    main()

"""The survey's optimal methods

Logistic regression on scikit-learn's digits, sorted by label over a ring of 20 nodes, with a condition number
of 1,000. Five accelerated methods run with their defaults until every node is within 1e-6 of the solution,
relative to its norm. A round is one exchange with the neighbours. The counts do not depend on the machine.
"""

from benchmarks.common import Figure, report
from tests.optim.smooth.tools import Descent
from tests.standard import case, digits


def solved(name, setting, expected, **options):
    """The method at an error of 1e-6. The error is looked at every 0.1% of the `expected` steps."""
    descent = Descent(name, *setting, **options)
    while not descent.run(1 + expected // 1000).error() <= 1e-6:
        if descent.opt.steps > 2 * expected:
            raise SystemExit(f"{name} has not converged in {descent.opt.steps:,} steps")
    return descent.opt


def nesterov_gradients(problem):
    """What one machine with all the data needs."""
    x = y = 0 * problem.solution
    root, steps = (problem.mu / problem.L) ** 0.5, 0
    while (x - problem.solution).norm() > 1e-6 * problem.solution.norm():
        previous, x = x, y - problem.gradient(y.expand(problem.nodes, -1)).mean(0) / problem.L
        y, steps = x + (1 - root) / (1 + root) * (x - previous), steps + 1
    return steps


def best_on_the_ring():
    runs = {name: solved(name, case("A"), 999) for name in ("APAPC", "OPAPC", "Mudag", "DAPG", "PenaltySTM")}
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


if __name__ == "__main__":
    report(__file__, best_on_the_ring())

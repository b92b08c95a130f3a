from functools import partial

import torchdec as td
from tests.nonsmooth import solve
from tests.optim.harness import Case


def spent(method, name, rounds, calls, error, **options):
    opt, reached = solve(method, name, rounds, **options)
    return [(opt.net.rounds, rounds), (opt.steps, calls), (reached, error)]


def from_values(method, name, rounds, calls, error, radius):
    """The reference error is that of one seed, so it is given a factor of 2."""
    return spent(
        method, name, rounds, calls, 2 * error, estimator=partial(td.oracles.TwoPoint, radius=radius)
    )


CASES = {
    "Subgradient": Case(lambda: spent("Subgradient", "median", 3200, 3200, 0.0077), error=0.01),
    "Sliding": Case(lambda: spent("Sliding", "median", 200, 1425, 0.0073), steps=2000, error=0.01),
    "RestartedSliding": Case(
        lambda: spent("RestartedSliding", "svm2", 482, 3529, 0.034), steps=2000, error=0.01
    ),
    "CommunicationSliding": Case(lambda: spent("CommunicationSliding", "svm", 400, 4000, 0.0078), error=1e-3),
    "ZOSA": Case(lambda: from_values("ZOSA", "median", 100, 21254, 0.019, 0.004), steps=2000, error=0.02),
    "RestartedZOSA": Case(
        lambda: from_values("RestartedZOSA", "svm2", 69, 10195, 0.24, 0.002), steps=2000, error=0.05
    ),
}

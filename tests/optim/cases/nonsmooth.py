from functools import partial

import torchdec as td
from tests.nonsmooth import solve
from tests.optim.harness import Case


def spent(method, name, rounds, calls, error, **options):
    opt, reached = solve(method, name, rounds, **options)
    return [(opt.net.rounds, rounds), (opt.steps, calls), (reached, error)]


def from_values(method, name, rounds, calls, error, radius, **options):
    """The reference error is that of one seed, so it is given a factor of 2."""
    estimator = partial(td.oracles.TwoPoint, radius=radius)
    return spent(method, name, rounds, calls, 2 * error, estimator=estimator, **options)


# The error falls with the rounds, and the rig is smooth, so its 1,000 steps are best spent on short stages.
SHORT = {"options": {"budget": 330, "local_steps": 3, "lipschitz": 1.0}}
RESTARTED = {"options": {**SHORT["options"], "phase_scale": 4}}

CASES = {
    "Subgradient": Case(lambda: spent("Subgradient", "median", 3200, 3200, 0.0077), error=0.025),
    "Sliding": Case(lambda: spent("Sliding", "median", 200, 1425, 0.0073), error=0.03, **SHORT),
    "RestartedSliding": Case(
        lambda: spent("RestartedSliding", "svm2", 482, 3529, 0.034), error=0.03, **RESTARTED
    ),
    "CommunicationSliding": Case(
        lambda: spent("CommunicationSliding", "svm", 400, 4000, 0.0078), error=0.01, **SHORT
    ),
    # With its default stages ZOSA takes 21,254 steps: see benchmarks/sliding_rounds.py.
    "ZOSA": Case(
        lambda: from_values("ZOSA", "median", 100, 388, 0.21, 0.004, variance=0), error=0.03, **SHORT
    ),
    "RestartedZOSA": Case(
        lambda: from_values("RestartedZOSA", "svm2", 69, 10195, 0.24, 0.002), error=0.03, **RESTARTED
    ),
}

import torch

import torchdec as td
from tests.optim.harness import Case, solve
from tests.standard import digits, relative_error


def gossip_error(steps, lr, *, momentum=0.0, topology="ring", **options):
    """Gossip over SGD on the standard case with κ = 100, at a step of lr / L."""
    problem, net = digits("logistic", 100), td.Network(topology, 20)
    x = net.replicate(torch.zeros(problem.width, dtype=torch.float64))
    opt = td.optim.Gossip(torch.optim.SGD([x], lr=lr / problem.L, momentum=momentum), net, **options)
    for _ in range(steps):
        x.grad = problem.gradient(x.detach())
        opt.advance()
    return relative_error(x, problem.solution)


def quasi_global_error(steps):
    return solve(
        "QuasiGlobalMomentum", digits("logistic", 100), td.Network("ring", 20), steps=steps, every=steps
    )[1]


# Both stop at the same floor on the rig, which test_gossip.py compares with its closed form.
CASES = {
    "Gossip": Case(lambda: [(gossip_error(1081, 1.0, topology="complete"), 1e-6)], error=0.13),
    "QuasiGlobalMomentum": Case(lambda: [(quasi_global_error(2296), 0.09545)], error=0.13),
}

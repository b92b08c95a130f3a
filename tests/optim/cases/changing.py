import networkx as nx
import torch

import torchdec as td
from tests.optim.cases.dual import answer_error, conjugate
from tests.optim.harness import Case, counts, solve
from tests.standard import case, changing, digits


def skewed_ring():
    """A one-way ring of 20, where every even node i also sends to 3i + 5."""
    edges = [(i, (i + 1) % 20) for i in range(20)] + [(i, (3 * i + 5) % 20) for i in range(0, 20, 2)]
    return td.Network(nx.DiGraph(edges))


def solve_adom(net, steps, *, tol=1e-6, dtype=torch.float64, **options):
    """ADOM on the standard ridge case until `tol`. Returns it and its error."""
    problem = digits("ridge")
    y = net.replicate(torch.zeros(problem.width, dtype=dtype))
    opt = td.optim.ADOM([y], net, smoothness=problem.L, strong_convexity=problem.mu, **options)
    while opt.steps < steps:
        y.grad = conjugate(y).to(dtype)
        opt.advance()
        if opt.steps % 10 == 0 and answer_error(y, opt) <= tol:
            break
    return opt, answer_error(y, opt)


def adom_counts():
    opt, error = solve_adom(changing("strides"), 20_000)
    return [(error, 1e-6), (opt.net.rounds, 18001), (opt.steps, 18001)]


def gradient_push_floor():
    problem = digits("logistic", 100)
    _, error = solve(
        "GradientPush", problem, changing("chords"), steps=10_000, every=10_000, lr=0.1 / problem.L
    )
    return [(error, 0.0576)]


CASES = {
    "AccGT": Case(lambda: counts("AccGT", (digits(), changing("strides")), 29884, 964), margin=1.01),
    "ADOMPlus": Case(lambda: counts("ADOMPlus", case("A"), 65559, 1599, consensus_rounds=41), margin=1.01),
    "ADOM": Case(adom_counts, margin=1.01),
    "PushDIGing": Case(
        lambda: counts("PushDIGing", (digits("logistic", 100), changing("exponential")), 7227, 7227),
        margin=1.01,
    ),
    "APD": Case(lambda: counts("APD", (digits(), skewed_ring()), 4906, 4906)),
    "GradientPush": Case(gradient_push_floor, margin=1.01, error=0.02, options={"lr": 0.005}, steps=2000),
}

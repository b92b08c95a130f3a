import functools

import torch

import torchdec as td
from tests.optim.harness import Case, construct
from tests.standard import digits, relative_error


@functools.cache
def _ridge_terms():
    problem = digits("ridge")
    hessians = problem.A.mT @ problem.A / problem.rows + problem.mu * torch.eye(problem.width).double()
    return torch.linalg.inv(hessians), (problem.A * problem.b[..., None]).mean(1)


def conjugate(y):
    """The exact response of the standard ridge case."""
    inverses, linear = _ridge_terms()
    return ((y.detach() + linear)[:, None] @ inverses)[:, 0]


def start(name, **options):
    """The dual variable and the method on the standard ridge case."""
    problem, net = digits("ridge"), td.Network("ring", 20)
    y = net.replicate(torch.zeros(problem.width, dtype=torch.float64))
    return y, construct(name, [y], net, {"smoothness": problem.L, "strong_convexity": problem.mu}, **options)


def answer_error(y, opt):
    with opt.solution():
        return relative_error(y, digits("ridge").solution)


def solve(name, tol, steps, **options):
    """The method after reaching `tol` or taking `steps`, and its error."""
    y, opt = start(name, **options)
    while opt.steps < steps:
        y.grad = conjugate(y)
        opt.advance()
        if tol and opt.steps % 5 == 0 and answer_error(y, opt) <= tol:
            break
    return opt, answer_error(y, opt)


def solve_noisy(name, steps, **options):
    """Draws are off by a tenth of the solution's norm. Returns the method at 1e-3, its error and its draws.

    SPDSTM is judged by its answer, the others by the exact response at their current point.
    """
    (y, opt), solution, draws = start(name, **options), digits("ridge").solution, 0
    generator, deviation = torch.Generator().manual_seed(0), 0.1 * float(solution.norm()) / 8
    while opt.steps < steps:
        noise = torch.randn(y.shape, generator=generator, dtype=y.dtype)
        y.grad = conjugate(y).add_(noise, alpha=deviation / opt.batch_size**0.5)
        draws += opt.batch_size
        opt.advance()
        if opt.steps % 5 == 0:
            error = answer_error(y, opt) if name == "SPDSTM" else relative_error(conjugate(y), solution)
            if error <= 1e-3:
                break
    return opt, error, draws


def solve_inexactly(tol, steps):
    """MSDA through the inner solve. Returns it, its error, and the mean of the nodes' gradients."""
    problem, (y, opt) = digits("ridge"), start("MSDA")
    bounds = torch.linalg.matrix_norm(problem.A, 2).square() / problem.rows + problem.mu
    oracle = td.oracles.Conjugate([y], opt.net, smoothness=bounds, strong_convexity=problem.mu)

    def closure():
        y.grad = problem.gradient(y.detach())

    while opt.steps < steps and answer_error(y, opt) > tol:
        oracle.backward(closure)
        opt.step()
    return opt, answer_error(y, opt), float(oracle.gradients.double().mean())


def counts(name, tol, rounds, calls, **options):
    opt, error = solve(name, tol, int(1.2 * calls), **options)
    return [(error, tol), (opt.net.rounds, rounds), (opt.steps, calls)]


def spent(name, budget, error):
    opt, measured = solve(name, 0, budget + 1, budget=budget)
    return [(measured, error), (opt.net.rounds, budget)]


CASES = {
    "MSDA": Case(lambda: counts("MSDA", 1e-6, 3336, 556)),
    "SSDA": Case(lambda: counts("SSDA", 1e-6, 2530, 2530) + counts("SSDA", 1e-6, 1801, 1801, adaptive=True)),
    "SSTMsc": Case(
        lambda: counts("SSTMsc", 1e-6, 2450, 2450) + counts("SSTMsc", 1e-6, 3402, 567, consensus_rounds=6)
    ),
    "SPDSTM": Case(lambda: counts("SPDSTM", 1e-3, 3435, 3435), error=1e-4),
    "ACSA": Case(
        lambda: counts("ACSA", 1e-6, 3306, 3306) + spent("ACSA", 2000, 1.8e-3), options={"budget": None}
    ),
    "ACSA2": Case(lambda: spent("ACSA2", 2000, 4.7e-4), options={"budget": 600}),
    "RRMA": Case(lambda: spent("RRMA", 2000, 0.20), options={"budget": 990}, error=1e-3),
    "RestartedRRMA": Case(lambda: counts("RestartedRRMA", 1e-3, 17181, 17181)),
}

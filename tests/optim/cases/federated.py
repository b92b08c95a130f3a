import torch

import torchdec as td
from tests.optim.harness import Case, counts, solve
from tests.standard import case, digits, relative_error


def fedavg(rounds, local_steps, *, tol=0.0, **options):
    """The error and the network after FedAvg at lr = 1/L on the standard case with κ = 100."""
    problem, net = digits(kappa=100), td.Network("server", 20)
    x = net.replicate(torch.zeros(64, dtype=torch.float64))
    opt = td.optim.FedAvg(torch.optim.SGD([x], lr=1 / problem.L), net, local_steps=local_steps, **options)
    for _ in range(rounds):
        for _ in range(local_steps):
            x.grad = problem.gradient(x.detach())
            opt.step()
        with opt.solution():
            error = relative_error(x, problem.solution)
        if error <= tol:
            break
    return error, net


def scaffold_rounds(**options):
    opt, error = solve(
        "Scaffold", digits(kappa=100), td.Network("server", 20), steps=4000, every=10, **options
    )
    assert error <= 1e-6
    return opt.net.rounds


def choco_average(compressor, dtype=torch.float64, **options):
    """Average the shards' mean rows on the ring until their spread has shrunk by 1e6."""
    net, start = td.Network("ring", 20), digits().A.mean(1).to(dtype)
    x = net.replicate(torch.zeros(64, dtype=dtype))
    opt = td.optim.Choco([x], net, lr=0.0, compressor=compressor, **options)
    x.detach().copy_(start)
    goal = 1e-6 * (start - start.mean(0)).norm()
    while (x - x.mean(0)).norm() > goal and net.rounds < 5000:
        opt.step()
    return net, x.detach(), start


CASES = {
    "FedAvg": Case(
        lambda: [(fedavg(111, 10)[0], 0.4246)], margin=1.001, error=0.02, options={"local_steps": 3}
    ),
    "Scaffold": Case(
        lambda: [(scaffold_rounds(), 111)], margin=1.01, options={"local_steps": 3, "clients": 3}
    ),
    "ProxSkip": Case(lambda: counts("ProxSkip", case("A"), 2141, 10_363), margin=1.01),
    "Choco": Case(
        lambda: [(choco_average("quantize:7")[0].rounds, 829)], margin=1.2, error=0.06, options={"lr": 0.01}
    ),
}

import pytest
import torch

import torchdec as td
from tests.optim.cases.federated import choco_average
from tests.standard import changing, digits, relative_error


@pytest.mark.parametrize(
    ("compressor", "options", "rounds", "size", "margin"),
    [
        ("none", {}, 390, 256, 0.01),
        ("top-k:8", {}, 3150, 64, 0.01),
        ("quantize:7", {}, 829, 36, 0.2),
        ("quantize:7", {"gamma": 1}, 376, 36, 0.2),
    ],
)
def test_averaging_takes_the_reference_rounds_and_keeps_the_mean(compressor, options, rounds, size, margin):
    net, x, start = choco_average(compressor, **options)
    assert net.rounds == pytest.approx(rounds, rel=margin)
    assert net.bytes_sent == 40 * size * net.rounds
    torch.testing.assert_close(x.mean(0), start.mean(0), rtol=0, atol=1e-12)


@pytest.mark.parametrize("compressor", ["sign", "random-k:16", "quantize:1"])
def test_every_compressor_reaches_the_mean(compressor):
    net, start = td.Network("complete", 20), digits().A.mean(1)
    x = net.replicate(torch.zeros(64, dtype=torch.float64))
    opt = td.optim.Choco([x], net, lr=0.0, compressor=compressor)
    x.detach().copy_(start)
    for _ in range(800):
        opt.step()
    assert relative_error(x, start.mean(0)) < 1e-6


def test_compression_does_not_move_the_limit():
    """The limit without compression comes from Newton's method on its fixed-point equation."""
    problem, net, gamma = digits(kappa=100), td.Network("ring", 20), 1 / 8
    lr, identity = 0.1 / problem.L, torch.eye(20, dtype=torch.float64)
    mixing = identity.lerp(td.Network("ring", 20).mix(identity), gamma)
    limit, eye = problem.solution.repeat(20, 1), torch.eye(64, dtype=torch.float64)
    for _ in range(7):
        p = torch.sigmoid(problem.A @ limit[..., None])
        hessians = problem.A.mT @ (p * (1 - p) * problem.A) / problem.rows + problem.mu * eye
        jacobian = torch.kron(mixing, eye) @ torch.block_diag(*(eye - lr * hessians)) - torch.eye(1280)
        residual = mixing @ (limit - lr * problem.gradient(limit)) - limit
        limit -= torch.linalg.solve(jacobian, residual.flatten()).view(20, 64)
    assert relative_error(limit, problem.solution) == pytest.approx(0.4153, abs=1e-4)

    x = net.replicate(torch.zeros(64, dtype=torch.float64))
    opt = td.optim.Choco([x], net, smoothness=problem.L, compressor="top-k:8")
    for _ in range(27_000):
        x.grad = problem.gradient(x.detach())
        opt.advance()
    assert (x - limit).norm(dim=1).max() < 1e-12 * problem.solution.norm()


def test_initial_weights_are_not_sent_through_the_compressor():
    net = td.Network("ring", 5)
    x = net.replicate(torch.linspace(1, 100, 30))
    start, opt = x.detach().clone(), td.optim.Choco([x], net, lr=0.1, compressor="quantize:1")
    opt.step()
    assert torch.equal(x, start)


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        (lambda: changing("strides"), {}, "fixed undirected"),
        (lambda: td.Network("ring", 5, drop=0.1), {}, "fixed undirected"),
        (lambda: td.Network("server", 5), {}, "FedAvg"),
        (lambda: td.Network("ring", 5), {"gamma": 2}, "at most 1"),
    ],
)
def test_refusals(net, options, message):
    net = net()
    with pytest.raises(ValueError, match=message):
        td.optim.Choco([net.replicate(torch.zeros(9))], net, lr=0.1, **options)


@pytest.mark.parametrize("steps", [0, 3])
def test_loaded_weights_are_not_disturbed_by_compression(steps):
    def load(scale):
        x.detach().copy_(scale * torch.linspace(1, 2, 50))

    net = td.Network("ring", 5)
    x = net.replicate(torch.zeros(50))
    opt = td.optim.Choco([x], net, lr=0.1)
    for _ in range(steps):
        opt.step()
    if steps:
        load(3)
        with pytest.warns(UserWarning, match="restart"):
            opt.step()
    load(7)
    if steps:
        opt.restart()
    opt.step()
    assert x.eq(7 * torch.linspace(1, 2, 50)).all()

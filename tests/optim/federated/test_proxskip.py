import pytest
import torch
from torch.testing import assert_close

import torchdec as td
from tests.optim.harness import Rig, solve
from tests.remedies.advice import table
from tests.standard import digits


def test_the_rounds_with_a_server():
    opt, error = solve("ProxSkip", digits(), td.Network("server", 20), steps=10_750, every=50)
    assert error <= 1e-6 and 280 < opt.net.rounds <= 375
    assert opt.net.bytes_sent == opt.net.rounds * 40 * 64 * 8  # one vector each way


def test_a_fixed_period_is_exact_too():
    rig = Rig("ProxSkip", td.Network("ring", 7), local_steps=2).run(400)
    assert rig.net.rounds == 200 and rig.error() < 1e-6


@pytest.mark.parametrize("graph", ["server", "ring", "star"])
def test_it_follows_its_recurrence_and_the_controls_sum_to_zero(graph):
    rig = Rig("ProxSkip", net := td.Network(graph, 7), probability=0.3, lr=0.2)
    X, C = torch.zeros(2, 7, 6).double()
    N = td.Network(graph, 7).laplacian(torch.eye(7).double())
    N /= torch.linalg.eigvalsh(N)[-1]
    for _ in range(40):
        rounds, X = net.rounds, X - 0.2 * ((rig.H @ X[..., None])[..., 0] - rig.c - C)
        if rig.run(1).net.rounds > rounds:
            X, C = X - N @ X, C - 0.3 / 0.2 * N @ X
    assert 5 < net.rounds < 20
    assert_close((rig.point(), controls := rig.opt.state_dict()["by_node"]["C"]), (X, C))
    assert controls.sum(0).abs().max() < 1e-13


@table(
    (
        "pass both",
        {"lr": 0.1},
        {"smoothness": 1, "strong_convexity": 0.1},
        {"probability": 1},
        {"local_steps": 2},
    ),
    ("keep one", {"lr": 0.1, "probability": 0.5, "local_steps": 2}, {"probability": None}),
    ("at most 1", {"lr": 0.1, "probability": 5}, {"probability": 0.2}),
)
def test_how_often_it_communicates_must_be_clear(**options):
    net = td.Network("server", 3)
    return 0 < td.optim.ProxSkip([net.replicate(torch.zeros(1))], net, **options).probability <= 1, True

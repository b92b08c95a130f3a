"""The advice of the oracles, the spectrum, the monitor, the loader's warnings and a run that diverges."""

import tempfile

import numpy as np
import pytest
import torch
from scipy.sparse import linalg
from torch import nn, optim
from torch.utils.data import TensorDataset

import torchdec as td
from tests.nn.modules import NODES
from tests.remedies.advice import remedy, table
from tests.test_remedies import CENTRES, loader, ring, solved
from torchdec.network.placement import Placement
from torchdec.topology import eigen


@remedy("use a better connected graph")
def test_apd_on_a_slow_graph(mended):
    net = td.Network("exponential" if mended else "directed-ring", 20)
    x = net.replicate(torch.zeros(2).double())
    opt = td.optim.APD([x], net, smoothness=1.0, strong_convexity=1.0)
    return solved(opt, x, 100, 9.5, lambda x: x - torch.arange(20)[:, None])


@table(("pass gap=", {"name": "PushDIGing"}, {"gap": 0.19}), ("pass gap=", {"name": "APD"}, {"gap": 0.19}))
def test_a_gap_that_cannot_be_found(name, gap=None):
    """The solver is made to give up, as it does on a one-way ring of thousands."""

    def giving_up(*_, **__):
        raise linalg.ArpackNoConvergence("", [], [])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(eigen, "DENSE_NODES", 1), patch.setattr(linalg, "eigs", giving_up)
        net = td.Network("directed-ring", NODES, gap=gap)
        x = net.replicate(torch.zeros(2).double())
        return solved(getattr(td.optim, name)([x], net, smoothness=1.0, strong_convexity=1.0), x)


@table(
    ("pass [y]", {"listed": False}, {"listed": True}),
    ("the default is 0.1", {"accuracy": 2}, {"accuracy": 0.1}),
    ("one for each local node", {"smoothness": torch.ones(2)}, {"smoothness": torch.ones(NODES)}),
    (
        "check smoothness and strong_convexity",
        {"smoothness": 0.25, "strong_convexity": 0.25},
        {"smoothness": 1.0},
    ),
    ("that the closure is deterministic", {"noise": 9.0}, {"noise": 0.0}),
    ("it must call backward()", {"backward": False}, {"backward": True}),
)
def test_conjugate(listed=True, noise=0.0, backward=True, **options):
    def closure():
        losses = (y - CENTRES + noise * torch.randn_like(y)).square().sum(1) / 2
        return losses.sum().backward() if backward else losses

    net, y = ring()
    constants = {"smoothness": 1.0, "strong_convexity": 1.0} | options
    td.oracles.Conjugate([y] if listed else y, net, **constants).backward(closure)
    return y.grad, CENTRES


@remedy("average over the draws")
def test_sampled_conjugate(mended):
    net, y = ring()
    responses = CENTRES[:, None].expand(-1, 3, -1)
    td.oracles.SampledConjugate([y], net).backward(lambda _: responses.mean(1) if mended else responses, 3)
    return y.grad, CENTRES


@table(("give the optimizer lr= or smoothness=", {}, {"lr": 1.0}, {"smoothness": 1.0}))
def test_no_curvature(**given):
    """Huber's loss is straight around the start."""
    net, x = ring()

    def losses():
        return nn.functional.huber_loss(x, torch.full_like(x, 2), reduction="none").sum(1)

    opt = td.optim.EXTRA([x], net, **given or {"smoothness": td.estimate_smoothness([x], net, losses)})
    return solved(opt, x, 10, gradient=lambda x: (x - 2).clamp(-1, 1))


@table(
    (
        "log its abs(), or its real and imaginary parts",
        {"part": torch.clone},
        {"part": torch.abs},
        {"part": torch.real},
    ),
    ("one value for each of 5 local nodes", {"size": 2}, {"size": NODES}),
)
def test_monitor(part=torch.real, size=NODES):
    with tempfile.TemporaryDirectory() as folder, td.Monitor(folder, ring()[0]) as monitor:
        return monitor.log(0, loss=part(torch.full((size,), 3 + 0j)))["loss"], 3.0


@remedy("use td.evaluate(model, loader, metric)")
def test_scoring_by_epoch(mended):
    rows = loader(TensorDataset(torch.arange(5.0), torch.zeros(5)))
    return td.evaluate(nn.Identity(), rows, lambda x, _: x).mean if mended else list(rows), 2.0


@remedy("do not also multiply the losses by loader.weights")
def test_weighing_twice(mended):
    net = td.Network("server", 2)
    rows = td.data.NodeLoader([0.0, 4.0, 4.0, 4.0], net, 1, partition=[[0], [1, 2, 3]])
    x = net.replicate(torch.zeros(2).double())
    opt = td.optim.FedAvg(optim.SGD([x], 0.5), net, local_steps=1, rows=[1, 3])
    weights = 1 if mended else rows.weights[:, None]
    return solved(opt, x, 20, 3.0, lambda x: weights * (x - rows.draw()))


@pytest.mark.parametrize(
    ("advice", "wrong", "fixes"),
    [
        ("lower it, or leave it out", {"lr": 1e3}, [{"lr": 0.1}, {}]),
        ("too bold: try without", {"options": {"smoothness": 1e-3}}, [{}]),
    ],
)
def test_a_run_that_diverges(advice, wrong, fixes):
    def loss(steps=20, **settings):
        x = np.arange(12.0)[:, None]
        fixed = {"model": "ridge", "method": "NIDS", "nodes": 2, "partition": "iid", "progress": False}
        return td.train(x, x[:, 0] / 7, steps=steps, **fixed, **settings).summary["loss"]

    with pytest.raises(FloatingPointError, match=advice):
        loss(**wrong)
    assert all(loss(**fix) < 0.05 for fix in fixes)


@remedy("use at least 3 nodes", "at most 2 processes")
def test_more_ranks_than_nodes(mended):
    nodes, ranks = [(2, 3), (3, 3), (2, 2)][mended]
    return [len(Placement(nodes, ranks, rank).local) for rank in range(ranks)], [1] * ranks

"""The advice of the optimizers, the oracles and the proximal operators."""

import re

import numpy as np
import pytest
import torch
from torch import optim

import torchdec as td
from tests.nn.modules import NODES
from tests.optim.harness import construct
from tests.remedies.advice import remedy, table
from tests.test_remedies import CENTRES, method, ring, solved
from torchdec.optim.table import METHODS, check_graph

BOUNDS = {"lipschitz": 3.0, "distance": 3.0, "budget": 10}
SMOOTH = {"smoothness": 1.0, "strong_convexity": 0.5}
SIMPLEX = {"prox": td.prox.Simplex("entropic")}


def descend(opt, x, steps):
    """Whether the steps lead to a finite point that is better than the start."""

    def closure(*_):
        x.grad = x.detach() - CENTRES * torch.tensor([1, 0.5])

    start = x.detach().mean(0)
    for _ in range(getattr(opt, "planned_steps", None) or steps):
        opt.step(closure)
    with opt.solution():
        before, after = ((point - torch.tensor([2, 1])).norm() for point in (start, x.detach().mean(0)))
    return bool(after < before), True


@table(
    ("pass lipschitz=", {"name": "CommunicationSliding", "distance": 3.0, "budget": 10}, {"lipschitz": 3.0}),
    ("pass distance=", {"name": "CommunicationSliding", "lipschitz": 3.0, "budget": 10}, {"distance": 3.0}),
    ("pass budget=", {"name": "CommunicationSliding", "lipschitz": 3.0, "distance": 3.0}, {"budget": 10}),
    (
        "pass strong_convexity=μ, or leave out strongly_convex",
        {"name": "CommunicationSliding", "strongly_convex": True, **BOUNDS},
        {"strong_convexity": 0.5},
        {"strongly_convex": None},
    ),
    (
        "Euclidean geometry: leave it out",
        {"name": "CommunicationSliding", "strongly_convex": True, "group": SIMPLEX, "start": 0.5, **BOUNDS},
        {"strongly_convex": None},
    ),
    ("every coordinate 1/n", {"name": "CommunicationSliding", "group": SIMPLEX, **BOUNDS}, {"start": 0.5}),
    (
        "move the parameters into the set",
        {"name": "NIDS", "lr": 0.5, "group": {"prox": td.prox.Box(0.5, 3)}},
        {"start": 0.5},
    ),
    (
        "such as td.prox.L1(0.1)",
        {"name": "NIDS", "lr": 0.5, "group": {"prox": 0.1}},
        {"group": {"prox": td.prox.L1(0.1)}},
    ),
    (
        "for a parameter group: remove it",
        {"name": "NIDS", "lr": 0.5, "group": {"momentum": 0.9}},
        {"group": None},
    ),
    ("pass lr=, or smoothness=", {"name": "MirrorProx"}, {"lr": 0.1}, {"smoothness": 1.0}),
    ("pass smoothness=", {"name": "APAPC", "strong_convexity": 0.5}, {"smoothness": 1.0}),
    ("are they swapped?", {"name": "APAPC", "smoothness": 0.5, "strong_convexity": 1.0}, SMOOTH),
    (
        "drop a local=True",
        {"name": "MirrorProx", "smoothness": 1.0, "group": {"local": True}},
        {"group": None},
    ),
    (
        "each set the gossip: pass one",
        {"name": "ExtraGradient", "accuracy": 0.1, "consensus_rounds": 2, **SMOOTH},
        {"accuracy": None},
        {"consensus_rounds": None},
    ),
    (
        "pass it, or use MirrorProx",
        {"name": "SaddleSimilarity", "smoothness": 1.0, "similarity": 0.1},
        {"strong_convexity": 0.5},
        {"name": "MirrorProx", "similarity": None},
    ),
    (
        "SaddleVR needs strong_convexity above 0: pass it, or use MirrorProx",
        {"name": "SaddleVR", "smoothness": 1.0, "batch_size": 1, "rows": 2, "sample_smoothness": 1.0},
        {"strong_convexity": 0.5},
        {"name": "MirrorProx", "batch_size": None, "rows": None, "sample_smoothness": None},
    ),
    (
        "pass rows=",
        {"name": "SaddleVR", "batch_size": 1, "sample_smoothness": 1.0, **SMOOTH},
        {"rows": 2},
        {"rows": [2] * NODES},
    ),
    (
        "'top-k:1' or 'top-k:5%'",
        {"name": "Choco", "lr": 0.1, "compressor": "top-k"},
        {"compressor": "top-k:1"},
        {"compressor": "top-k:5%"},
    ),
    ("leave out ':2'", {"name": "Choco", "lr": 0.1, "compressor": "sign:2"}, {"compressor": "sign"}),
    (
        "as in 'quantize:7'",
        {"name": "Choco", "lr": 0.1, "compressor": "quantize:0"},
        {"compressor": "quantize:7"},
    ),
    (
        "use AccVREXTRA",
        {"name": "ADFS"},
        {"name": "AccVREXTRA", "rows": 2, "sample_smoothness": 1.0, **SMOOTH},
    ),
)
def test_options(name, group=(), start=0.0, **options):
    net, x = ring()
    x.data += start
    return descend(construct(name, [{"params": [x], **dict(group)}], net, {}, **options), x, 12)


@pytest.mark.parametrize("graph", ["directed-ring", ["ring", "star"], "server", "ring"])
def test_the_method_that_is_named_for_a_graph_accepts_it(graph):
    schedule, rows = ring(graph)[0].schedule, {row.name: row for row in METHODS}
    for row in (row for row in METHODS if not row.accepts(schedule)):
        with pytest.raises(ValueError, match="or another topology") as told:
            check_graph(row, schedule)
        check_graph(rows[re.search(r"use (\w+), or another", str(told.value))[1]], schedule)


@table(("pass variance=, or leave out paths=", {"paths": 2}, {"variance": 1e-9}, {"paths": None}))
def test_paths(**options):
    return solved(*method("RestartedRRMA", steps=400, **options), gradient=lambda y: y + CENTRES)


@remedy("set only one")
def test_two_step_sizes(mended):
    (net, x), other = ring(), ring()[1]
    other.grad = torch.zeros_like(other)
    groups = [{"params": [x], "prox": td.prox.L1(0.5)}, {"params": [other]} | ({} if mended else {"lr": 0.5})]
    return solved(td.optim.NIDS(groups, net, lr=1), x, solution=1.5)


@remedy("build them with net.replicate")
def test_no_trained_parameter(mended):
    net, x = ring()
    return solved(td.optim.NIDS([x.requires_grad_(bool(mended))], net, lr=1), x)


@remedy("NIDS cannot gain parameters: build a new optimizer")
def test_late_group(mended):
    opt, x, _ = method("NIDS")
    late = opt.net.replicate(torch.zeros(2).double())
    if not mended:
        opt.add_param_group({"params": [late]})
    x.grad = torch.zeros_like(x)
    return solved(td.optim.NIDS([x, late], opt.net, lr=1), late)


@remedy("build a new NIDS on every rank")
def test_unfrozen(mended):
    (net, x), late = ring(), ring()[1].requires_grad_(False)
    opt = td.optim.NIDS([x, late], net, lr=1)
    solved(opt, x, 2)
    late.requires_grad_()
    return solved(td.optim.NIDS([x, late], net, lr=1) if mended else opt, late)


@remedy("load them outside the block and call opt.restart()")
def test_loading_inside(mended):
    opt, x, _ = method("APAPC")
    solved(opt, x, 3)
    with torch.no_grad():
        if mended:
            x.fill_(7), opt.restart()
        with opt.solution():
            return (x if mended else x.fill_(7)).clone(), torch.full_like(x, 7)


@table(
    ("after loading weights, call opt.restart()", {"name": "Choco"}, {"restart": True}),
    ("server's model: call opt.restart()", {"name": "FedAvg"}, {"restart": True}),
)
def test_loaded_weights(name, restart=False):
    net, x = ring("ring" if name == "Choco" else "server")
    opt = (
        td.optim.Choco([x], net, lr=0.5)
        if name == "Choco"
        else td.optim.FedAvg(optim.SGD([x], 0.5), net, local_steps=1, proximal=0.1)
    )
    solved(opt, x, 2)
    with torch.no_grad():
        x.fill_(7)
    if restart:
        opt.restart()
    return solved(opt, x, 1, 4.5)


@table(
    ("another compressor: build FedAvg as it was", {"compressor": "sign"}, {"compressor": None}),
    (
        "another server_optimizer: build FedAvg as it was",
        {"server_optimizer": "adam"},
        {"server_optimizer": None},
    ),
    ("wrap SGD", {"inner": optim.Adam}, {"inner": optim.SGD}),
    ("as in buffers=model", {"buffers": True}, {"buffers": torch.nn.Identity()}),
)
def test_federated_state(**options):
    def built(inner=optim.SGD, **options):
        net, x = ring("server")
        return td.optim.FedAvg(inner([x], 0.5), net, local_steps=1, **options), x

    (old, x), (new, y) = built(), built(**options)
    solved(old, x, 2)
    y.data.copy_(x), new.load_state_dict(old.state_dict())
    return solved(new, y, 2), solved(old, x, 2)


@remedy("use td.clip_grad_norm_(params, net, max_norm)")
def test_torch_clipping(mended):
    net, x = ring()
    opt = td.optim.Gossip(optim.SGD([x], 1.0), net)
    x.grad = torch.full_like(x, 3)
    td.clip_grad_norm_([x], net, 1.0) if mended else torch.nn.utils.clip_grad_norm_([x], 1.0)
    opt.step()
    return x.detach().norm(dim=1), torch.ones(NODES)


@remedy("return each node's loss")
def test_closure_without_a_result(mended):
    net, x = ring()
    td.oracles.Coordinates([x], net).backward(lambda: x.sum(1) if mended else None)
    return x.grad, torch.ones_like(x)


@table(
    ("pass problem=td.problems.Logistic(...) or Ridge(...)", {"given": False}, {"given": True}),
    ("pass problem.groups() and problem.net", {"foreign": True}, {"foreign": False}),
    ("can only start at zero: clear the parameters", {"start": 1.0}, {"start": 0.0}),
)
def test_adfs(given=True, foreign=False, start=0.0):
    net = td.Network("ring", 2)
    problem = td.problems.Ridge(td.data.Shards(np.ones((4, 1)), np.full(4, 2.0), net, sizes=[2, 2]), l2=1.0)
    problem.x.data += start
    opt = td.optim.ADFS(
        problem.groups(),
        td.Network("ring", 2) if foreign else problem.net,
        problem=problem if given else None,
    )
    for _ in range(150):
        opt.step()
    with opt.solution():
        return problem.x.detach().clone(), torch.ones(2, 1)


@remedy("SSDA", "PenaltySTM")
def test_constraint(mended):
    """The least of |x - (0, 4)|²/2 with equal coordinates."""
    x, centre = torch.nn.Parameter(torch.zeros(2).double()), torch.tensor([0.0, 4])
    opt = construct(["NIDS", "SSDA", "PenaltySTM"][mended], [x], td.Constraint([[1, -1]]), SMOOTH)
    for _ in range(300):
        x.grad = x.detach() + (centre if mended == 1 else -centre)
        opt.step()
    with opt.solution():
        return x.detach().round(decimals=1), torch.full((2,), 2.0)

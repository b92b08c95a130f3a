import json
import runpy
import sys

import cvxpy as cp
import pytest
import torch

import torchdec as td
from tests.optim.cases.saddle import bilinear, counts, game, solve
from tests.optim.harness import Rig, construct
from tests.ranks import ROOT
from tests.standard import digit_shards


def test_mirror_prox_in_the_entropic_geometry_matches_the_reference_count():
    for measured, reference in counts("MirrorProx", game("entropic"), 1e-2, 1960, 1960):
        assert measured <= 1.1 * reference


def test_full_batch_steps_solve_the_game():
    for measured, reference in counts("SaddleVR", game(), 1e-2, 1850, 1851):
        assert measured <= 1.1 * reference


@pytest.mark.parametrize(
    ("name", "steps", "error"), [("MirrorProx", 500, 0.01), ("SaddleSubgradient", 1000, 0.071)]
)
def test_the_hinge_loss_through_local_variables(name, steps, error):
    """The hinge loss is a maximum over a weight for each row, which stays on its node."""
    (A, b), net, root = digit_shards(), td.Network("ring", 20), 89**0.5
    x, y = (net.replicate(torch.zeros(size, dtype=torch.float64)) for size in (64, 89))
    groups = [
        {"params": [x], "prox": td.prox.Ball(2.0)},
        {"params": [y], "prox": td.prox.Box(0, 1 / root), "maximize": True, "local": True},
    ]
    opt = construct(name, groups, net, {"smoothness": 3.69518, "lipschitz": 10.0, "distance": 5**0.5})
    signed = A * b[..., None]
    for _ in range(steps):
        x.grad = -(y.detach()[:, None] @ signed)[:, 0] / root
        y.grad = (1 - (x.detach()[:, None] @ signed.mT)[:, 0]) / root
        opt.advance()
    with opt.solution():
        worst = (1 - signed.flatten(0, 1) @ x.T).relu().mean(0).max()
    assert 0 < (worst - 0.2991526) / (1 - 0.2991526) <= 1.1 * error
    assert net.bytes_sent == steps * 40 * 64 * 8


def separable(name, *, local, prox=None, rates=({}, {}), **options):
    """f_i = (x - c_i)²/2 + x y - y²/2 on 5 nodes, where the c_i have the mean 2. Returns x and y."""
    net, centres = td.Network("ring", 5), torch.arange(5.0).double()[:, None]
    x, y = (net.replicate(torch.zeros(1).double()) for _ in range(2))
    adversary = {"params": [y], "maximize": True, **rates[1], **({"local": True} if local else {})}
    constants = {"smoothness": 2.0, "strong_convexity": 1.0, "similarity": 0.5}
    opt = construct(name, [{"params": [x], "prox": prox, **rates[0]}, adversary], net, constants, **options)

    def closure():
        x.grad, y.grad = (x - centres + y).detach(), (x - y + centres * local).detach()

    for _ in range(60 if name == "SaddleSimilarity" else 400):
        opt.step(closure)
    with opt.solution():
        return x.detach().flatten().tolist(), y.detach().flatten().tolist()


@pytest.mark.parametrize("name", ["ExtraGradient", "MirrorProx", "SaddleVR"])
def test_local_variables_keep_their_own_values(name):
    """With the further term c_i y, node i answers y = x + c_i, so x = 0."""
    x, y = separable(name, local=True)
    assert x == pytest.approx([0] * 5, abs=1e-5) and y == pytest.approx(range(5), abs=1e-5)


@pytest.mark.parametrize("name", ["ExtraGradient", "MirrorProx", "SaddleSimilarity", "SaddleVR"])
@pytest.mark.parametrize(("prox", "expected"), [(td.prox.L1(0.5), 0.75), (td.prox.Box(-1, 0.4), 0.4)])
def test_regularizers_and_constraints(name, prox, expected):
    rates = ({}, {}) if name == "SaddleSimilarity" else ({"lr": 0.12}, {"lr": 0.1})
    x, y = separable(name, local=False, prox=prox, rates=rates)
    assert x + y == pytest.approx([expected] * 10, abs=1e-4)


def test_gossip_on_a_changing_graph_reaches_its_accuracy():
    rig = Rig("ExtraGradient", td.Network("one-peer-ring", 6), accuracy=1e-4)
    assert rig.run(100).error() < 1e-4
    assert rig.net.rounds == 100 * rig.opt.consensus_rounds


@pytest.mark.parametrize("graph", ["ring", "random-matching"])
def test_local_steps_save_rounds_and_keep_improving(graph):
    rig = Rig("ExtraGradient", td.Network(graph, 6), local_steps=5)
    early, late = rig.run(100).error(), rig.run(900).error()
    assert late < early / 4 and late < 0.05 and rig.net.rounds == 100


class SampledRig(Rig):
    def closure(self, indices=None):
        generator = torch.Generator().manual_seed(self.opt.steps)
        return super().closure(torch.randint(self.rows, (self.net.nodes, 1), generator=generator))


@pytest.mark.parametrize("name", ["ExtraGradient", "MirrorProx"])
@pytest.mark.parametrize("mu", [0.5, 0.0])
def test_sampled_oracles_pass_the_floor_of_a_constant_step(name, mu):
    shrinking = SampledRig(name, td.Network("ring", 7), sampled=True, strong_convexity=mu)
    constant = SampledRig(name, td.Network("ring", 7))
    early, late = shrinking.run(100).error(), shrinking.run(1100).error()
    assert late < early and late < constant.run(200).error() / 4


def test_variance_reduction_needs_fewer_rows_than_full_batches():
    _, error, calls = solve("SaddleVR", bilinear(), 0.7, 500, batch_size=10, rows=89)
    assert error <= 0.7 and calls < solve("SaddleVR", bilinear(), 0.7, 500)[2]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("MirrorProx", {}, "pass lr=, or smoothness="),
        ("SaddleSubgradient", {"distance": 1.0}, "lipschitz is missing"),
        ("ExtraGradient", {"lr": 0.1, "local_steps": 2, "consensus_rounds": 2}, "pass one"),
        ("ExtraGradient", {"lr": 0.1, "accuracy": 2.0}, "between 0 and 1"),
        ("SaddleSimilarity", {"smoothness": 2.0, "similarity": 1.0}, "MirrorProx"),
        ("SaddleSimilarity", {"smoothness": 2.0, "strong_convexity": 1.0}, "similarity is missing"),
        ("SaddleVR", {"lr": 0.1, "batch_size": 2, "rows": 5}, "strong_convexity"),
        ("SaddleVR", {"lr": 0.1, "batch_size": 2, "strong_convexity": 1.0}, "rows="),
        ("SaddleVR", {"lr": 0.1, "batch_size": 2, "strong_convexity": 1.0, "rows": [2, 2]}, "4 nodes"),
    ],
)
def test_bad_constants(name, options, message):
    net = td.Network("ring", 4)
    with pytest.raises(ValueError, match=message):
        getattr(td.optim, name)([net.replicate(torch.zeros(3))], net, **options)


def test_bad_groups():
    net = td.Network("ring", 4)
    zero, uniform = net.replicate(torch.zeros(2)), net.replicate(torch.ones(2) / 2)
    with pytest.raises(ValueError, match="outside Simplex"):
        td.optim.MirrorProx([{"params": [zero], "prox": td.prox.Simplex()}], net, lr=0.1)
    with pytest.raises(ValueError, match="MirrorProx"):
        td.optim.ExtraGradient([{"params": [uniform], "prox": td.prox.Simplex("entropic")}], net, lr=0.1)
    with pytest.raises(ValueError, match="every parameter is local"):
        td.optim.MirrorProx([{"params": [zero], "local": True}], net, lr=0.1)
    with pytest.raises(ValueError, match="no option 'local'"):
        td.optim.SaddleSimilarity([{"params": [zero], "local": True}], net)


def test_the_robust_regression_recipe_matches_a_conic_solver(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["recipe", "--steps", "2000", "--out", str(tmp_path)])
    recipe = runpy.run_path(str(ROOT / "recipes" / "robust_regression.py"), run_name="__main__")
    features, targets = (part.flatten(0, 1).numpy() for part in recipe["generate"]())
    losses = cp.square(features @ cp.Variable(5) - targets) / 2
    best = cp.Problem(cp.Minimize(cp.sum_largest(losses, 40) / 40)).solve()
    scores = json.loads((tmp_path / "result.json").read_text())
    assert scores["robust"]["worst"] == pytest.approx(best, rel=2e-3)
    assert scores["robust"]["worst"] < 0.9 * scores["least squares"]["worst"]

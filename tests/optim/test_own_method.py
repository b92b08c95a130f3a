"""A user's own method, and a user's own prox."""

import numpy as np
import pytest
import torch

import torchdec as td


class ExactDiffusion(td.optim.Method):
    def __init__(self, params, net, *, lr=None, smoothness=None):
        super().__init__(params, net, lr=lr or 1 / smoothness)

    def _start(self, x):
        return td.optim.State(P=x)

    def _iterate(self, s, x, grad):
        previous, s.P = s.P, x - self._lr * grad
        corrected = s.P + x - previous
        return (corrected + self.net.mix(corrected)) / 2


class ProjectedGossip(td.optim.Method, graphs="changing", prox="euclidean", exact=False):
    def _iterate(self, s, x, grad):
        return self._prox(self.net.mix(x) - self._lr * grad, self._lr)


class Ceiling(td.prox.Prox):
    def __init__(self, height):
        self.height, self.scale = torch.tensor([height]), np.float64(1)
        self.clamp = lambda u, top: u.clamp(max=top)  # which no checkpoint could hold

    def __call__(self, u, step=1.0):
        return self.clamp(u, self.scale * self.height)


def build(kind, graph="ring", **group):
    net = td.Network(graph, 4)
    x = net.replicate(torch.zeros(1))
    return net, x, kind([{"params": [x], **group}], net, lr=0.1)


def train(x, opt, steps):
    for _ in range(steps):
        x.grad = x.detach() - torch.arange(2.0, 6)[:, None]
        opt.step()
    return x.detach()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prox": td.prox.Box(0, 1)}, "cannot handle prox.*declares another prox="),
        ({"maximize": True}, "only minimizes.*declares another oracle="),
        ({"graph": "directed-ring"}, "needs a fixed undirected graph.*declares another graphs="),
        ({"graph": "one-peer-ring"}, "needs a fixed undirected graph"),
        ({"momentum": 0.9}, "no option 'momentum'"),
    ],
)
def test_a_class_without_a_row_is_held_to_the_same_checks(given, message):
    with pytest.raises(ValueError, match=f"ExactDiffusion.*{message}"):
        build(ExactDiffusion, **given)


def test_a_class_without_a_row_takes_no_constraint():
    with pytest.raises(ValueError, match="cannot take a Constraint"):
        ExactDiffusion([torch.zeros(2, requires_grad=True)], td.Constraint(torch.ones(1, 2)), lr=1)


def test_declared_traits_are_granted_and_inherited():
    class Child(ProjectedGossip, convexity="none"):
        pass

    _, x, opt = build(Child, "one-peer-ring", prox=td.prox.Box(0, 1))
    assert (train(x, opt, 50) == 1).all()
    with pytest.raises(ValueError, match="Child cannot handle"):
        build(Child, prox=td.prox.Simplex("entropic"))


def test_a_misspelt_trait_is_refused():
    with pytest.raises(ValueError, match="did you mean 'graphs'"):
        type("Mine", (td.optim.Method,), {}, graph="any")
    with pytest.raises(ValueError, match="did you mean 'euclidean'"):
        type("Mine", (td.optim.Method,), {}, prox="euclid")


def test_an_own_prox_survives_a_checkpoint(tmp_path):
    net, x, opt = build(td.optim.NIDS, prox=Ceiling(3.0))
    train(x, opt, 5)
    td.save(tmp_path, net, x=x, optimizer=opt)
    net, y, resumed = build(td.optim.NIDS, prox=(prox := Ceiling(9.0)))
    td.load(tmp_path, net, x=y, optimizer=resumed)
    assert resumed.param_groups[0]["prox"] is prox
    assert torch.equal(train(y, resumed, 200), train(x, opt, 200)) and (y == 3).all()
    for other in (None, td.prox.L1(1)):
        net, _, unlike = build(td.optim.NIDS, prox=other)
        with pytest.raises(ValueError, match="give its group a Ceiling"):
            td.load(tmp_path, net, optimizer=unlike)

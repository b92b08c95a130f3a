"""The recurrences of Gossip and quasi-global momentum, simulated."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchdec as td
from tests.commands import refusal, result_of
from tests.optim.cases.deep import gossip_error, quasi_global_error
from tests.optim.deep.models import OPTIMIZERS, SETTINGS, Trainer, one_peer, reference, ring
from tests.optim.harness import Rig
from torchdec.network import message
from torchdec.optim.local import ELEMENTWISE


def idle(net, values, **settings):
    """A parameter with the given rows, and Gossip over an optimizer that does not move it."""
    x = net.replicate(values[0]).requires_grad_()
    x.detach().copy_(values)
    return x, td.optim.Gossip(torch.optim.SGD([x], lr=0.0), net, **settings)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_follows_the_recurrence(optimizer, settings, monkeypatch):
    monkeypatch.setattr(message, "CPU_COLUMNS", 7)  # so that tensors are mixed in several pieces
    trainer = Trainer(td.Network("one-peer-exponential", 5), optimizer, **settings).run(8)
    assert_close(trainer.rows(), reference(one_peer(5), optimizer, 8, **settings), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", ELEMENTWISE)
def test_every_elementwise_optimizer_keeps_the_nodes_apart_and_resumes(kind):
    first, second = (Trainer(td.Network("ring", 4), kind) for _ in range(2))
    second.opt.load_state_dict(first.run(2).opt.state_dict())
    for p, value in zip(second.params, first.params, strict=True):
        p.detach().copy_(value)
    assert_close(second.run(2).rows(), reference(ring(4), kind, 4), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "rounds", "bytes_per_value"),
    [
        ({}, 6, 8),
        ({"period": 3}, 2, 8),
        ({"track": True}, 6, 16),
        ({"wire_dtype": "bfloat16"}, 6, 2),
        ({"overlap": True}, 7, 8),  # the next step's exchange is under way
        ({"overlap": True, "period": 3}, 2, 8),
    ],
)
def test_rounds_and_bytes(settings, rounds, bytes_per_value):
    net = Trainer(td.Network("ring", 4), **settings).run(6).net
    assert (net.rounds, net.bytes_sent, net.collectives) == (rounds, rounds * 8 * 37 * bytes_per_value, 0)


@given(
    nodes=st.integers(2, 9),
    graph=st.sampled_from(["ring", "one-peer-exponential", "one-peer-ring", "random-matching", "server"]),
    overlap=st.booleans(),
)
def test_rounding_on_the_wire_keeps_the_mean(nodes, graph, overlap):
    values = torch.randn(nodes, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(nodes))
    x, opt = idle(td.Network(graph, nodes), values, wire_dtype=torch.bfloat16, overlap=overlap)
    for _ in range(60):
        opt.step()
    assert_close(x.detach().mean(0), values.mean(0), rtol=0, atol=1e-13)
    assert x.std(0).max() < 0.02


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_thirds_leave_a_consensus_exactly_as_it_is(dtype):
    values = torch.linspace(-3, 3, 101).to(dtype).expand(3, -1)
    x, opt = idle(td.Network("ring", 3), values)
    for _ in range(20):
        opt.step()
    assert torch.equal(x, values)


def test_complex_and_scalar_parameters_are_mixed():
    for values in (torch.tensor([[1j], [3 + 0j]]), torch.tensor([1.0, 2.0])):
        x, opt = idle(td.Network("complete", 2), values, track=True)
        opt.step()
        assert_close(x.detach(), values.mean(0).expand_as(values))


@pytest.mark.parametrize("name", ["Gossip", "QuasiGlobalMomentum"])
def test_stops_at_the_fixed_point_of_its_recurrence(name):
    rig = Rig(name, td.Network("ring", 7)).run(1500)
    lr, mixing = 0.1 / rig.constants["smoothness"], torch.kron(ring(7)[0], torch.eye(6))
    identity = torch.eye(42, dtype=torch.float64)
    system = identity - mixing @ (identity - lr * torch.block_diag(*rig.H))
    assert_close(rig.point().flatten(), torch.linalg.solve(system, lr * mixing @ rig.c.flatten()))


@pytest.mark.parametrize("settings", [{}, {"overlap": True}, {"period": 2}])
def test_tracking_removes_the_floor(settings):
    assert Rig("Gossip", td.Network("ring", 7), track=True, **settings).run(900).error() < 1e-6


def test_reference_floors():
    assert gossip_error(2000, 1.0, topology="complete", period=10) == pytest.approx(0.4246, rel=0.01)
    assert gossip_error(2000, 0.1, momentum=0.9) == pytest.approx(0.4273, rel=0.01)
    assert quasi_global_error(2296) == pytest.approx(0.09545, rel=0.001)


def test_quasi_global_momentum_follows_a_changing_step():
    net, target = td.Network("one-peer-exponential", 4), torch.arange(8.0).double().view(4, 2)
    x = net.replicate(torch.zeros(2, dtype=torch.float64))
    opt = td.optim.QuasiGlobalMomentum([x], net, lr=0.1, momentum=0.8)
    X = V = torch.zeros_like(target)
    for step, lr in enumerate([0.1, 0.3, 0.05, 0.2]):
        opt.param_groups[0]["lr"], x.grad = lr, x.detach() - target
        opt.step()
        mixed = one_peer(4)[step % 2] @ (X - lr * (0.8 * V + X - target))
        X, V = mixed, 0.8 * V + 0.2 * (X - mixed) / lr
    assert_close(x.detach(), X)
    with pytest.raises(ValueError, match="momentum must be from 0 to below 1"):
        td.optim.QuasiGlobalMomentum([x], net, lr=0.1, momentum=1)


RUN = ("run", "--method", "gossip", "--nodes", 4, "--l2", 0.5)


@pytest.mark.parametrize("graph", ["ring", "one-peer-exponential"])
@pytest.mark.parametrize("overlap", ["false", "true"])
def test_the_default_step_with_tracking_converges(graph, overlap, in_empty_folder):
    options = ("--option", "track=true", "--option", f"overlap={overlap}")
    assert result_of(*RUN, "--graph", graph, *options, "--tol", 1e-4)["converged"]


@pytest.mark.parametrize(
    "flags", [(), ("--optimizer", "Adam", "--lr", 0.01, "--option", "wire_dtype=bfloat16")]
)
def test_the_command_line_trains_a_network(flags, in_empty_folder):
    run = ("run", "--method", "gossip", "--model", "mlp", "--nodes", 4, "--partition", "iid", "--steps", 200)
    assert result_of(*run, *flags)["accuracy"] > 0.85


def test_the_default_step_suits_tracking_on_a_graph_that_mixes_slowly(in_empty_folder):
    run = ("run", "--method", "gossip", "--model", "mlp", "--graph", "one-peer-ring", "--steps", 500)
    assert result_of(*run, "--option", "track=true", "--eval-every", 500)["accuracy"] > 0.75


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--optimizer", "adamm"), "did you mean 'adam'"),
        (("--model", "svm"), "smooth"),
        (("--l1", 0.1), "l1"),
        (("--option", "period=0"), "period must be a whole number"),
    ],
)
def test_the_command_line_refuses(flags, words, in_empty_folder):
    assert words in refusal(*RUN, *flags)

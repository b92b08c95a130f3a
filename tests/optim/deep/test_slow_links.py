"""Gossip's streaming, outer momentum, int8 and choice of a period, simulated. test_ranks.py has the ranks."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.commands import refusal, result_of
from tests.optim.deep.models import Trainer, one_peer, ring
from tests.optim.deep.streamed import SLOW, Mixer, reference
from tests.optim.deep.test_gossip import idle
from tests.ranks import ROOT
from torchdec.network import columns, message
from torchdec.optim.deep import pace

STREAMED = {"period": 4, "stream": True, "outer_momentum": 0.7}


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def spread(x):
    return (x.detach() - x.detach().mean(0)).norm().item()


@pytest.mark.parametrize("settings", SLOW, ids=str)
def test_follows_the_recurrence(settings, monkeypatch):
    monkeypatch.setattr(message, "CPU_COLUMNS", 64 if settings.get("wire_dtype") == torch.int8 else 7)
    trainer = Trainer(td.Network("one-peer-exponential", 4), **settings).run(14)
    assert_close(trainer.rows(), reference(one_peer(4), "adamw", 14, **settings), rtol=0, atol=1e-12)


shapes = st.lists(st.lists(st.integers(0, 4), max_size=4), min_size=1, max_size=4)


@given(shapes=shapes, parts=st.integers(1, 12))
def test_fragments_are_equal_views_that_hold_each_entry_once_in_logical_order(shapes, parts):
    tensors = [noise(*reversed(shape), 2).permute(*range(len(shape), -1, -1)) for shape in shapes]
    whole = torch.cat([t.reshape(2, math.prod(t.shape[1:])) for t in tensors], 1)
    fragments = [columns.fragment(tensors, number, parts).of(tensors) for number in range(parts)]
    widths = list(map(columns.width, fragments))
    assert max(widths) - min(widths) <= 1
    views = [view for fragment in fragments for view in fragment]
    assert torch.equal(torch.cat([v.reshape(2, math.prod(v.shape[1:])) for v in views], 1), whole)
    torch._foreach_zero_(views)
    assert not any(t.any() for t in tensors)


@pytest.mark.parametrize("settings", [{"period": 1}, STREAMED], ids=str)
def test_int8_groups_run_across_tensors_of_any_layout_and_across_batches(settings, monkeypatch):
    monkeypatch.setattr(message, "CPU_COLUMNS", 128)
    net, settings = td.Network("ring", 3), settings | {"wire_dtype": torch.int8}
    likes = [noise(), noise(7, 3, 5, 4), noise(0), noise(9, 30, 2, seed=1), 100 * noise(33)]
    params = [net.replicate(like) for like in likes] + [net.replicate(torch.view_as_complex(noise(5, 2)))]
    params[1].data = params[1].data.transpose(1, 4).contiguous().transpose(1, 4)
    opt = td.optim.Gossip(torch.optim.SGD(params, lr=1.0), net, **settings)

    def rows(tensors):
        return torch.cat(
            [(torch.view_as_real(t) if t.is_complex() else t).reshape(3, -1) for t in tensors if t.numel()], 1
        )

    X = rows(params).detach()
    mix = Mixer(ring(3), X, **settings)
    for _ in range(9):
        for p in params:
            p.grad = torch.randn_like(p)
        X = mix(X - rows([p.grad for p in params]))
        opt.step()
    assert_close(rows(params).detach(), X, rtol=0, atol=1e-10)


def test_int8_is_within_half_a_level_and_keeps_zeros_and_tells_of_a_nan():
    values = torch.cat(
        [noise(2, 64), 1e-6 * noise(2, 64), 1e30 * noise(2, 64), torch.zeros(2, 64), noise(2, 9)], 1
    )
    values[0, -1] = math.nan
    x, opt = idle(td.Network("complete", 2), values, wire_dtype="int8")
    opt.step()
    errors = (x.detach() - values.mean(0))[:, :256].view(2, 4, 64).abs().amax((0, 2))
    assert (errors <= values[:, :256].view(2, 4, 64).abs().amax((0, 2)) / 253).all()
    assert x[:, 256:].isnan().all()


@given(
    nodes=st.integers(2, 5),
    graph=st.sampled_from(["ring", "one-peer-exponential", "one-peer-ring", "random-matching", "server"]),
    period=st.integers(1, 3),
)
def test_streaming_in_int8_keeps_the_mean_and_reaches_consensus_to_a_few_levels(nodes, graph, period):
    values = noise(nodes, 9, seed=nodes)
    x, opt = idle(td.Network(graph, nodes), values, wire_dtype=torch.int8, stream=True, period=period)
    for _ in range(15 * period):
        opt.step()
    assert_close(x.detach().mean(0), values.mean(0), rtol=0, atol=1e-13)
    assert x.std(0).max() < 0.1


def test_int8_carries_the_trackers_too():
    trainer = Trainer(td.Network("ring", 4), track=True, wire_dtype=torch.int8).run(5)
    state, exact = trainer.opt.state_dict()["by_node"], Trainer(td.Network("ring", 4), track=True).run(5)
    assert_close(state["S0"].mean(0), state["G0"].mean(0))
    assert_close(state["S0"], exact.opt.state_dict()["by_node"]["S0"], rtol=0, atol=0.05)


@pytest.mark.parametrize(("wire", "size"), [(None, 8 * 64), (torch.bfloat16, 2 * 64), (torch.int8, 66)])
def test_a_period_sends_the_model_once_in_a_round_for_each_step(wire, size):
    _, opt = idle(net := td.Network("ring", 4), noise(4, 640), period=5, stream=True, wire_dtype=wire)
    for _ in range(10):
        opt.step()
    assert (net.rounds, net.bytes_sent, net.collectives) == (10, 2 * 8 * 10 * size, 0)


@pytest.mark.parametrize("period", [1, 2, 3, 6])
def test_a_fragment_meets_every_peer_with_one_exchange_in_flight_at_a_time(period):
    """The graph's three rounds then give the exact mean. A clock that ran with the steps would repeat one."""
    values = noise(8, 12)
    x, opt = idle(td.Network("one-peer-exponential", 8), values, period=period, stream=True)
    for _ in range(3 * period + 1):
        opt.step()
    assert_close(x.detach(), values.mean(0).expand(8, -1))


@pytest.mark.parametrize("nodes", [4, 16, 64])
def test_pulls_stay_out_of_the_momentum_so_that_disagreement_dies(nodes):
    net, values = td.Network("one-peer-exponential", nodes), noise(nodes, 8)
    x, opt = idle(net, values, **STREAMED | {"outer_momentum": 0.9})
    for _ in range(100):
        opt.step()
    assert spread(x) < 1e-12 and opt.state_dict()["by_node"]["U0"].abs().max() < 1e-12


def test_rounded_pulls_on_bfloat16_weights_stay_out_of_the_momentum_too():
    x, opt = idle(td.Network("ring", 5), noise(5, 40).bfloat16(), **STREAMED)
    for _ in range(20):
        opt.step()
    state = opt.state_dict()["by_node"]
    assert state["U0"].dtype == torch.float32 and not state["U0"].any() and spread(x.float()) < 1


def test_momentum_multiplies_the_rate_and_the_mean_is_dilocos():
    net = td.Network("one-peer-exponential", 4)
    x, opt = idle(net, torch.zeros(4, 8, dtype=torch.float64), period=4, outer_momentum=0.7)
    opt.param_groups[0]["lr"], mean = 1.0, torch.zeros(8, dtype=torch.float64)
    diloco, slopes = torch.optim.SGD([mean], lr=1.0, momentum=0.7, nesterov=True), noise(4, 8)
    for _ in range(60):
        before, x.grad, mean.grad = x.detach().mean(0), slopes, 4 * slopes.mean(0)
        for _ in range(4):
            opt.step()
        diloco.step()
        assert_close(x.detach().mean(0), mean)
    assert_close(before - mean, 4 * slopes.mean(0) / (1 - 0.7))


def test_skewed_nodes_agree_on_the_optimum_of_their_mean_loss():
    net, optima = td.Network("one-peer-exponential", 16), noise(16, 12)
    x, opt = idle(net, torch.zeros_like(optima), **STREAMED)
    for step in range(300):
        opt.param_groups[0]["lr"], x.grad = 0.2 * 0.98**step, x.detach() - optima
        opt.step()
    assert (x - optima.mean(0)).abs().max() < 0.05


@pytest.mark.parametrize("settings", SLOW, ids=str)
def test_resumes_exactly_from_any_step_and_so_does_a_copy(settings, tmp_path):
    first = Trainer(td.Network("one-peer-exponential", 4), **settings)
    unbroken = Trainer(td.Network("one-peer-exponential", 4), **settings).run(12)
    for _ in range(6):
        td.save(tmp_path, first.run(1).net, params=first.params, opt=first.opt)
        first = Trainer(td.Network("one-peer-exponential", 4), **settings)
        td.load(tmp_path, first.net, params=first.params, opt=first.opt)
    for trainer in (copy.deepcopy(first.run(1)), first):
        assert torch.equal(trainer.run(5).rows(), unbroken.rows())
        assert trainer.net.state_dict() == unbroken.net.state_dict()


def test_a_state_loads_under_another_period_and_without_momentum():
    first = Trainer(td.Network("ring", 4), **STREAMED).run(6)
    second = Trainer(td.Network("ring", 4), period=3, stream=True)
    second.opt.load_state_dict(first.opt.state_dict())
    assert second.run(3).rows().isfinite().all() and "U0" not in second.opt.state_dict()["by_node"]


@pytest.mark.parametrize("restart", [True, False])
def test_loaded_weights_never_become_momentum(restart):
    trainer = Trainer(td.Network("ring", 4), "sgd", **STREAMED).run(7)
    with torch.no_grad():
        for p in trainer.params:
            p.fill_(5.0)
    trainer.opt.param_groups[0]["lr"] = 0.0
    if restart:
        trainer.opt.restart()
    with warnings.catch_warnings(record=True, action="always") as caught:
        trainer.run(30)
    assert ["opt.restart()" in str(each.message) for each in caught] == [True] * (not restart)
    assert_close(trainer.rows().mean(0), torch.full((37,), 5.0).double())


def test_showing_the_mean_and_clamping_are_no_loading():
    net = td.Network("ring", 4)
    model = td.Replicas(nn.Linear(20, 3), net)
    opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.01), net, **STREAMED)
    with warnings.catch_warnings(action="error"):
        for _ in range(6):
            opt.zero_grad()
            model(torch.randn(4, 2, 20)).sum().backward()
            opt.step()
            with net.averaging(model):
                assert spread(next(model.parameters())) < 1e-6
            next(model.parameters()).detach().clamp_(-0.2, 0.2)


def test_frozen_parameters_do_not_roll_on_and_unfrozen_ones_join():
    trainer = Trainer(td.Network("ring", 4), **STREAMED)
    late = trainer.net.replicate(torch.zeros(9, dtype=torch.float64))
    early = trainer.run(9).params[0].requires_grad_(False)
    before = early.detach().mean(0)
    trainer.opt.add_param_group({"params": [late]})
    late.detach().copy_(values := noise(4, 9))
    trainer.run(100)
    assert_close(early.mean(0), before)
    assert_close(late.detach(), values.mean(0).expand(4, -1))


def test_personal_parameters_get_neither_fragments_nor_momentum():
    net = td.Network("ring", 4)
    shared, own = (net.replicate(torch.zeros(8)) for _ in range(2))
    sgd = torch.optim.SGD([{"params": [shared]}, {"params": [own], "personal": True}], lr=1.0)
    opt, own.grad = td.optim.Gossip(sgd, net, **STREAMED), noise(4, 8).float()
    for _ in range(8):
        opt.step()
    assert_close(own.detach(), -8 * own.grad)
    assert net.bytes_sent == 2 * 8 * 8 * 4


@pytest.mark.parametrize("seldom", [{"stream": True}, {"outer_momentum": 0.5}, {"period": "auto"}], ids=str)
def test_tracking_is_refused_and_either_alone_works(seldom):
    with pytest.raises(ValueError, match="leave out either it or them"):
        Trainer(td.Network("ring", 4), track=True, **seldom)
    assert Trainer(td.Network("ring", 4), **seldom).run(3).net.rounds >= 2


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outer_momentum": 1}, "below 1"),
        ({"outer_momentum": -0.1}, "at least 0"),
        ({"outer_momentum": True}, "must be a number"),
        ({"stream": "yes"}, "true or false"),
        ({"period": "fast"}, 'whole number or "auto"'),
        ({"wire_dtype": torch.uint8}, "did you mean 'int8'"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Trainer(td.Network("ring", 4), **settings)


@given(step=st.floats(1e-3, 10), latency=st.floats(0, 1), crossing=st.floats(0, 1e3), overlap=st.booleans())
def test_the_chosen_period_keeps_the_steps_from_waiting(step, latency, crossing, overlap):
    streamed = pace.choose(step, latency, crossing, stream=True, overlap=True)
    assert latency + crossing / streamed <= 1.11 * max(step, latency) + 0.1 * step * (latency > 0.9 * step)
    assert latency > step / 4 or streamed <= 1 + 2 * crossing / step
    whole = pace.choose(step, latency, crossing, stream=False, overlap=overlap)
    assert latency + crossing - overlap * step <= 0.101 * whole * step


def test_one_process_has_no_link_to_measure_and_says_so(caplog):
    trainer = Trainer(td.Network("ring", 4), period="auto", stream=True).run(2)
    assert trainer.opt.period == 1 and "Give a number to simulate one" in caplog.text


def test_a_run_takes_the_options_and_a_step_that_suits_them():
    options = ["period=4", "stream=true", "outer_momentum=0.9", "wire_dtype=int8"]
    flags = ["--data", ROOT / "data" / "patients.csv", "--l2", 0.1, "--nodes", 4, "--steps", 200]
    best = result_of("run", *flags, "--method", "apapc")["loss"]
    streamed = result_of("run", *flags, "--method", "gossip", *(w for o in options for w in ("--option", o)))
    assert streamed["loss"] < 1.05 * best
    assert "whole number" in refusal("run", *flags, "--method", "gossip", "--option", "period=soon")

"""Gossip on real gloo ranks, as a rule with one plain model on each."""

import functools
import gc
import logging.handlers
import os
import socket
import subprocess
import sys
from unittest import mock

import networkx as nx
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.optim.deep.models import OPTIMIZERS, SETTINGS, Trainer, one_peer, reference, vector
from tests.optim.deep.streamed import SLOW
from tests.ranks import ROOT, on_ranks, shared_folder

# Several peers with unequal weights; a rank with no peer in a round; peers drawn at random; lost links.
GRAPHS = [
    {"topology": "one-peer-exponential"},
    {"topology": torch.tensor([[0.7, 0.1, 0.2], [0.1, 0.5, 0.4], [0.2, 0.4, 0.4]], dtype=torch.float64)},
    {"topology": [nx.Graph({0: [1], 2: []}), nx.Graph({1: [2], 0: []})]},
    {"topology": "random-matching"},
    {"topology": "ring", "drop": 0.3},
    {"topology": "server"},
    {"topology": "one-peer-exponential", "nodes": 4},
]


def same(per_rank, expected, atol=1e-10):
    assert_close(torch.cat(per_rank), expected, rtol=0, atol=atol)


def network(**graph):
    return td.Network(**{"topology": "one-peer-exponential", "nodes": 3, **graph})


def iterates(plain):
    cases = [(GRAPHS[0], settings) for settings in SETTINGS + SLOW]
    cases += [(graph, settings) for graph in GRAPHS[1:] for settings in (SETTINGS[0], SETTINGS[-1], SLOW[4])]
    for graph, settings in cases:
        trainer = Trainer(network(**graph), plain=plain and "nodes" not in graph, **settings).run(6)
        yield trainer.rows(), trainer.net.state_dict()


def ranks_iterates():
    return list(iterates(True))


def test_ranks_start_from_rank_0_and_give_the_simulations_iterates():
    for (rows, counters), *ranks in zip(iterates(False), *on_ranks(ranks_iterates), strict=True):
        same([own for own, _ in ranks], rows)
        assert [own for _, own in ranks] == [counters] * 3


def ranks_adafactor():
    return Trainer(network(), torch.optim.Adafactor, plain=True, track=True).run(5).rows()


def test_an_optimizer_that_is_not_elementwise_runs_with_one_node_to_a_rank():
    same(on_ranks(ranks_adafactor), reference(one_peer(3), torch.optim.Adafactor, 5, track=True))


def ranks_layouts():
    net = network(topology="complete")
    node, shapes = net.local_nodes[0], [(3,), (2, 3, 4, 5), (4, 3), (), (0,)]
    dtypes = [torch.bfloat16, torch.float32, torch.float64, torch.float16, torch.float32]
    tensors = [torch.zeros(shape, dtype=dtype) for shape, dtype in zip(shapes, dtypes, strict=True)]
    if node == 1:  # the order in memory differs between the ranks
        tensors[1:3] = tensors[1].to(memory_format=torch.channels_last), tensors[2].T.contiguous().T
    params = [nn.Parameter(tensor) for tensor in tensors]
    strides, opt = [p.stride() for p in params], td.optim.Gossip(torch.optim.SGD(params, lr=1.0), net)
    for p in params:
        p.grad = torch.empty_like(p).copy_(-3 * node * torch.arange(p.numel()).view(p.shape) - node)
    opt.step()
    assert [p.stride() for p in params] == strides and [p.dtype for p in params] == dtypes
    return [p.detach() for p in params]


def test_mixed_dtypes_and_memory_formats_are_mixed_in_logical_order():
    for params in on_ranks(ranks_layouts):
        for p in params:
            assert_close(p, (3 * torch.arange(p.numel()).view(p.shape) + 1).to(p.dtype))


def ranks_awkward_model():
    """Tied, frozen and partly unused weights, channels_last, BatchNorm, autocast and a fused optimizer."""
    net = network(topology="complete")
    torch.manual_seed(node := net.local_nodes[0])
    stem = nn.Sequential(
        nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(4, 4), nn.Linear(4, 4)
    )
    stem[4].weight = stem[3].weight
    stem[0].bias.requires_grad_(False)
    model = nn.ModuleList([stem, nn.Linear(4, 4)]).to(memory_format=torch.channels_last)
    opt = td.optim.Gossip(torch.optim.AdamW(model.parameters(), fused=True), net)
    for _ in range(3):
        opt.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            hidden = stem(torch.randn(8, 2, 3, 3) + node)
            (model[1](hidden) if node == 1 else hidden).square().mean().backward()
        opt.step()
        opt.load_state_dict(opt.state_dict())
    assert stem[4].weight is stem[3].weight and net.rounds == 3
    return vector(model.parameters()), stem[1].running_mean, net.averaged(model)[0][1].state_dict()


def test_an_awkward_model_stays_in_step_and_its_buffers_are_averaged_on_request():
    weights, means, averaged = zip(*on_ranks(ranks_awkward_model), strict=True)
    assert_close(torch.stack(weights), weights[0].expand(3, -1))
    assert not torch.allclose(means[0], means[1])
    assert_close(averaged[2]["running_mean"], sum(means) / 3)
    assert averaged[2]["num_batches_tracked"] == 3


def ranks_overflow():
    results = []
    for overlap in (False, True):
        trainer = Trainer(network(), "sgd", plain=True, track=True, overlap=overlap)
        node = trainer.net.local_nodes[0]
        scaler = torch.amp.GradScaler("cpu", init_scale=4.0**node)
        for step in range(4):
            trainer.opt.zero_grad()
            scaler.scale(trainer.losses() * (torch.inf if (node, step) == (1, 3) else 1)).backward()
            if step == 3:
                before = trainer.rows(), trainer.opt.state_dict()["by_node"]
            scaler.step(trainer.opt)
            scaler.update()
        results.append((*before, trainer.rows(), trainer.opt.state_dict()["by_node"]))
    return results


@pytest.mark.parametrize("overlap", [False, True])
def test_an_overflow_on_one_rank_skips_its_update_but_not_its_exchange(overlap):
    before, old, after, new = zip(*(results[overlap] for results in on_ranks(ranks_overflow)), strict=True)
    same(before, reference(one_peer(3), "sgd", 3, track=True, overlap=overlap))
    key = "optimizer.0.momentum_buffer"
    assert [torch.equal(a[key], b[key]) for a, b in zip(old, new, strict=True)] == [False, True, False]
    if overlap:
        assert_close(after[1], (before[1] + before[2]) / 2)
    assert torch.cat(after).isfinite().all() and not torch.equal(after[1], before[1])
    assert_close(sum(state["S0"] for state in new), sum(state["G0"] for state in new))


def ranks_state_on_one_rank():
    trainer = Trainer(network(), plain=True, overlap=True, track=True).run(3)
    states = [trainer.opt.state_dict() if dist.get_rank() == 0 else None]  # with an exchange under way
    rows = trainer.run(2).rows()
    dist.broadcast_object_list(states)
    trainer.opt.load_state_dict(states[0])
    state = trainer.run(2).opt.state_dict()["by_node"]
    return rows, state["S0"] - state["G0"]


def test_one_rank_may_save_and_all_may_load_its_state():
    rows, corrections = zip(*on_ranks(ranks_state_on_one_rank), strict=True)
    same(rows, reference(one_peer(3), "adamw", 5, overlap=True, track=True))
    assert sum(corrections).abs().max() < 1e-12 < corrections[0].abs().max()


def ranks_moving_state():
    """Three steps on ranks, three in a simulation, and three on ranks again."""
    settings, nodes = {"overlap": True, "track": True}, td.Network("complete")
    spread = Trainer(network(), plain=True, **settings).run(3)
    stacked = Trainer(network(group="local"), **settings)
    state = spread.opt.state_dict()
    stacked.opt.load_state_dict(
        state | {"by_node": {k: nodes.gather(v) for k, v in state["by_node"].items()}}
    )
    for p, own in zip(stacked.params, spread.params, strict=True):
        p.detach().copy_(nodes.gather(own[None]))
    state, node = stacked.run(3).opt.state_dict(), dist.get_rank()
    spread.opt.load_state_dict(state | {"by_node": {k: v[node, None] for k, v in state["by_node"].items()}})
    for p, own in zip(stacked.params, spread.params, strict=True):
        own.detach().copy_(p[node])
    return spread.run(3).rows(), spread.net.rounds


def test_state_moves_between_plain_and_stacked_parameters():
    rows, rounds = zip(*on_ranks(ranks_moving_state), strict=True)
    same(rows, reference(one_peer(3), "adamw", 9, overlap=True, track=True))
    assert rounds == (10, 10, 10)


def held_models(**settings):
    def held():
        gc.collect()
        tensors = (item for item in gc.get_objects() if type(item) is torch.Tensor)
        return sum({t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() for t in tensors}.values())

    params = [nn.Parameter(torch.zeros(10**5, dtype=dtype)) for dtype in (torch.float32, torch.bfloat16)]
    views = [p.detach() for p in params]
    before, opt = held(), td.optim.Gossip(OPTIMIZERS["sgd"](params), network(), **settings)
    for _ in range(4):
        opt.step()
    return (held() - before) / sum(view.nbytes for view in views)


def ranks_held_bytes():
    return held_models(overlap=True), held_models(stream=True, period=8)


def test_an_exchange_under_way_holds_two_copies_of_the_model_or_of_a_fragment():
    assert (
        on_ranks(ranks_held_bytes) == [(2, pytest.approx(2 * 4 / 6 / 4))] * 3
    )  # all float32, a quarter of it


class Clock:
    """A step takes 10 ms or more, by rank. In every second graph each byte beyond 8 takes 1 ms."""

    def __init__(self, net, latency):
        self.now, post = 0.0, net.post

        def slowly(blocks, **options):
            self.now += latency + max(0, blocks[0].nbytes - 8) * (1e-3 if net.clock % 2 else 1e-6)
            return post(blocks, **options)

        net.post = slowly

    def run(self, trainers, steps):
        with mock.patch("torchdec.optim.deep.pace.time", perf_counter=lambda: self.now):
            for step in range(steps):
                self.now += 0.005 * dist.get_rank() + 0.01 + 60 * (step == 1)  # as when it is compiled
                for trainer in trainers:
                    trainer.run(1)


def ranks_choosing():
    said, results = logging.handlers.BufferingHandler(99), {}
    logging.getLogger("torchdec").addHandler(said)
    for case, (optimizers, latency, settings) in CHOICES.items():
        net = network()
        trainers = [Trainer(net, plain=True, period="auto", **settings) for _ in range(optimizers)]
        Clock(net, latency).run(trainers, 9)
        results[case] = (
            [t.opt.period for t in trainers],
            net.state_dict(),
            [r.getMessage() for r in said.buffer],
        )
        said.flush()
    return results


CHOICES = {
    "streamed": (1, 0.0, {"stream": True}),
    "narrow": (1, 0.0, {"stream": True, "wire_dtype": torch.bfloat16}),
    "late": (1, 0.008, {"stream": True}),
    "two optimizers": (2, 0.0, {"stream": True}),
    "whole": (1, 0.0, {"overlap": True}),
    "far": (1, 0.05, {"stream": True}),
}


def test_auto_suits_the_slowest_rank_and_link_and_is_said_once():
    """37 float64 weights take 296 ms, and the slowest step 20 ms, of which a fragment may take 16."""
    first, *others = on_ranks(ranks_choosing)
    expected = {"streamed": [19], "narrow": [5], "two optimizers": [37, 37], "whole": [138]}
    for case, (periods, counters, said) in first.items():
        assert periods == pytest.approx(expected.get(case, periods), abs=1) and not any(counters.values())
        assert all(results[case] == (periods, counters, []) for results in others)
        assert len(said) == len(periods) and f"period={periods[0]}, since a step takes 20 ms" in said[0]
        assert ("accumulate gradients" in said[0]) == (case == "far")
    assert first["late"][0][0] in (37, 38)


def ranks_resuming_auto():
    def build():
        return Trainer(network(), plain=True, period="auto", stream=True, outer_momentum=0.7)

    first, second, folder = build(), build(), shared_folder()
    Clock(first.net, 0.0).run([first], 12)
    td.save(folder, first.net, model=first.model, opt=first.opt)
    td.load(folder, second.net, model=second.model, opt=second.opt)
    loaded = second.opt.period
    rows = first.run(25).rows(), second.run(25).rows()
    second.opt.restart()
    return loaded, second.run(1).opt.state_dict()["shared"]["period"], build().run(10).opt.period, *rows


def test_a_checkpoint_and_a_restart_keep_the_chosen_period():
    results = on_ranks(ranks_resuming_auto)
    for loaded, restarted, timed, unbroken, resumed in results:
        assert loaded == restarted == 19 and timed == results[0][2] >= 1
        assert torch.equal(unbroken, resumed)


def ranks_disagreement():
    with pytest.raises(ValueError) as caught:
        Trainer(network(), plain=True, period=1 + dist.get_rank() // 2)
    return str(caught.value)


def test_settings_that_differ_fail_on_every_rank():
    for words in on_ranks(ranks_disagreement):
        assert "Gossip's period: rank 0 has 1, rank 2 has 2" in words


ENDING = """
import time, torch, torch.distributed as dist, torchdec as td
if {own_group}:
    dist.init_process_group("gloo")
x = torch.nn.Parameter(torch.zeros(4_000_000))
opt = td.optim.Gossip(torch.optim.SGD([x]), td.Network("one-peer-exponential", timeout=200), overlap=True)
for step in range(3):
    time.sleep(0.3 * dist.get_rank() * (step == 2))
    opt.step()
{last_line}
"""


@pytest.mark.parametrize(("own_group", "last_line"), [(False, ""), (True, "dist.destroy_process_group()")])
def test_a_script_ends_cleanly_with_an_exchange_under_way(own_group, last_line):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    variables = {**os.environ, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    command = [sys.executable, "-c", ENDING.format(own_group=own_group, last_line=last_line)]
    start = functools.partial(subprocess.Popen, command, cwd=ROOT, stderr=subprocess.PIPE, text=True)
    for process in [start(env={**variables, "RANK": str(rank)}) for rank in range(2)]:
        errors = process.communicate(timeout=400)[1]
        assert process.returncode == 0 and "rror" not in errors, errors

"""Scenarios for three ranks. They join the launch of tests/optim/federated/test_ranks.py."""

import copy
import math
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch.utils.data import DataLoader

import torchdec as td
from tests.optim.deep.models import vector
from tests.ranks import shared_folder
from tests.trust.rigs import Pushed, Records, changes, dataset, mlp, recorded

LYING = {
    "server": {"tolerate": 1, "clients": 3, "liars": [5], "attack": "ipm"},
    "NaN": {"tolerate": 1, "liars": [5], "attack": "nan"},
    "graph": {"graph": "exponential", "tolerate": 1, "overlap": True},
    "dissensus": {"graph": "exponential", "tolerate": 1, "liars": [5], "attack": "dissensus"},
    "alie": {"graph": "exponential", "tolerate": 1, "liars": [5], "attack": "alie"},
}


def lying():
    outcomes = {}
    for name, options in LYING.items():
        with recorded():
            rig = Pushed(changes(), **options).run(4)
        outcomes[name] = rig.net.gather(rig.answer()), rig.net.bytes_sent
    moves = changes()
    moves[6] = math.nan
    with pytest.raises(FloatingPointError, match="client 6"):
        Pushed(moves).run()
    return outcomes


def private_clients():
    """What this rank sends and learns in rounds without noise, and the noise of a further one."""
    rig, cohorts = Pushed(1000 * changes(), clip=1.0, noise=0.0, clients=0.5), []
    with (
        mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as spy,
        mock.patch.object(dist, "all_reduce", side_effect=AssertionError),
        mock.patch.object(dist, "all_gather", side_effect=AssertionError),
    ):
        for _ in range(5):
            cohorts.append((rig.opt.active_nodes.tolist(), rig.run())[0])
    ops = [op for call in spy.call_args_list for op in call.args[0]]
    sent = [(op.peer, op.tensor.view(torch.float64)[0]) for op in ops if op.op is dist.isend]
    options = {"clip": 3.0, "noise": 2.0, "clients": 0.5, "local_steps": 2}
    first = Pushed(torch.zeros(7, 20_000), **options).run()
    noised = Pushed(torch.zeros(7, 20_000), **options).resumed_from(first, shared_folder()).run()
    return cohorts, sent, rig.answer()[0], noised.answer()[0]


def private_records():
    """The first noise of ranks that were seeded alike, and the counts after a change of placement."""
    rig, folder = Records().train(1, noise=1e3), shared_folder()
    noise, rig = vector(p.grad for p in rig.model.parameters()), Records(clients=1).train(6)
    td.save(folder, rig.net, **rig.parts)
    td.load(folder, (alone := Records("local", clients=1)).net, **alone.parts)
    with mock.patch(
        "torchdec.data.poisson.epsilon_of", lambda history, _: sum(r.rate * r.times for r in history)
    ):
        return noise, rig.taken, rig.loader.epsilon(1e-5), alone.loader.epsilon(1e-5)


def with_opacus():
    from opacus import PrivacyEngine

    def build(graph, wrap, noise, **options):
        module, net = mlp(), td.Network(graph)  # which seeds all ranks alike
        opt, engine = wrap(torch.optim.SGD(module.parameters(), 0.1), net), PrivacyEngine()
        given = {"module": module, "optimizer": opt, "data_loader": DataLoader(dataset(), 20)}
        return (
            opt,
            engine,
            *engine.make_private(**given, noise_multiplier=noise, max_grad_norm=0.1, **options),
        )

    def step(model, private, x, y):
        private.zero_grad()
        F.cross_entropy(model(x), y).backward()
        private.step()

    x, y = (rows[20 * dist.get_rank() :][:20] for rows in dataset()[:])
    outcomes = {}
    with recorded():
        _, _, model, private, loader = build("ring", td.optim.Gossip, 100.0)
        step(model, private, *dataset(20)[:])
        outcomes["secrets"] = (
            vector(p.grad for p in model.parameters()).tolist(),
            next(iter(loader))[0].tolist(),
        )

        wrap = lambda sgd, net: td.optim.Gossip(sgd, net, track=True)  # noqa: E731
        opt, _, model, private, _ = build("path", wrap, 0.0, poisson_sampling=False)
        with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as spy:
            step(model, private, x, y)
        ops = (op for call in spy.call_args_list for op in call.args[0] if op.op is dist.isend)
        outcomes["gossip"] = next(ops).tensor.view(torch.float64)[0].clone(), vector(model.parameters())

        wrap = lambda sgd, net: td.optim.FedAvg(sgd, net, local_steps=2, clients=2, proximal=0.1)  # noqa: E731
        (opt, engine, model, private, loader), taken = build("server", wrap, 1.0), 0
        for _ in range(6):
            taken += len(opt.active_nodes)
            step(model, private, *next(iter(loader))) if len(opt.active_nodes) else opt.step()
        td.save(folder := shared_folder(), opt.net, model=model, opt=private, accountant=engine.accountant)
        opt, engine, model, private, _ = build("server", wrap, 1.0)
        td.load(folder, opt.net, model=model, opt=private, accountant=engine.accountant)
        with opt.solution():
            outcomes["fedavg"] = vector(model.parameters()), taken, copy.copy(engine.accountant.history)
    return outcomes

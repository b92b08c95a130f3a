"""NCCL's rules, checked against a stand-in. None of this has run on a GPU."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from unittest import mock

import pytest
import torch

import torchdec as td
from tests.network.scenario import assert_like_the_simulation, play
from tests.network.strict_nccl import OnGpu, PretendGpu, StrictNccl
from torchdec.network import distributed, process_group


def on_stand_in(ranks, script):
    nccl = StrictNccl(ranks)

    def as_rank(rank):
        nccl.here.rank = rank
        with PretendGpu():
            return script(nccl)

    with (
        mock.patch.object(distributed, "dist", nccl),
        mock.patch.object(process_group, "start", lambda timeout: True),
        mock.patch.object(torch.cuda, "current_device", lambda: 0),
        ThreadPoolExecutor(ranks) as pool,
    ):
        results = list(pool.map(as_rank, range(ranks)))
    assert nccl.works and not nccl.undelivered()
    return results


@pytest.mark.parametrize("ranks", [3, 7])
@pytest.mark.parametrize("place", [lambda t: t.as_subclass(OnGpu), lambda t: t], ids=["gpu", "host"])
def test_rounds_keep_the_rules(ranks, place):
    assert_like_the_simulation(on_stand_in(ranks, lambda group: play(group, place)))


def test_overlapped_gossip_keeps_the_rules():
    def train(group):
        net = td.Network("one-peer-exponential", 4, group=group)
        x = net.replicate(torch.zeros(3, dtype=torch.float64))
        opt = td.optim.Gossip(torch.optim.SGD([x], lr=0.1), net, overlap=True)
        for _ in range(6):
            x.grad = x.detach() - torch.tensor(net.local_nodes)[:, None]
            opt.step()
        net.transport.drain()
        return x.detach()

    torch.testing.assert_close(torch.cat(on_stand_in(4, train)), train("local"))


def test_the_stand_in_notices_a_broken_rule():
    def overwrite_in_flight(group):
        net, message = td.Network("ring", 3, group=group), torch.ones(1, 4).as_subclass(OnGpu)
        exchange = net.post([message])
        message.zero_()
        exchange.halos()

    with pytest.raises(AssertionError, match="changed in flight"):
        on_stand_in(3, overwrite_in_flight)


def test_gloo_is_given_host_copies_of_gpu_tensors():
    gloo = mock.Mock(
        **{"get_backend_config.return_value": "cpu:gloo,cuda:gloo", "get_world_size.return_value": 2}
    )
    with mock.patch.object(distributed, "dist", gloo), PretendGpu():
        transport = distributed.DistributedTransport(gloo, timedelta(seconds=1))
        result = transport.reduce(torch.ones(2).as_subclass(OnGpu), "sum")
    assert result.is_cuda and not gloo.all_reduce.call_args.args[0].is_cuda

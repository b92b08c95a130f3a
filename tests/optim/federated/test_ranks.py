"""Three ranks against the simulation, and the counted bytes against those that are really sent."""

from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchdec as td
from tests.optim.deep.models import vector
from tests.optim.harness import Rig
from tests.ranks import on_ranks
from tests.trust import on_ranks as trust
from tests.trust.rigs import by_rows, changes, dataset, mlp
from torchdec.optim import table
from torchdec.run.config import Config
from torchdec.run.job import Trial
from torchdec.run.setting import prepare

COMPRESSORS = ["top-k:2", "random-k:2", "sign", "quantize:3", "none"]
RUNS = {
    "FedAvg": {
        "clients": 2,
        "local_steps": 2,
        "proximal": 0.1,
        "compressor": "quantize:7",
        "server_optimizer": "adam",
    },
    "Scaffold": {"clients": 1, "local_steps": 2},
    "Choco": {"compressor": "sign"},
    "AccVREXTRA": {},
    "ADFS": {},
    "SPAG": {},
}


def carried(name, topology, **options):
    """The bytes that this rank hands to torch.distributed in 6 steps, the count, and the answer."""
    rig = Rig(name, td.Network(topology, 3), **options)
    with mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as spy:
        rig.run(6)
    sent = sum(op.tensor.nbytes for call in spy.call_args_list for op in call.args[0] if op.op is dist.isend)
    return sent, rig.net.bytes_sent, rig.answer()


def ranks_choco():
    return {compressor: carried("Choco", "path", compressor=compressor) for compressor in COMPRESSORS}


def ranks_fedavg():
    return {name: carried("FedAvg", "server", compressor=name, local_steps=1) for name in COMPRESSORS}


def ranks_trials():
    outcomes = {}
    for name, options in RUNS.items():
        graph = "server" if table.find(name).graphs == "server" else "ring"
        extra = {"optimizer": "adam", "batch_size": 8} if name == "FedAvg" else {}
        config = Config(
            method=name, graph=graph, nodes=5, partition="dirichlet", l2=0.1, options=options, **extra
        )
        training = Trial(config, prepare(config)).training
        for _ in range(14):
            training.step()
        oracle = training.oracle
        outcomes[name] = training.measure().loss, training.net.bytes_sent, oracle.oracle_calls, oracle.samples
    return outcomes


@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_choco_counts_the_bytes_that_the_transport_carries(compressor):
    sent, counted, answers = zip(*(own[compressor] for own in on_ranks(ranks_choco)), strict=True)
    _, simulated, expected = carried("Choco", "path", compressor=compressor)
    assert counted == (sum(sent),) * 3 == (simulated,) * 3
    torch.testing.assert_close(torch.cat(answers), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("compressor", COMPRESSORS)
def test_fedavg_sends_packed_messages_to_the_server(compressor):
    sent, counted, answers = zip(*(own[compressor] for own in on_ranks(ranks_fedavg)), strict=True)
    each_way_down = 6 * Rig.width * 8
    assert sent[0] == 0 and sent[1] == sent[2]  # the server lives with client 0
    assert counted == (3 * (sent[1] + each_way_down),) * 3
    expected = carried("FedAvg", "server", compressor=compressor, local_steps=1)[2]
    torch.testing.assert_close(torch.cat(answers), expected, rtol=0, atol=1e-10)


def test_unequal_shards_and_ranks_without_clients_give_the_simulations_results():
    simulated = ranks_trials()
    for outcomes in on_ranks(ranks_trials):
        for name in RUNS:
            assert outcomes[name] == pytest.approx(simulated[name], rel=1e-9), name


def ranks_lying():
    return trust.lying()


def test_liars_and_defences_give_the_simulations_results():
    simulated = trust.lying()
    for outcomes in on_ranks(ranks_lying):
        torch.testing.assert_close(outcomes, simulated)


def ranks_private_clients():
    return trust.private_clients()


def test_only_the_server_sees_a_sum_without_noise_and_every_rank_sends_one_of_clipped_changes():
    cohorts, sent, answers, noises = zip(*on_ranks(ranks_private_clients), strict=True)
    directions = torch.nn.functional.normalize(changes())
    sums = [[directions[cohort].sum(0) for cohort in own] for own in cohorts]
    torch.testing.assert_close(list(sent), [[], *([(0, total) for total in own] for own in sums[1:])])
    torch.testing.assert_close(answers, (sum(map(sum, sums)) / 3.5,) * 3)
    assert all(torch.equal(noise, noises[0]) for noise in noises)
    assert noises[0].std() == pytest.approx(3 * 2 / 3.5, rel=0.04)  # eight deviations


def ranks_private_records():
    return trust.private_records()


def test_each_rank_has_its_own_noise_and_all_know_the_worst_nodes_epsilon():
    noises, taken, together, alone = zip(*on_ranks(ranks_private_records), strict=True)
    assert torch.pdist(torch.stack([noise / noise.norm() for noise in noises])).min() > 0.3
    worst = max(len(own) * 5 / rows for own, rows in zip(taken, [10, 20, 30], strict=True))
    assert together == alone == (pytest.approx(worst),) * 3


def ranks_opacus():
    return trust.with_opacus()


def test_opacus_draws_other_noise_and_batches_on_ranks_that_were_seeded_alike():
    for kind in zip(*(own["secrets"] for own in on_ranks(ranks_opacus)), strict=True):
        assert len(set(map(str, kind))) == 3


def test_opacus_around_gossip_sends_clipped_gradients_alone_and_equals_a_plain_loop():
    sent, results = zip(*(own["gossip"] for own in on_ranks(ranks_opacus)), strict=True)
    shards = zip(*(rows.split(20) for rows in dataset()[:]), strict=True)
    grads = torch.stack([vector(by_rows(mlp(), x, y, 0.1)) / 20 for x, y in shards])
    stepped, mixing = vector(mlp().parameters()) - 0.1 * grads, td.Network("path", 3).mix
    torch.testing.assert_close(torch.stack(sent), torch.cat([stepped, grads], 1))
    torch.testing.assert_close(torch.stack(results), mixing(stepped))


def test_opacus_around_fedavg_counts_a_clients_own_steps_across_a_checkpoint():
    models, taken, histories = zip(*(own["fedavg"] for own in on_ranks(ranks_opacus)), strict=True)
    assert sum(taken) == 12 and [sum(steps for *_, steps in own) for own in histories] == list(taken)
    assert torch.equal(models[0], models[2]) and not torch.equal(models[0], vector(mlp().parameters()))

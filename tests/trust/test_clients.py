"""FedAvg(clip=, noise=)."""

import copy
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.remedies.advice import table
from tests.trust.rigs import Pushed, changes, mlp, repeatable
from torchdec.trust.accountant import Releases, epsilon_of

PRIVATE = {"clip": 1.0, "noise": 2.0}
TARGET = {"clip": 1.0, "epsilon": 2.0, "delta": 1e-5, "rounds": 4}


def clipped(rows, clip):
    return torch.stack([row * min(1, clip / row.norm()) for row in rows])


def test_the_server_adds_the_clipped_changes_over_the_expected_cohort():
    moves, sizes = changes(), set()
    with repeatable():
        rig = Pushed(moves, clip=4.0, noise=0.0, clients=0.2, local_steps=2)
        expected = torch.zeros(5).double()
        for _ in range(20):
            cohort = rig.opt.active_nodes
            sizes.add(len(cohort))
            expected += clipped(2 * moves, 4.0)[cohort].sum(0) / (0.2 * 7)
            assert_close(rig.run(2).x.detach(), expected.expand(7, 5))
    assert sizes >= {0, 1, 2} and rig.opt.epsilon(1e-5) == math.inf


@pytest.mark.parametrize("rate", [1.0, 1e-6], ids=["all", "empty"])
def test_the_noise_has_the_stated_variance(rate):
    with repeatable():
        noise = Pushed(torch.zeros(4, 20_000), clip=3.0, noise=2.0, clients=rate).run().answer()
    expected = 3 * 2 / (4 * rate)
    assert noise[0].std() == pytest.approx(expected, rel=0.02) and abs(noise[0].mean()) < 0.03 * expected


def test_cohorts_and_noise_follow_no_seed():
    def run():
        torch.manual_seed(0)
        rig = Pushed(torch.zeros(400, 3), clients=0.5, seed=0, **PRIVATE)
        return rig.opt.active_nodes.tolist(), rig.run().answer()[0].tolist()

    first, second = run(), run()
    assert first[0] != second[0] and first[1] != second[1] and 120 < len(first[0]) < 280


@pytest.mark.parametrize("pause", [4, 5])
@pytest.mark.parametrize("rate", [0.5, 1.0])
def test_a_checkpoint_keeps_epsilon_and_the_work_and_no_coin(rate, pause, tmp_path):
    options = {"clients": rate, "local_steps": 2, "server_optimizer": "adam", **PRIVATE}
    first = Pushed(changes(60), **options).run(pause)
    second = Pushed(changes(60), **options).resumed_from(first, tmp_path)
    assert second.opt.epsilon(1e-5) == epsilon_of([Releases(rate, 2.0, 2)], 1e-5)
    assert torch.equal(first.opt.active_nodes, second.opt.active_nodes) == (rate == 1)
    answers = []
    for rig in (first, second):
        with repeatable():
            answers.append(rig.run(6 - pause).answer())
    assert torch.equal(*answers) == (rate == 1)
    assert second.opt.epsilon(1e-5) == epsilon_of([Releases(rate, 2.0, 3)], 1e-5)


@pytest.mark.parametrize("back", ["restart", "load", "load within the round", "copy"])
def test_no_cohort_serves_two_releases(back):
    """Whoever was seen in one would be known to be in the other, and sampling would hide nothing."""
    rig, cohorts = Pushed(changes(60), clients=0.5, local_steps=2, **PRIVATE), set()
    rig.run("within" in back or back == "copy")
    start, state = rig, rig.opt.state_dict()
    for _ in range(3):
        rig = copy.deepcopy(start) if back == "copy" else rig
        cohorts.add(tuple(rig.opt.active_nodes.tolist()))
        rig.run(2 - rig.opt.steps)
        rig.opt.restart() if back == "restart" else rig.opt.load_state_dict(state)
    assert len(cohorts) == 3


def test_a_round_under_way_cannot_be_loaded_as_a_finished_one(tmp_path):
    with pytest.raises(ValueError, match="other local_steps"):
        Pushed(changes(), **PRIVATE).resumed_from(Pushed(changes(), local_steps=2, **PRIVATE).run(), tmp_path)


def test_going_back_into_a_round_does_not_outrun_a_target():
    rig = Pushed(changes(), local_steps=2, **TARGET).run(7)
    state = rig.opt.state_dict()
    rig.run().opt.load_state_dict(state)
    with pytest.raises(RuntimeError, match="budget is spent"):
        rig.run()


def test_both_parts_of_a_complex_parameter_get_the_whole_noise():
    moves = torch.zeros(4, 20_000, dtype=torch.complex64)
    moves[1, 0] = math.nan
    with repeatable(), pytest.warns(RuntimeWarning, match="client 1"):
        noise = Pushed(moves, clip=3.0, noise=2.0).run().answer()[0]
    assert_close(torch.view_as_real(noise).std(0), torch.full((2,), 1.5), rtol=0.02, atol=0)


def test_a_scaler_may_not_couple_the_clients_of_a_process():
    def step(nodes):
        rig, scaler = Pushed(changes(nodes).float(), **PRIVATE), torch.amp.GradScaler("cpu")
        scaler.scale(rig.x.sum()).backward()
        scaler.step(rig.opt)
        return rig.net.rounds

    with pytest.raises(RuntimeError, match="one process for each client"):
        step(3)
    assert step(1) == 1


def test_neither_a_restart_nor_an_earlier_state_nor_another_noise_takes_back_epsilon(tmp_path):
    rig = Pushed(changes(), **PRIVATE).run(2)
    earlier = rig.opt.state_dict()
    rig.run().opt.load_state_dict(earlier)
    rig.opt.restart()
    later = Pushed(changes(), clip=1.0, noise=3.0).resumed_from(copy.deepcopy(rig).run(), tmp_path).run()
    assert later.opt.epsilon(1e-5) == epsilon_of([Releases(1.0, 2.0, 4), Releases(1.0, 3.0, 1)], 1e-5)


def test_a_target_is_met_and_then_defended(tmp_path):
    rig = Pushed(changes(), **TARGET).resumed_from(Pushed(changes(), **TARGET).run(3), tmp_path).run()
    assert 1.99 < rig.opt.epsilon(1e-5) <= 2
    before = rig.answer()
    with pytest.raises(RuntimeError, match="budget is spent"):
        rig.run()
    assert torch.equal(rig.x, before)
    with pytest.raises(ValueError, match="would miss its target"):
        Pushed(changes(), **TARGET | {"rounds": 5}).resumed_from(rig, tmp_path)
    Pushed(changes(), **PRIVATE).resumed_from(rig, tmp_path).run()  # "give the noise itself"


def test_a_state_without_privacy_is_refused(tmp_path):
    with pytest.raises(ValueError, match="saved without privacy"):
        Pushed(changes(), **PRIVATE).resumed_from(Pushed(changes()).run(), tmp_path)
    with pytest.raises(ValueError, match="gives no privacy"):
        Pushed(changes()).opt.epsilon(1e-5)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
def test_a_broken_client_adds_nothing_and_is_named(bad):
    moves = changes()
    moves[2, 1] = bad
    with pytest.warns(RuntimeWarning, match="client 2"):
        answer = Pushed(moves, clip=1.0, noise=0.0).run().answer()
    assert_close(answer[0], clipped(moves[np.arange(7) != 2], 1.0).sum(0) / 7)


@table(
    ("leave out rows=", PRIVATE | {"rows": [1, 2, 3, 4, 5, 6, 7]}, {"rows": None}),
    ("leave out compressor=", PRIVATE | {"compressor": "sign"}, {"compressor": None}),
    ("leave out tolerate=", PRIVATE | {"tolerate": 1}, {"tolerate": None}),
    ("leave out aggregate=", PRIVATE | {"aggregate": max}, {"aggregate": None}),
    ("leave out liars=", PRIVATE | {"liars": [0], "attack": "ipm"}, {"liars": None, "attack": None}),
    ("pass clip=", {"noise": 1.0}, {"clip": 1.0}),
    ("either with noise=", {"clip": 1.0}, {"noise": 0.0}, TARGET),
    ("either with noise=", TARGET | {"noise": 1.0}, {"noise": None}),
    ("epsilon=, delta= and rounds=", {"clip": 1.0, "epsilon": 2.0}, TARGET),
    ("such as 1e-5", TARGET | {"delta": 5.0}, {"delta": 1e-5}),
    ("at least 1e-12", TARGET | {"delta": 1e-20}, {"delta": 1e-12}),
)
def test_what_would_void_the_guarantee_is_refused(**options):
    answer = Pushed(changes(), **options).run().answer()
    return bool(answer.isfinite().all() and answer.all()), True


def federation(module, groups=lambda model: model.parameters()):
    model = td.Replicas(module, net := td.Network("server", 3))
    return model, td.optim.FedAvg(torch.optim.SGD(groups(model), 0.1), net, local_steps=2, **PRIVATE)


def test_batchnorm_is_refused_unless_it_stays_at_home():
    module = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    with pytest.raises(ValueError, match="GroupNorm, or put"):
        federation(module)
    federation(nn.Sequential(nn.Linear(2, 2), nn.GroupNorm(1, 2)))
    federation(module, lambda m: [{"params": s.parameters(), "personal": s is m.module[1]} for s in m.module])


def test_within_a_round_nothing_shares_the_clients_own_models(tmp_path):
    model, opt = federation(mlp())

    def step():
        model(changes(3, 4)[:, None]).sum().backward()
        opt.step()

    with td.Monitor(tmp_path, opt.net) as monitor:
        looks = [
            model.average,
            lambda: opt.net.averaged(model),
            lambda: monitor.log(0, params=model.parameters()),
        ]
        calls = [*looks, opt.restart, lambda: td.optim.Gossip(torch.optim.SGD(model.parameters()), opt.net)]
        step()
        for call in calls:
            with pytest.raises(RuntimeError, match="finish the round"):
                call()
        with opt.solution():
            assert_close(looks[0]().state_dict(), mlp().state_dict())
            assert looks[2]()["consensus_error"] < 1e-12
        step()
        for call in calls:
            call()

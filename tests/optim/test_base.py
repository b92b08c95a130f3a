"""How the methods behave as torch optimizers."""

import copy
import pickle

import pytest
import torch

import torchdec as td
from torchdec.optim import table

TARGETS = torch.arange(12.0, dtype=torch.float64).view(4, 3)


def start(name="APAPC", **options):
    net = td.Network("ring", 4)
    x = net.replicate(torch.zeros(3, dtype=torch.float64))
    options = options or {"smoothness": 1.0, "strong_convexity": 0.5}
    return x, getattr(td.optim, name)([x], net, **options)


def train(opt, steps):
    (x,) = opt.param_groups[0]["params"]
    for _ in range(steps):
        opt.zero_grad(set_to_none=False)  # so that a method which kept `.grad` itself would go wrong
        ((x - TARGETS).square().sum() / 2).backward()
        opt.step()
    return x.detach()


@pytest.mark.parametrize("name", ["GradientTracking", "NIDS", "EXTRA"])
def test_a_scheduler_sets_the_step_even_to_zero_and_after_a_load(name):
    x, opt = start(name, lr=0.4)
    scheduler = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(step, 2) / 2)
    opt.load_state_dict(opt.state_dict())
    assert not train(opt, 1).any()
    for _ in range(150):
        scheduler.step()
        train(opt, 1)
    torch.testing.assert_close(x.detach(), TARGETS.mean(0).expand(4, 3))


def test_each_group_has_its_own_step_and_missing_or_frozen_parameters_stay():
    net = td.Network("ring", 4)
    a, b, unused, frozen = (net.replicate(torch.ones(2)) for _ in range(4))
    opt = td.optim.NIDS(
        [{"params": [a, frozen.requires_grad_(False)]}, {"params": [unused, b], "lr": 0.5}], net, lr=0.25
    )
    a.grad, b.grad = torch.ones(4, 2), torch.ones(4, 2)
    opt.step()
    assert [p.unique().tolist() for p in (a, b, unused, frozen)] == [[0.75], [0.5], [1], [1]]


def test_weights_loaded_before_the_first_step_are_the_start():
    x, opt = start()
    x.data.fill_(7)
    x.grad = torch.zeros_like(x)
    opt.step()
    torch.testing.assert_close(x.detach(), torch.full_like(x, 7))


def test_an_edit_in_mid_run_is_never_overwritten():
    x, opt = start("DGD", lr=0.1)
    train(opt, 3)
    x.data.fill_(100)
    assert train(opt, 1).min() > 89
    x, opt = start()
    train(opt, 3)
    x.data.fill_(100)
    with pytest.raises(RuntimeError, match=r"opt\.restart\(\)"):
        train(opt, 1)
    assert (x == 100).all()
    opt.restart()
    torch.testing.assert_close(train(opt, 100), TARGETS.mean(0).expand(4, 3))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda opt: pickle.loads(pickle.dumps(opt))])
def test_a_copy_goes_on_as_the_original_does(clone):
    _, opt = start()
    train(opt, 3)
    twin = clone(opt)
    assert torch.equal(train(twin, 4), train(opt, 4))
    assert twin.net.rounds == opt.net.rounds == 7


def test_a_state_dict_is_a_copy_both_ways():
    (_, opt), (_, other) = start(), start()
    train(opt, 3)
    state = opt.state_dict()
    kept = copy.deepcopy(state["by_node"])
    other.load_state_dict(state)
    train(opt, 1), train(other, 1)
    torch.testing.assert_close(state["by_node"], kept, rtol=0, atol=0)
    with pytest.raises(ValueError, match="saved by APAPC, not NIDS"):
        start("NIDS", lr=0.1)[1].load_state_dict(state)


def test_a_prox_is_stored_as_plain_data():
    net = td.Network("ring", 4)

    def build(weight):
        group = {"params": [net.replicate(torch.zeros(2))], "prox": td.prox.L1(weight)}
        return td.optim.DAPG([group], net, smoothness=1, strong_convexity=0.1)

    state, opt = build(0.5).state_dict(), build(0.1)
    opt.load_state_dict(state)
    assert state["param_groups"][0]["prox"] == {"kind": "L1", "weight": 0.5}
    assert opt.param_groups[0]["prox"] == td.prox.L1(0.5)


def test_under_a_scaler_an_overflow_still_communicates_and_poisons_nothing():
    (x, opt), scaler = start("GradientTracking", lr=0.3), torch.amp.GradScaler("cpu")
    for step in range(150):
        opt.zero_grad()
        scaler.scale((x - TARGETS).square().sum() * (torch.inf if step == 2 else 0.5)).backward()
        scaler.step(opt)
        scaler.update()
    assert opt.net.rounds == 150
    torch.testing.assert_close(x.detach(), TARGETS.mean(0).expand(4, 3))


def test_solution_restores_the_point_after_an_error_and_forbids_stepping():
    x, opt = start()
    point = train(opt, 3).clone()
    with pytest.raises(RuntimeError, match="leave the block"), opt.solution():
        assert not torch.equal(x, point)
        opt.step()
    assert torch.equal(x, point)


def test_misuse_is_refused_with_the_remedy():
    net = td.Network("ring", 4)
    x = net.replicate(torch.zeros(3))
    for attempt, message in [
        (lambda: td.optim.NIDS(torch.nn.Linear(3, 4).parameters(), net, lr=1), "td.Replicas"),
        (lambda: td.optim.NIDS([x], td.Network("ring", 5), lr=1), "one Network"),
        (lambda: td.optim.NIDS([x], net), "pass lr=, or smoothness="),
        (lambda: td.optim.NIDS([x], net, lr=-1), "lr must be"),
        (lambda: td.optim.APAPC([x], net, smoothness=1), "strong_convexity above 0"),
        (lambda: td.optim.APAPC([x], net, smoothness=1, strong_convexity=2), "swapped"),
        (lambda: td.optim.NIDS([{"params": [x], "weight_decay": 1}], net, lr=1), "no option 'weight_decay'"),
        (lambda: td.optim.NIDS([{"params": [x], "maximize": True}], net, lr=1), "only minimizes"),
        (lambda: td.optim.EXTRA([{"params": [x], "prox": td.prox.L1(1)}], net, lr=1), "DAPG"),
        (lambda: td.optim.EXTRA([x], td.Network("one-peer-exponential", 4), lr=1), "use PushDIGing"),
        (lambda: td.optim.EXTRA([x], td.Network("one-peer-ring", 4), lr=1), "use GradientTracking"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()


def test_names_match_in_any_spelling():
    assert table.find("gradient-TRACKING") is table.find("diging")
    assert td.optim.DIGing is td.optim.GradientTracking
    with pytest.raises(ValueError, match="did you mean 'Mudag'"):
        table.find("mudga")

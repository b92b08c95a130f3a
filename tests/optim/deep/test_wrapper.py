"""What a training script expects of an optimizer, with Gossip as the wrapper."""

import copy
import io
import pickle

import networkx as nx
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.optim.deep.models import OPTIMIZERS, SETTINGS, Trainer, loss, module, vector
from torchdec.optim import local


def on_ring(optimizer="adamw", **settings):
    return Trainer(td.Network("ring", 4), optimizer, **settings)


def alone(optimizer, **settings):
    return Trainer(td.Network("ring", 1), optimizer, plain=True, **settings)


def through_a_file(state):
    torch.save(state, stream := io.BytesIO())
    return torch.load(io.BytesIO(stream.getvalue()), weights_only=True)


def resume(source, target):
    target.opt.load_state_dict(through_a_file(source.opt.state_dict()))
    for p, value in zip(target.params, source.params, strict=True):
        p.detach().copy_(value)
    return target


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.parametrize("pause", [0, 1, 4])
def test_a_resumed_run_equals_an_unbroken_one(settings, pause):
    unbroken, used, fresh = (Trainer(td.Network("one-peer-exponential", 5), **settings) for _ in range(3))
    resumed = resume(resume(unbroken.run(pause), used.run(3)), fresh)
    assert torch.equal(resumed.run(4).rows(), unbroken.run(4).rows())
    assert resumed.net.state_dict() == unbroken.net.state_dict()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda trainer: pickle.loads(pickle.dumps(trainer))])
def test_a_copy_goes_on_as_the_original_does(duplicate):
    original = on_ring(overlap=True, track=True).run(3)
    twin = duplicate(original)
    assert torch.equal(twin.run(3).rows(), original.run(3).rows())
    assert twin.net.state_dict() == original.net.state_dict()


def test_states_share_no_memory():
    source, target = on_ring(overlap=True, track=True).run(2), on_ring(overlap=True, track=True)
    state = source.opt.state_dict()
    kept = copy.deepcopy(state["by_node"])
    target.opt.load_state_dict(state)
    source.run(1), target.run(1)
    assert_close(state["by_node"], kept, rtol=0, atol=0)
    assert {len(tensor) for tensor in kept.values()} == {4}


def test_settings_may_change_at_a_checkpoint():
    source = on_ring(overlap=True, track=True).run(2)
    assert not any(
        key in resume(source, on_ring()).run(1).opt.state_dict()["by_node"] for key in ("S0", "sent")
    )
    assert resume(source, on_ring(overlap=True, wire_dtype="bfloat16")).run(1).rows().isfinite().all()


class Odd(torch.optim.Optimizer):
    """Keeps what torch's `load_state_dict` would cast or garble."""

    def __init__(self, params):
        super().__init__(params, {})

    def step(self, closure=None):
        for p in self.param_groups[0]["params"]:
            self.state[p] = {"index": torch.tensor([2**53 + 1]), "mode": "warm", "count": 3}


def test_unusual_state_is_restored_exactly():
    restored = resume(alone(Odd).run(1), alone(Odd))
    state = restored.opt.state[restored.params[0]]
    assert (state["index"].item(), state["mode"], state["count"]) == (2**53 + 1, "warm", 3)


@pytest.mark.parametrize(
    "kind", [torch.optim.Adafactor, lambda params: torch.optim.LBFGS(params, max_iter=3)]
)
def test_one_node_steps_and_resumes_as_the_bare_optimizer(kind):
    model = module()
    bare = kind(model.parameters())
    for step in range(4):

        def closure(step=step):
            bare.zero_grad()
            (value := loss(model, 0, step)).backward()
            return value

        expected = bare.step(closure)
    trainer = resume(alone(kind, overlap=True).run(2), alone(kind, overlap=True)).run(1)
    assert trainer.opt.step(trainer.closure) == expected
    assert torch.equal(trainer.rows()[0], vector(model.parameters()))


def test_a_bare_optimizers_checkpoint_loads():
    source, target = alone("adamw").run(2), alone("adamw")
    target.opt.load_state_dict(source.opt.optimizer.state_dict())
    assert_close(target.opt.optimizer.state_dict()["state"], source.opt.optimizer.state_dict()["state"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("on_wrapper", [True, False])
def test_a_scheduler_sets_each_group_after_a_load_too(on_wrapper):
    net = td.Network("ring", 3)
    x, y = net.replicate(torch.zeros(1)), net.replicate(torch.zeros(1))
    sgd = torch.optim.SGD([{"params": [x]}, {"params": [y], "lr": 4.0}], lr=1.0)
    opt = td.optim.Gossip(sgd, net)
    schedule = torch.optim.lr_scheduler.ExponentialLR(opt if on_wrapper else sgd, 0.5)
    for _ in range(3):
        opt.load_state_dict(opt.state_dict())
        x.grad, y.grad = torch.ones(3, 1), torch.ones(3, 1)
        opt.step()
        schedule.step()
    assert (x[0].item(), y[0].item()) == (-1.75, -7)


@pytest.mark.parametrize("unscale", [False, True])
def test_a_scaler_and_accumulation_change_nothing(unscale):
    scaled, scaler = on_ring("sgd", track=True), torch.amp.GradScaler("cpu", growth_interval=1)
    for _ in range(3):
        scaled.opt.zero_grad(set_to_none=False)
        for _ in range(2):
            scaler.scale(scaled.losses() / 2).backward()
        if unscale:
            scaler.unscale_(scaled.opt)
        scaler.step(scaled.opt)
        scaler.update()
    assert_close(scaled.rows(), on_ring("sgd", track=True).run(3).rows(), rtol=0, atol=1e-14)
    with pytest.raises(RuntimeError, match="Closure"):
        scaler.step(scaled.opt, closure=scaled.closure)


@pytest.mark.parametrize("settings", [{}, {"overlap": True, "track": True}])
def test_frozen_and_unused_parameters_stay(settings):
    net = td.Network("ring", 4)
    used, unused, frozen = (net.replicate(torch.ones(3)) for _ in range(3))
    opt = td.optim.Gossip(OPTIMIZERS["adamw"]([used, unused, frozen.requires_grad_(False)]), net, **settings)
    for _ in range(3):
        used.grad = own = torch.arange(12.0).view(4, 3)
        opt.step()
    assert used.grad is own and unused.grad is None
    assert (used < 1).all() and (unused == 1).all() and (frozen == 1).all()


@pytest.mark.parametrize("settings", [{}, {"overlap": True, "track": True}])
def test_unfrozen_and_added_parameters_are_mixed_from_then_on(settings):
    net = td.Network("complete", 2)
    first, thawed, added = (net.replicate(torch.zeros(1)) for _ in range(3))
    opt = td.optim.Gossip(torch.optim.SGD([first, thawed.requires_grad_(False)], lr=1.0), net, **settings)
    opt.step()
    thawed.requires_grad_()
    opt.add_param_group({"params": [added], "lr": 0.0})
    opt.param_groups[0]["lr"] = 0.0
    for p in (thawed, added):
        p.detach()[0] = 2
    opt.step()
    assert thawed.tolist() == added.tolist() == [[1], [1]]


@pytest.mark.parametrize(("overlap", "steps"), [(False, 0), (False, 2), (True, 0), (True, 2)])
def test_edited_weights_are_not_overwritten(overlap, steps):
    trainer = on_ring(torch.optim.SGD, overlap=overlap).run(steps)
    for p in trainer.params:
        p.data = torch.full_like(p, 7)
    trainer.opt.zero_grad()
    trainer.opt.step()
    assert_close(trainer.rows().mean(0), torch.full((37,), 7.0).double())
    trainer.params[0].detach().fill_(8)
    trainer.opt.restart()
    trainer.opt.step()
    assert_close(trainer.params[0].detach(), torch.full((4, 5, 4), 8.0).double())


@pytest.mark.parametrize(
    "kind", [OPTIMIZERS["sgd"], torch.optim.RMSprop, torch.optim.Rprop, torch.optim.Adagrad]
)
def test_a_step_on_some_rows_leaves_the_others_and_their_state(kind):
    x, singles = (
        td.Network("ring", 3).replicate(torch.ones(2)),
        [nn.Parameter(torch.ones(2)) for _ in range(3)],
    )
    stacked, own = kind([x]), [kind([p]) for p in singles]
    for rows in ([0, 2], [], [1], [0, 1]):
        x.grad = x.detach() * torch.tensor([[1.0], [2.0], [-3.0]])
        for row in rows:
            singles[row].grad = x.grad[row].clone()
            own[row].step()
        x.grad = x.grad.to_sparse(1) if len(rows) == 1 else x.grad
        local.step_rows(stacked, torch.tensor(rows, dtype=torch.int64))
    assert_close(x.detach(), torch.stack(singles).detach())


@pytest.mark.parametrize("order", [1, 2, "inf"])
@pytest.mark.parametrize("sparse", [False, True])
def test_clipping_is_torchs_on_each_node(order, sparse):
    net, scales = td.Network("ring", 3), torch.tensor([5.0, 0.0, 0.01])
    params = [net.replicate(torch.zeros(shape)) for shape in [(2, 3), (), (4,)]]
    grads = [scales[:, None, None] * torch.arange(6.0).view(2, 3), -scales]
    for p, grad in zip(params, grads, strict=False):
        p.grad = grad.to_sparse(1) if sparse else grad.clone()
    norms = td.clip_grad_norm_(iter(params), net, 1.0, order)
    for node in range(3):
        own = [nn.Parameter(grad[node]) for grad in grads]
        for p in own:
            p.grad = p.detach().clone()
        assert_close(norms[node], nn.utils.clip_grad_norm_(own, 1.0, order))
        assert_close([p.grad.to_dense()[node] for p in params[:2]], [p.grad for p in own])


def test_misuse_is_refused_with_the_remedy():
    net, plain, Gossip = td.Network("ring", 4), nn.Parameter(torch.zeros(4, 2)), td.optim.Gossip
    x = net.replicate(torch.zeros(2))
    sgd, lopsided = torch.optim.SGD([x]), td.Network(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]))
    for call, kind, words in [
        (lambda: Gossip([x], net), TypeError, "wraps a torch optimizer"),
        (lambda: Gossip(sgd, "ring"), TypeError, "needs a td.Network"),
        (lambda: Gossip(Gossip(sgd, net), net), TypeError, "communicates by itself"),
        (lambda: Gossip(torch.optim.SGD([plain]), net), ValueError, "td.Replicas"),
        (lambda: Gossip(torch.optim.Adafactor([x]), net), ValueError, "could couple the nodes"),
        (lambda: Gossip(type("Mine", (torch.optim.SGD,), {})([x]), net), ValueError, "elementwise = True"),
        (lambda: Gossip(sgd, lopsided), ValueError, "doubly stochastic.*GradientPush"),
        (lambda: Gossip(sgd, net, period=0), ValueError, "period must be"),
        (lambda: Gossip(sgd, net, overlap="no"), ValueError, "true or false"),
        (lambda: Gossip(sgd, net, wire_dtype=torch.int16), ValueError, "unknown wire_dtype 'int16'"),
        (lambda: alone(torch.optim.LBFGS, track=True), ValueError, "LBFGS cannot use"),
        (lambda: resume(on_ring("sgd"), on_ring("adamw")), ValueError, "for SGD, not AdamW"),
        (lambda: resume(alone("adamw"), on_ring()), ValueError, "td.save and td.load"),
        (lambda: td.clip_grad_norm_([plain], net, 1.0), ValueError, "not stacked"),
        (lambda: td.clip_grad_norm_([x], 1.0, 2.0), TypeError, "network comes second"),
        (lambda: td.clip_grad_norm_([x], net, -1.0), ValueError, "at least 0"),
    ]:
        with pytest.raises(kind, match=words):
            call()

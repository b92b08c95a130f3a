import copy
import io
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adam

import torchdec as td
from tests.optim.cases.federated import fedavg
from tests.optim.harness import Rig

SIZES = [3, 8, 5, 1, 7, 4]


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()


def client_data():
    generator = torch.Generator().manual_seed(1)
    return torch.randn(6, 8, 4, generator=generator).double(), torch.randint(3, (6, 8), generator=generator)


def vector(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def train(rounds, local, *, skip=True, **options):
    """The server's model as a vector, the optimizer, and each round's clients."""
    net, (x, y), cohorts = td.Network("server", 6), client_data(), []
    model = td.Replicas(mlp(), net)
    opt = td.optim.FedAvg(local(model.parameters()), net, **options)
    for _ in range(rounds):
        cohorts.append(opt.active_nodes)
        for _ in range(opt.local_steps):
            nodes = opt.active_nodes
            opt.zero_grad()
            scores, labels = (model(x[nodes], nodes=nodes), y[nodes]) if skip else (model(x), y)
            td.per_node(F.cross_entropy)(scores, labels).sum().backward()
            opt.step()
    with opt.solution():
        return vector(model.average()), opt, cohorts


def by_the_book(cohorts, local, server, proximal, local_steps):
    """A model and an optimizer for each client, and a loop over them."""
    (x, y), central = client_data(), mlp()
    clients = [mlp() for _ in SIZES]
    optimizers, outer = [local(client.parameters()) for client in clients], server(central.parameters())
    for cohort in map(torch.Tensor.tolist, cohorts):
        outer.zero_grad()
        for i in cohort:
            clients[i].load_state_dict(central.state_dict())
            pairs = list(zip(clients[i].parameters(), central.parameters(), strict=True))
            for _ in range(local_steps):
                optimizers[i].zero_grad()
                distance = sum((own - shared.detach()).square().sum() for own, shared in pairs)
                (F.cross_entropy(clients[i](x[i]), y[i]) + proximal / 2 * distance).backward()
                optimizers[i].step()
            share = SIZES[i] / sum(SIZES[j] for j in cohort)
            sum(share / 2 * (shared - own.detach()).square().sum() for own, shared in pairs).backward()
        outer.step()
    return vector(central)


def test_local_steps_stall_where_the_reference_says():
    assert fedavg(111, 10)[0] == pytest.approx(0.4246, abs=1e-4)
    assert fedavg(2000, 10)[0] == pytest.approx(0.4246, abs=1e-4)
    assert fedavg(600, 2)[0] == pytest.approx(0.1323, abs=1e-4)
    assert fedavg(1200, 1, tol=1e-6)[1].rounds == pytest.approx(1081, rel=0.01)


def test_one_local_step_with_all_clients_is_sgd_on_one_machine():
    (x, y), single = client_data(), mlp()
    sgd = SGD(single.parameters(), lr=0.3, momentum=0.9)
    for _ in range(20):
        sgd.zero_grad()
        F.cross_entropy(single(x.flatten(0, 1)), y.flatten()).backward()
        sgd.step()
    answer = train(20, partial(SGD, lr=0.3, momentum=0.9), local_steps=1)[0]
    torch.testing.assert_close(answer, vector(single), rtol=0, atol=1e-12)


@pytest.mark.parametrize("skip", [True, False])
@pytest.mark.parametrize(
    ("local", "server", "options"),
    [
        (partial(SGD, lr=0.3), partial(SGD, lr=1), {"clients": 2}),
        (partial(SGD, lr=0.1, momentum=0.5), partial(SGD, lr=1), {"clients": 0.5, "proximal": 0.7}),
        (partial(SGD, lr=0.3), partial(SGD, lr=0.5), {"server_lr": 0.5, "proximal": 0.7}),
        (
            partial(SGD, lr=0.3),
            partial(Adam, lr=0.02),
            {"clients": 3, "server_optimizer": partial(Adam, lr=0.02)},
        ),
        (partial(SGD, lr=0.3), torch.optim.Adafactor, {"server_optimizer": torch.optim.Adafactor}),
        (
            torch.optim.AdamW,
            partial(SGD, lr=0.7, momentum=0.9, nesterov=True),
            {"server_optimizer": "nesterov"},
        ),
    ],
    ids=["sampled", "fedprox", "damped", "fedadam", "adafactor", "diloco"],
)
def test_equals_a_loop_over_clients(local, server, options, skip):
    answer, _, cohorts = train(5, local, skip=skip, local_steps=3, rows=SIZES, **options)
    expected = by_the_book(cohorts, local, server, options.get("proximal", 0), 3)
    torch.testing.assert_close(answer, expected, rtol=0, atol=1e-10)


def test_idle_clients_are_neither_read_nor_written():
    net = td.Network("server", 50)
    x = net.replicate(torch.ones(3))
    opt, seen = td.optim.FedAvg(Adam([x]), net, local_steps=1, clients=2, proximal=0.1), set()
    for _ in range(4):
        x.grad = torch.full_like(x, torch.nan).index_fill_(0, opt.active_nodes, 1.0)
        seen |= set(opt.active_nodes.tolist())
        opt.step()
    idle = sorted(set(range(50)) - seen - set(opt.active_nodes.tolist()))
    assert len(seen) > 2 and (x[idle] == 1).all()
    assert (net.rounds, net.bytes_sent) == (4, 4 * 2 * 2 * 12)
    with opt.solution():
        assert (x == x[0]).all() and (x < 1).all()


@pytest.mark.parametrize(
    ("compressor", "size"), [("top-k:8", 64), ("random-k:16", 64), ("sign", 12), ("quantize:7", 36)]
)
def test_error_feedback_makes_up_for_compression(compressor, size):
    error, net = fedavg(150, 10, compressor=compressor)
    assert error == pytest.approx(0.4246, abs=0.1)
    assert net.bytes_sent == 150 * 20 * (size + 64 * 8)


def test_error_feedback_loses_nothing():
    net, push = td.Network("server", 4), torch.linspace(-1, 2, 20).double().view(4, 5)
    x = net.replicate(torch.zeros(5, dtype=torch.float64))
    opt = td.optim.FedAvg(SGD([x], lr=1), net, local_steps=1, compressor="top-k:1")
    for _ in range(30):
        x.grad = -push
        opt.step()
    held_back = opt.state_dict()["by_node"]["E"]
    torch.testing.assert_close(x[0] + held_back.mean(0), 30 * push.mean(0))
    assert 0 < held_back.abs().max() < 10


@pytest.mark.parametrize("pause", [4, 6])
def test_resumes_with_everything_switched_on(pause):
    options = {
        "local_steps": 3,
        "clients": 3,
        "proximal": 0.1,
        "server_optimizer": "adam",
        "compressor": "quantize:3",
    }
    unbroken, resumed = (Rig("FedAvg", td.Network("server", 7), **options) for _ in range(2))
    torch.save(unbroken.run(pause).opt.state_dict(), stored := io.BytesIO())
    resumed.opt.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    resumed.params[0].detach().copy_(unbroken.params[0])
    copied = copy.deepcopy(unbroken)
    assert torch.equal(resumed.run(10).answer(), unbroken.run(10).answer())
    assert torch.equal(copied.run(10).answer(), unbroken.answer())
    with pytest.raises(ValueError, match="server_optimizer"):
        Rig("FedAvg", td.Network("server", 7), compressor="sign").opt.load_state_dict(
            resumed.opt.state_dict()
        )


def test_weights_loaded_later_are_not_overwritten():
    rig = Rig("FedAvg", td.Network("server", 7), local_steps=1, server_optimizer="adam")
    rig.params[0].detach().fill_(5)
    assert (rig.run(1).answer() > 4.9).all()
    rig.params[0].detach().fill_(-5)
    with pytest.raises(RuntimeError, match="restart"):
        rig.run(1)
    rig.opt.restart()
    assert (rig.run(1).answer() < -4.9).all()


def test_lbfgs_solves_the_proximal_problem():
    x = nn.Parameter(torch.zeros(2, dtype=torch.float64))
    opt = td.optim.FedAvg(torch.optim.LBFGS([x]), td.Network("server", 1), local_steps=1, proximal=3.0)

    def closure():
        opt.zero_grad()
        (loss := (x - 8).square().sum() / 2).backward()
        return loss

    opt.step(closure)
    assert x.tolist() == pytest.approx([2, 2])


@pytest.mark.parametrize(
    "options",
    [
        {"clients": 0},
        {"clients": 8},
        {"clients": 2.5},
        {"local_steps": 0},
        {"rows": [1, 2]},
        {"proximal": -1},
        {"server_optimizer": "adan"},
        {"server_lr": 0},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Rig("FedAvg", td.Network("server", 7), **options)

"""Scripts as the manual writes them. Each takes a device, and returns numbers that must not depend on it."""

import tempfile
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import torchdec as td
from tests.optim.cases import case_of
from tests.optim.deep.models import vector
from tests.ranks import ROOT
from tests.trust.rigs import repeatable
from torchdec.optim.local import ELEMENTWISE
from torchdec.optim.table import METHODS, find

SCRIPTS = {}
local = partial(td.Network, group="local")
losses_of = td.per_node(functional.cross_entropy)


def script(function):
    return SCRIPTS.setdefault(function.__name__, function)


def rig_on(device, name, group=None):
    """The generic suite's rig, with its parameters and its oracle on the device."""
    case = case_of(name)
    graph = {"server": "server", "fixed": "ring", "directed": "ring"}.get(find(name).graphs, ["ring", "star"])
    net = td.Network(graph, 7, group=group)
    net.replicate = lambda tensor: td.Network.replicate(net, tensor.to(device))
    rig = case.rig(name, net, split=True, **case.options)
    vars(rig).update({key: value.to(device) for key, value in vars(rig).items() if torch.is_tensor(value)})
    closure = rig.closure

    def on_device(*args):
        with torch.device(device):
            return closure(*args)

    rig.closure = on_device
    return rig


def generic(device, name, group="local", folder=None):
    """Steps, a checkpoint that a new optimizer resumes from, and more steps."""
    first, second = rig_on(device, name, group).run(7), rig_on(device, name, group)
    with tempfile.TemporaryDirectory() as own:
        td.save(folder or own, first.net, params=first.params, opt=first.opt)
        td.load(folder or own, second.net, params=second.params, opt=second.opt)
    return torch.cat([second.run(7).point(), second.answer()])


SCRIPTS |= {f"method {row.name}": partial(generic, name=row.name) for row in METHODS}


def batch(device, *shape):
    return torch.randn(*shape).to(device), torch.randint(3, shape[:2]).to(device)


def mlp():
    return nn.Sequential(nn.Linear(5, 6), nn.ReLU(), nn.Linear(6, 3))


def conv():
    return nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), nn.Flatten(), nn.Linear(18, 3))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.RNN(5, 3, batch_first=True)

    def forward(self, x):
        return self.cell(x[:, None])[0][:, 0]


def frozen_base():
    model = mlp()
    model[0].requires_grad_(False)
    return model


def train(model, opt, x, y, steps=3):
    for _ in range(steps):
        opt.zero_grad()
        nodes = getattr(opt, "active_nodes", None)
        own = slice(None) if nodes is None else nodes
        losses_of(model(x[own], nodes=nodes), y[own]).sum().backward()
        td.clip_grad_norm_(model.parameters(), model.net, 1.0)
        opt.step()
    with opt.solution(), model.net.averaging(model):
        return vector(t.float() for t in [*model.average().state_dict().values(), next(model.parameters())])


def tracking(inner, net):
    return td.optim.Gossip(inner, net, overlap=True, track=True, wire_dtype=torch.float32)


def sampled(inner, net):
    options = {"proximal": 0.1, "compressor": "top-k:20", "server_optimizer": "momentum"}
    return td.optim.FedAvg(inner, net, clients=2, local_steps=2, **options)


def momentum(model):
    return torch.optim.SGD(model.parameters(), 0.1, 0.9)


def personal(model):
    *body, weight, bias = model.parameters()
    return torch.optim.Adam([{"params": body}, {"params": [weight, bias], "personal": True}], eps=0.01)


def replicas(device, module, shape, wrap=tracking, inner=momentum, **options):
    net = local("server" if wrap is sampled else "ring", 4)
    model = td.Replicas(module().to(device), net, **options)
    opt, (x, y) = wrap(inner(model), net), batch(device, 4, 2, *shape)
    first = train(model, opt, x, y)
    with tempfile.TemporaryDirectory() as folder, td.Monitor(folder, net) as monitor:
        td.save(folder, net, model=model, opt=opt)
        td.load(folder, net, model=model, opt=opt)
        logged = monitor.log(1, params=model.parameters(), loss=x.mean())
    return torch.cat([first, train(model, opt, x, y), first.new_tensor(list(logged.values())[:2])])


images = partial(replicas, module=conv, shape=(1, 5, 5))
SCRIPTS |= {
    "replicas of a perceptron": partial(replicas, module=mlp, shape=(5,)),
    "replicas with a frozen base": partial(replicas, module=frozen_base, shape=(5,)),
    "replicas under vmap": partial(images, vectorize=True),
    "replicas in a loop": partial(images, vectorize=False),
    "replicas in chunks": partial(images, chunk_size=2),
    "sampled clients": partial(images, wrap=sampled),
    "personal layers": partial(images, wrap=sampled, inner=personal),
}


def moved_late(device, module, graph, build):
    model = td.Replicas(module(), net := local(graph, 4))
    opt = build(list(model.parameters()), net)
    return train(model.to(device), opt, *batch(device, 4, 2, 5))


def around(wrapper, **options):
    return lambda params, net: wrapper(torch.optim.SGD(params, 0.1), net, **options)


SCRIPTS |= {
    f"moved after {name}": partial(moved_late, module=module, graph=graph, build=build)
    for name, module, graph, build in [
        ("Gossip", mlp, "ring", around(td.optim.Gossip)),
        ("stacking an RNN", Recurrent, "ring", around(td.optim.Gossip)),
        ("sharing a base", frozen_base, "ring", around(td.optim.Gossip)),
        ("FedAvg", mlp, "server", around(td.optim.FedAvg, local_steps=2, server_optimizer="nesterov")),
        ("Scaffold", mlp, "server", partial(td.optim.Scaffold, lr=0.1, local_steps=2, clients=2)),
        ("Choco", mlp, "ring", partial(td.optim.Choco, lr=0.1, compressor="top-k:9")),
    ]
}


def plain(device, inner, **options):
    net, model, (x, y) = local("complete"), mlp().to(device), batch(device, 1, 4, 5)
    opt = td.optim.Gossip(inner(model.parameters()), net, **options)

    def closure():
        opt.zero_grad()
        (loss := functional.cross_entropy(model(x[0]), y[0])).backward()
        return loss

    opt.step(closure)
    with tempfile.TemporaryDirectory() as folder:
        td.save(folder, net, model=model, opt=opt)
        td.load(folder, net, model=model, opt=opt)
    opt.step(closure), opt.load_state_dict(opt.state_dict()), opt.step(closure)
    return vector(net.averaged(model).parameters())


SCRIPTS |= {f"around {kind.__name__}": partial(plain, inner=kind, overlap=True) for kind in ELEMENTWISE}
SCRIPTS["around Adafactor"] = partial(plain, inner=torch.optim.Adafactor)
SCRIPTS["around LBFGS"] = partial(plain, inner=partial(torch.optim.LBFGS, max_iter=2))
SCRIPTS["around fused AdamW"] = partial(plain, inner=partial(torch.optim.AdamW, fused=True), track=True)


@script
def two_devices_in_one_model(device):
    net, (x, y) = local("ring", 4), batch(device, 4, 2, 5)
    first, second = td.Replicas(nn.Linear(5, 5), net), td.Replicas(nn.Linear(5, 3).to(device), net)
    opt = tracking(torch.optim.SGD([*first.parameters(), *second.parameters()], 0.1), net)
    for _ in range(3):
        opt.zero_grad()
        losses_of(second(first(x.cpu()).to(device)), y).sum().backward()
        opt.step()
    return vector(second.parameters())


@script
def a_rank_without_a_client(device):
    model, (x, y) = td.Replicas(conv().to(device), local("server", 4)), batch(device, 0, 2, 1, 5, 5)
    norms = td.clip_grad_norm_(model.parameters(), model.net, 1.0)
    losses = losses_of(model(x, nodes=[]), y)
    losses.sum().backward()
    return torch.cat([losses, norms, x.flatten()])


@script
def evaluation(device):
    net, (x, y) = local("ring", 4), batch(device, 1, 41, 5)
    loader = td.data.NodeLoader(torch.utils.data.TensorDataset(x[0], y[0]), net, batch_size=4)
    metric = partial(functional.cross_entropy, reduction="none")
    return td.evaluate(td.Replicas(mlp().to(device), net), loader, metric)[0]


@script
def smoothness(device):
    model, (x, y) = td.Replicas(mlp().to(device), net := local("ring", 4)), batch(device, 4, 8, 5)
    found = td.estimate_smoothness(list(model.parameters()), net, lambda: losses_of(model(x), y), steps=2)
    return torch.tensor(found)


@script
def sparse_products(device):
    net, x = local("ring", 200), torch.randn(200, 3).to(device)
    return torch.cat([net.mix(x), net.mix(x.half()).float() / 100, net.consensus(x, 3), net.laplacian(x)])


@script
def constraints(device):
    nets, x = [td.Constraint(torch.randn(2, 5).to(at)) for at in ("cpu", device)], torch.randn(5).to(device)
    return torch.cat([result for net in nets for result in (net.project(x), net.laplacian(x))])


@script
def privacy(device):
    """Of records, by the perceptron's way and the general one, and of clients."""
    results = []
    for module, shape in ((nn.Linear(5, 3), (5,)), (nn.Sequential(nn.Flatten(), nn.Linear(6, 3)), (2, 3))):
        with repeatable():
            model = td.Replicas(module.to(device), net := local("server", 4))
            rows = TensorDataset(torch.randn(24, *shape), torch.arange(24) % 3)
            loader = td.data.NodeLoader(rows, net, 3, poisson=True)
            opt = td.optim.FedAvg(momentum(model), net, local_steps=1, clients=0.5, clip=0.1, noise=1.0)
            for _ in range(3):
                x, y, mask = loader.draw(opt.active_nodes)
                opt.zero_grad()
                td.private_backward(
                    model, functional.cross_entropy, x.to(device), y.to(device), mask, clip=1.0, noise=1.0
                )
                opt.step()
        results += model.parameters()
    return vector(results)


def barycenter(device, cost=None, nodes=None, **options):
    q = torch.rand(4, 16).softmax(1).to(device).requires_grad_()
    weights, cost = torch.rand(4).softmax(0).requires_grad_(), cost or torch.rand(16, 16)
    network = nodes and local("ring", nodes)
    p = td.barycenter(q, cost, 0.1, weights=weights, network=network, **options).barycenter
    p.square().sum().backward()
    return vector(each.cpu() for each in (p, q.grad, weights.grad))


grid = td.ot.Grid((4, 4))
SCRIPTS |= {
    "barycenter with a matrix": barycenter,
    "barycenter on a grid": partial(barycenter, cost=grid),
    "barycenter on a ring": partial(barycenter, cost=grid, nodes=4),
    "barycenter by IBP": partial(barycenter, cost=grid, nodes=4, solver="ibp"),
}

FEATURES = np.random.default_rng(0).normal(size=(96, 5))
TABLE = FEATURES, (FEATURES.sum(1) > 0).astype(int)
SPARSE = (str(ROOT / "data" / "messages.libsvm"),)


def run(device, data=TABLE, **settings):
    usual = {"nodes": 4, "partition": "iid", "steps": 4, "progress": False}
    summary = td.train(*data, device=device, **usual | settings).summary
    return torch.tensor([summary.get(key, 0) for key in ("loss", "residual", "consensus_error")])


RUNS = {
    **{
        model: {"model": model}
        for model in ("ridge", "logistic", "lasso", "svm", "lad", "median", "mlp", "bilinear")
    },
    **{f"{model} in batches": {"model": model, "batch_size": 4} for model in ("logistic", "svm", "bilinear")},
    **{f"sparse {model}": {"data": SPARSE, "model": model} for model in ("logistic", "svm", "mlp")},
    **{f"sparse {name}": {"data": SPARSE, "model": "logistic", "method": name} for name in ("ADFS", "SPAG")},
    "softmax with l1": {"data": (FEATURES, FEATURES[:, :3].argmax(1)), "model": "logistic", "l1": 0.01},
    "gossip": {"model": "lasso", "method": "DAPG"},
    "dual": {"model": "ridge", "method": "SSDA"},
    "federated": {"model": "mlp", "method": "FedAvg", "options": {"clients": 2, "local_steps": 2}},
    "robust server": {
        "model": "mlp",
        "tolerate": 1,
        "liars": [0],
        "attack": "alie",
        "options": {"local_steps": 2},
    },
    "robust graph": {"model": "mlp", "graph": "complete", "tolerate": 1, "liars": [0], "attack": "dissensus"},
    "without gradients": {"model": "logistic", "oracle": "two-point"},
    "lost links": {"model": "logistic", "drop": 0.3},
}
ENGINE = {name: partial(run, **settings) for name, settings in RUNS.items()}

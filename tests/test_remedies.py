"""Advice that a message gives must work. Each case makes its mistake, or with `mended` follows the advice.

More are in tests/remedies. Those that need real ranks or a longer story are tested beside their subject.
"""

import pytest
import torch
import torch.nn.functional as F
from torch import nn, optim
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchdec as td
from tests.nn.modules import NODES, Apply, mlp, replicated, vectors, with_mean, words
from tests.optim.harness import construct

CASES = []
CENTRES = torch.arange(NODES).double()[:, None].expand(NODES, 2)  # f_i = |x - i|²/2, so the solution is 2


def remedy(*advice):
    """`mended` runs over the advice's numbers from 1, and is 0 for the mistake. A case returns two equals."""

    def register(case):
        CASES.extend(
            pytest.param(case, i, text, id=f"{case.__name__}: {text}") for i, text in enumerate(advice, 1)
        )
        return case

    return register


@pytest.mark.parametrize(("case", "number", "advice"), CASES)
def test_the_advice_is_given_and_works(case, number, advice):
    torch.manual_seed(0)
    with pytest.raises((ValueError, TypeError, RuntimeError, Warning)) as told:
        case(0)
    assert advice in str(told.value)
    assert_close(*case(number), rtol=1e-3, atol=1e-3, check_dtype=False)


def ring(graph="ring"):
    net = td.Network(graph, NODES)
    return net, net.replicate(torch.zeros(2).double())


def solved(opt, x, steps=150, solution=2.0, gradient=lambda x: x - CENTRES):
    def closure(*_):
        x.grad = gradient(x.detach())

    for _ in range(steps):
        opt.step(closure)
    with opt.solution():
        return x.detach().mean(0), torch.full((2,), solution)


def method(name, graph="ring", group=(), steps=150, **options):
    net, x = ring(graph)
    constants = {"smoothness": 1.0, "strong_convexity": 0.5}
    return construct(name, [{"params": [x], **dict(group)}], net, constants, **options), x, steps


def loader(dataset, batch_size=2, nodes=2, **options):
    return td.data.NodeLoader(dataset, td.Network("ring", nodes), batch_size, shuffle=False, **options)


@remedy("pass any other sequence as a tuple")
def shared_sequence(mended):
    x = vectors()
    return replicated(Apply(lambda _, x, axes: x.sum(axes)))(x, (0, 1) if mended else [0, 1]), x.sum((1, 2))


@remedy("x.expand(5, *x.shape)", "td.data.NodeLoader")
def no_node_axis(mended):
    module, x = mlp(), torch.randn(1, 3).expand(6, 3)
    given = [x, x.expand(5, *x.shape), loader(TensorDataset(x.repeat(5, 1)), 6, NODES).draw()[0]][mended]
    return replicated(module)(given)[3], module(x)


@remedy("call the lazy module on one batch first")
def lazy(mended):
    module, x = nn.LazyLinear(2), vectors().float()
    expected = module(x) if mended else None
    return replicated(module)(x), expected


@remedy("give Replicas a plain module")
def stacked_twice(mended):
    model, x = replicated(mlp()), vectors().float()
    return replicated(model.average() if mended else model)(x), model(x)


@remedy("pass it to forward, in a list")
def sparse_buffer(mended):
    swap, x = torch.eye(6).flip(0).double().to_sparse(), vectors()
    module = Apply(lambda _, x, matrix: matrix @ x, **({} if mended else {"matrix": nn.Buffer(swap)}))
    return replicated(module)(x, [swap] * NODES), list(x.flip(1))


@remedy("give it its final size", "keep it in a plain attribute")
def growing_buffer(mended):
    module, x = with_mean(lambda m, x: setattr(m, "mean", x.mean(1)) or x - m.mean[:, None]), vectors()
    del module.mean
    module.mean = [nn.Buffer(torch.ones(3)), nn.Buffer(torch.ones(6)), None][mended]
    return replicated(module.double())(x), x - x.mean(2, keepdim=True)


@remedy("leave out vectorize=True")
def padding_row(mended):
    model = replicated(nn.Embedding(4, 1, padding_idx=0), vectorize=None if mended else True)
    model(words()).sum().backward()
    return model.module.weight.grad[:, 0], torch.zeros(NODES, 1)


@remedy("keep only those in net.local_nodes")
def foreign_node(mended):
    model = replicated(nn.Identity())
    nodes = [node for node in (1, 7) if not mended or node in model.net.local_nodes]
    return model(torch.ones(len(nodes)), nodes=nodes), torch.ones(1)


@remedy("pass targets=")
def no_labels(mended):
    return loader(
        [0, 1, 2, 3], partition="label", targets=[1, 0, 1, 0] if mended else None
    ).draw(), torch.tensor([[1, 3], [0, 2]])


@remedy("pass collate_fn=")
def text_items(mended):
    source = loader([("ab", 0), ("c", 0)], 1, collate_fn=(lambda items: len(items[0][0])) if mended else None)
    return source.draw(), [2, 1]


@remedy("put the batch first", "leave out stack=True")
def time_first(mended):
    def pad(items):
        return nn.utils.rnn.pad_sequence(items, batch_first=mended == 1)

    batch = loader(
        [torch.ones(3), torch.ones(2)], 1, partition=[[0], [1]], collate_fn=pad, stack=mended < 2
    ).draw()
    return [own.sum().item() for own in batch], [3.0, 2.0]


@remedy("build the network with nodes=3")
def more_users(mended):
    return loader([5, 6, 7], 1, 3 if mended else 2, partition=["c", "a", "b"]).draw().flatten().tolist(), [
        6,
        7,
        5,
    ]


@remedy("keep batches below 3 rows", "make the shards equal")
def whole_shards(mended):
    shards = [[0, 1], [2, 3]] if mended == 2 else [[0, 1], [2, 3, 4]]
    return loader([0, 1, 2, 3, 4], lambda _: 2 if mended == 1 else 3, partition=shards).draw(), torch.arange(
        4
    ).view(2, 2)


@remedy("keep only that one")
def two_inputs(mended):
    items = [{"x": float(row), "label": 0} | ({} if mended else {"weight": 1}) for row in range(4)]
    return td.evaluate(nn.Identity(), loader(items), lambda outputs, _: outputs).mean, 1.5


@remedy("use mix()")
def directed_laplacian(mended):
    net, x = td.Network("directed-ring", NODES), CENTRES
    for _ in range(60):
        x = (net.mix if mended else net.laplacian)(x)
    return x, torch.full_like(x, 2)


@remedy("use method='plain'")
def changing_consensus(mended):
    net = td.Network(["ring", "star"], NODES)
    return net.consensus(CENTRES, 80, "plain" if mended else "chebyshev"), torch.full_like(CENTRES, 2)


@remedy("use consensus='plain'")
def changing_agd(mended):
    return solved(
        *method("ConsensusAGD", ["ring", "star"], steps=40, consensus="plain" if mended else "chebyshev")
    )


@remedy("net.replicate(tensor)")
def plain_parameter(mended):
    net, x = ring()
    x = x if mended else nn.Parameter(torch.zeros(2))
    return solved(td.optim.NIDS([x], net, lr=1), x)


@remedy("use one Network for the model and for NIDS")
def two_networks(mended):
    net, x = ring()
    return solved(td.optim.NIDS([x], net if mended else td.Network("ring", 3), lr=1), x)


@remedy("write Gossip(torch.optim.SGD(model.parameters(), lr=0.1), net)")
def no_optimizer(mended):
    net, x = ring()
    return solved(td.optim.Gossip(optim.SGD([x], lr=0.1) if mended else [x], net), x)


@remedy("use it without Gossip")
def wrapped_method(mended):
    opt, x, _ = method("NIDS")
    return solved(opt if mended else td.optim.Gossip(opt, opt.net), x)


@remedy("use an optimizer such as SGD", "set `optimizer.elementwise = True`")
def unknown_optimizer(mended):
    net, x = ring()
    inner = (optim.SGD if mended == 1 else type("Mine", (optim.SGD,), {}))([x], lr=0.1)
    if mended == 2:
        inner.elementwise = True
    return solved(td.optim.Gossip(inner, net), x)


@remedy("wrap an optimizer such as Adam")
def tracked_sparse(mended):
    net, x = ring()
    return solved(
        td.optim.Gossip((optim.Adam if mended else optim.SparseAdam)([x], 0.1), net, track=True), x, 300
    )


@remedy("take some out of the personal group")
def all_personal(mended):
    net, x = ring()
    return solved(td.optim.Gossip(optim.SGD([{"params": [x], "personal": not mended}], 0.1), net), x)


@remedy("use DAPG")
def wrapped_prox(mended):
    opt, x, _ = method("DAPG", group={"prox": td.prox.L1(0.5)})
    return solved(opt if mended else td.optim.Gossip(optim.SGD(opt.param_groups), opt.net), x, 60, 1.5)


@remedy("NIDS", "DAPG")
def method_without_prox(mended):
    return solved(*method(["EXTRA", "NIDS", "DAPG"][mended], group={"prox": td.prox.L1(0.5)}), 1.5)


@remedy("use MirrorProx")
def maximizing(mended):
    net, x = ring()
    y = net.replicate(torch.zeros(2).double())
    opt = getattr(td.optim, "MirrorProx" if mended else "NIDS")(
        [{"params": [x]}, {"params": [y], "maximize": True}], net, smoothness=2.0
    )
    for _ in range(600):
        x.grad, y.grad = x.detach() - CENTRES, CENTRES - y.detach()
        opt.step()
    return torch.cat([x, y]).detach(), torch.full((2 * NODES, 2), 2.0)


@remedy("use FedAvg's compressor")
def choco_with_a_server(mended):
    net, x = ring("server")
    first, kind = (optim.SGD([x], 0.1), td.optim.FedAvg) if mended else ([x], td.optim.Choco)
    return solved(kind(first, net, compressor="none", **({} if mended else {"lr": 0.1})), x)


@remedy("smoothness= (td.estimate_smoothness finds it)")
def no_smoothness(mended):
    net, x = ring()
    found = td.estimate_smoothness([x], net, lambda: (x - CENTRES).square().sum(1) / 2, steps=2)
    return solved(td.optim.NIDS([x], net, smoothness=found if mended else None), x)


@remedy("such as NIDS")
def merely_convex(mended):
    return solved(*method("NIDS") if mended else method("APAPC", strong_convexity=0.0))


@remedy("call step(closure)")
def no_closure(mended):
    opt, x, _ = method("SONATA", similarity=0.1)
    return solved(opt, x, 20) if mended else opt.step()


@remedy("start them at zero")
def dual_start(mended):
    net, y = ring()
    y.data += not mended
    return solved(
        td.optim.SSDA([y], net, smoothness=1.0, strong_convexity=1.0), y, gradient=lambda y: y + CENTRES
    )


@remedy("pass budget=", "use RestartedRRMA")
def no_budget(mended):
    name, options = [("RRMA", {}), ("RRMA", {"budget": 600}), ("RestartedRRMA", {})][mended]
    return solved(*method(name, steps=600, **options), gradient=lambda y: y + CENTRES)


@remedy("call opt.restart() on every rank")
def edited(mended):
    opt, x, _ = method("APAPC")
    solved(opt, x, 3)
    x.data += 5
    if mended:
        opt.restart()
    return solved(opt, x)


@remedy("leave the block first")
def step_inside(mended):
    opt, x, _ = method("NIDS")
    with opt.solution():
        solved(opt, x, 0 if mended else 1)
    return solved(opt, x)


@remedy("build a new optimizer")
def added_group(mended):
    net = td.Network("server", NODES)
    x, late = (net.replicate(torch.zeros(2).double()) for _ in range(2))
    opt = td.optim.FedAvg(optim.SGD([x], 0.5), net, clients=1, local_steps=1)
    server, _ = solved(opt, x, 7)
    opt.add_param_group({"params": [late]})
    opt = td.optim.FedAvg(opt.optimizer, net, local_steps=1) if mended else opt
    opt.zero_grad()
    trained, solution = solved(opt, late)
    return (trained, x[0].detach()), (solution, server)


@remedy("load it into an optimizer that is built as it was, and then build the one with them")
def personal_after_a_checkpoint(mended):
    def built(personal, like=None):
        net, x, head = like or (*ring("server"), ring()[1])
        groups = [{"params": [x]}, {"params": [head], "personal": personal}]
        return td.optim.FedAvg(optim.SGD(groups, 0.5), net, clients=1, local_steps=1), (net, x, head)

    (old, (_, x, _)), (new, parts) = built(False), built(not mended)
    server, _ = solved(old, x, 7)
    parts[1].data.copy_(x), new.load_state_dict(old.state_dict())
    built(True, parts)
    return parts[1].detach(), server.expand(NODES, 2)


@remedy("write td.clip_grad_norm_(params, net, max_norm)")
def clipping_arguments(mended):
    net, x = ring()
    x.grad = CENTRES + 1
    td.clip_grad_norm_([x], *((net, 1.0) if mended else (1.0, net)))
    return x.grad.norm(dim=1), torch.ones(NODES)


@remedy("use td.per_node(loss), and do not sum over the nodes")
def summed_losses(mended):
    net, x = ring()
    td.oracles.Coordinates([x], net).backward(
        lambda: (td.per_node(F.mse_loss) if mended else F.mse_loss)(x, CENTRES)
    )
    return x.grad, -CENTRES


@remedy("call model.parameters() anew")
def used_iterator(mended):
    model = replicated(nn.Linear(1, 1, bias=False).double())
    optim.SGD(parameters := model.parameters())
    oracle = td.oracles.TwoPoint(model.parameters() if mended else parameters, model.net)
    oracle.backward(lambda: model(CENTRES[:, :1]).sum(1))
    return model.module.weight.grad.flatten(), CENTRES[:, 0]


@remedy("Raise it to", "use a wider dtype")
def tiny_radius(mended):
    net = td.Network("ring", NODES)
    x = net.replicate(torch.ones(1, dtype=torch.float64 if mended == 2 else torch.float32))
    td.oracles.TwoPoint([x], net, radius=1e-3 if mended == 1 else 1e-8).backward(lambda: x.sum(1))
    return x.grad, torch.ones_like(x)


@remedy("lower the radius", "pass simplex=True")
def outside_the_domain(mended):
    net = td.Network("ring", NODES)
    x = net.replicate(torch.tensor([1e-4, 1 - 1e-4]).double())
    options = [{"radius": 0.01}, {"radius": 1e-6}, {"radius": 0.01, "simplex": True}][mended]
    return td.oracles.TwoPoint([x], net, **options).backward(lambda: x.sqrt().square().sum(1)), torch.ones(
        NODES
    )


@remedy("return the per-node losses of these parameters")
def no_gradient(mended):
    net, x = ring()
    return td.estimate_smoothness(
        [x], net, lambda: (x if mended else x.detach()).square().sum(1), steps=2
    ), 2.1


@remedy("use the same rows in every call")
def changing_rows(mended):
    (net, x), scales = ring(), iter(range(1, 100))
    return td.estimate_smoothness(
        [x], net, lambda: (1 if mended else next(scales)) * (x - 1).square().sum(1), steps=2
    ), 2.1

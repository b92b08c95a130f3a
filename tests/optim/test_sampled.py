"""A stacked optimizer on some of the nodes, against an optimizer for each node."""

import copy
import warnings
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn, optim
from torch.testing import assert_close

import torchdec as td
from tests.nn.modules import NODES, Apply, mlp, replicated, vectors, with_references, words
from torchdec.optim import local


class Counting(optim.Optimizer):
    """Someone else's optimizer, which counts in a Python int."""

    elementwise = True

    def __init__(self, params):
        super().__init__(params, {})

    @torch.no_grad()
    def step(self, closure=None):
        for p in (p for group in self.param_groups for p in group["params"] if p.grad is not None):
            self.state[p]["count"] = self.state[p].get("count", 0) + 1
            p.sub_(p.grad, alpha=0.1 / self.state[p]["count"])


KINDS = {kind.__name__: partial(kind, lr=0.05) for kind in local.ELEMENTWISE} | {
    "damped": partial(optim.SGD, lr=0.1, momentum=0.9, dampening=0.5, weight_decay=0.1),
    "amsgrad": partial(optim.Adam, amsgrad=True, foreach=True),
    "fused": partial(optim.AdamW, fused=True),
    "accumulated": partial(optim.Adagrad, lr_decay=0.3, initial_accumulator_value=0.5),
    "counting": Counting,
}
cohorts = st.lists(st.lists(st.integers(0, NODES - 1), unique=True) | st.none(), min_size=4, max_size=7)


def unmixed(optimizer, net):
    return td.optim.Gossip(optimizer, net, period=1000)


def compare(module, kind, draw, cohorts, wrap, **options):
    """Trains with a new optimizer in every step, which loads the last one's state."""
    torch.manual_seed(0)
    model, copies = with_references(module.double(), **options)
    own, state = [kind(plain.parameters()) for plain in copies], None
    for nodes in cohorts:
        opt, x, chosen = (
            wrap(kind(model.parameters()), model.net),
            draw(),
            range(NODES) if nodes is None else nodes,
        )
        if state:
            opt.load_state_dict(state)
        opt.zero_grad()
        model(x[list(chosen)], nodes=nodes).sin().sum().backward()
        opt.step()
        state = copy.deepcopy(opt.state_dict())
        for node in chosen:
            own[node].zero_grad()
            copies[node](x[node]).sin().sum().backward()
            own[node].step()
    expected = [torch.stack(rows) for rows in zip(*(plain.parameters() for plain in copies), strict=True)]
    assert_close(list(model.parameters()), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("wrap", [unmixed, lambda bare, _: bare], ids=["Gossip", "bare"])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(cohorts=cohorts)
def test_each_node_has_its_own_state_and_counters(kind, wrap, cohorts):
    compare(mlp(), KINDS[kind], vectors, [[3, 1], *cohorts, [1, 2], None], wrap)


@pytest.mark.parametrize("kind", [optim.SparseAdam, optim.Adagrad, partial(optim.SGD, lr=0.1)])
@pytest.mark.parametrize("wrap", [unmixed, lambda bare, _: bare], ids=["Gossip", "bare"])
@pytest.mark.parametrize("layer", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_embeddings_and_their_optimizers(layer, wrap, kind):
    cohorts = [None, [0, 3], [], [3], None]
    compare(
        layer(30, 2, sparse=True), kind, lambda: words() + 4 * torch.randint(3, (NODES, 1, 1)), cohorts, wrap
    )


@pytest.mark.parametrize("options", [{}, {"chunk_size": 1}, {"chunk_size": 2}])
def test_a_node_does_not_step_a_branch_that_it_left_unused(options):
    module = Apply(lambda m, x: (m.left if x.sum() > 0 else m.right)(x), left=mlp(), right=mlp())
    compare(module, optim.AdamW, vectors, [None, None, [0, 1, 4], None], unmixed, **options)


def test_a_bare_optimizer_takes_a_closure_and_survives_an_error():
    model, x = replicated(mlp().double()), vectors()
    opt, before = optim.Adam(model.parameters()), model.module[0].bias.clone()

    def closure():
        opt.zero_grad()
        (loss := model(x[:2], nodes=[1, 2]).sum()).backward()
        return loss

    with opt.register_step_pre_hook(lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        opt.step(closure)
    assert opt.step(closure).ndim == 0
    assert (model.module[0].bias != before).all(1).tolist() == [False, True, True, False, False]
    assert list(map(id, opt.param_groups[0]["params"])) == list(map(id, model.parameters()))


def test_fedprox_takes_a_sparse_optimizer():
    def trained(stacked):
        torch.manual_seed(0)
        net, table = td.Network("server", 1), nn.Embedding(6, 2, sparse=True).double()
        model = td.Replicas(table, net) if stacked else table
        opt = td.optim.FedAvg(optim.SparseAdam(model.parameters(), lr=0.1), net, local_steps=3, proximal=5.0)
        for word in (0, 1, 2):
            opt.zero_grad()
            model(torch.tensor([word])).sum().backward()
            opt.step()
        return next(model.parameters()).view(6, 2)

    assert_close(trained(stacked=True), trained(stacked=False))


@pytest.mark.parametrize("by_name", [False, True])
def test_groups_chosen_by_ndim_are_warned_of_and_the_remedy_spares_the_norms(by_name):
    def gain(ndim):
        model = replicated(nn.Sequential(nn.Linear(3, 3), nn.LayerNorm(3)))
        spared = {p for name, p in model.named_parameters() if ndim(p) < 2 or (by_name and "bias" in name)}
        groups = [{"params": [p for p in model.parameters() if p not in spared]}]
        groups += [{"params": [p for p in model.parameters() if p in spared], "weight_decay": 0}]
        opt = td.optim.Gossip(optim.AdamW(groups, lr=0.1, weight_decay=0.5), model.net)
        (0 * model(vectors().float()).sum()).backward()
        opt.step()
        return model.average()[1].weight[0].item()

    with pytest.warns(UserWarning, match=r"test p\[0\].ndim instead"):
        gain(lambda p: p.ndim)
    with warnings.catch_warnings(action="error"):
        assert gain(lambda p: p[0].ndim) == pytest.approx(1)


def test_torchs_clipping_warns_that_it_couples_the_nodes():
    model, plain = replicated(mlp()), mlp()
    td.optim.Gossip(optim.SGD(model.parameters()), model.net)
    (100 * model(vectors().float()).sum() + 100 * plain(vectors().float()).sum()).backward()
    with warnings.catch_warnings(action="error"):
        nn.utils.clip_grad_norm_(plain.parameters(), 1.0)
    assert nn.utils.get_total_norm([p.grad for p in plain.parameters()]).item() == pytest.approx(1)
    with pytest.warns(UserWarning, match="td.clip_grad_norm_"):
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)


def noisy_closure(model, x, masks):
    def closure(indices=None):
        model.zero_grad()
        outputs = model(x if indices is None else x.take_along_dim(indices[..., None], 1))
        masks.append((indices, outputs == 0))
        losses = (outputs - 1).square().mean((1, 2))
        losses.sum().backward()
        return losses.sum()

    return closure


def test_lbfgs_sees_one_dropout_mask_in_a_step():
    net, masks = td.Network("ring", 1), []
    model = td.Replicas(nn.Sequential(nn.Linear(3, 9), nn.Dropout()), net)
    opt = td.optim.Gossip(optim.LBFGS(model.parameters(), max_iter=4), net)
    for _ in range(2):
        opt.step(noisy_closure(model, torch.randn(1, 6, 3), masks))
    assert len(masks) > 4 and len(torch.cat([mask for _, mask in masks]).unique(dim=0)) == 2


@pytest.mark.parametrize("stacked", [False, True])
def test_smoothness_is_estimated_under_dropout_and_leaves_no_trace(stacked):
    net, module = td.Network("ring", NODES if stacked else 1), mlp(nn.BatchNorm1d(4), nn.Dropout()).double()
    model, x = (td.Replicas(module, net), vectors()) if stacked else (module, vectors()[0])
    before = copy.deepcopy(model.state_dict())
    assert (
        td.estimate_smoothness(model.parameters(), net, lambda: model(x).square().mean((-1, -2)), steps=2) > 0
    )
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_an_estimator_refuses_a_change_of_what_is_frozen_and_a_new_one_follows_it():
    model, x = replicated(mlp().double()), vectors()
    oracle = td.oracles.TwoPoint(model.parameters(), model.net)
    model.module[0].requires_grad_(False)
    with pytest.raises(ValueError, match="build a new TwoPoint"):
        oracle.backward(lambda: model(x).sum((1, 2)))
    td.oracles.TwoPoint(model.parameters(), model.net).backward(lambda: model(x).sum((1, 2)))
    assert [p.grad is None for p in model.parameters()] == [True, True, False, False]


def test_a_closure_that_draws_from_a_loader_gets_one_batch_for_an_estimate():
    net, rows = td.Network("ring", 2), torch.utils.data.TensorDataset(torch.arange(40.0).double())
    x, loader = net.replicate(torch.zeros(1).double()), td.data.NodeLoader(rows, net, 3)
    oracle = td.oracles.TwoPoint([x], net)
    for _ in range(2):
        oracle.backward(lambda: 3 * x[:, 0] + loader.draw()[0].sum(1))
        assert_close(x.grad, torch.full_like(x, 3))
    assert loader.steps == 2


@pytest.mark.parametrize("name", ["FedAvg", "Choco"])
def test_compressors_refuse_complex_parameters_and_take_them_as_pairs(name):
    def build(start):
        net = td.Network("server" if name == "FedAvg" else "ring", 4)
        x = net.replicate(start).requires_grad_()
        first, options = (optim.SGD([x], lr=1), {"local_steps": 1}) if name == "FedAvg" else ([x], {"lr": 1})
        return x, getattr(td.optim, name)(first, net, compressor="none", **options)

    with pytest.raises(ValueError, match="view_as_real"):
        build(torch.zeros(1).cfloat())
    x, opt = build(torch.view_as_real(torch.zeros(1).cfloat()))
    torch.view_as_complex(x).imag.sum().backward()
    opt.step()
    assert torch.view_as_complex(x).tolist() == [[-1j]] * 4


def test_sparing_only_the_norms_draws_no_warning(recwarn):
    model = replicated(nn.Sequential(nn.Linear(3, 3), nn.LayerNorm(3)))
    groups = [{"params": layer.parameters(), "weight_decay": 1 - i} for i, layer in enumerate(model.module)]
    td.optim.Gossip(optim.AdamW(groups), model.net)
    assert not recwarn

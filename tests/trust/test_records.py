"""td.private_backward and Poisson batches."""

import copy
import math
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from scipy import stats
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchdec as td
from tests.remedies.advice import remedy, table
from tests.trust.rigs import Records, by_rows, dataset, mlp, repeatable
from torchdec.trust.accountant import Releases, epsilon_of


class Odd(nn.Module):
    """With a tied, a frozen and an unused parameter, and on request a branch that no vmap can take."""

    def __init__(self, branches=False):
        super().__init__()
        self.twice, self.frozen, self.unused = (
            nn.Linear(4, 4),
            nn.Linear(4, 3).requires_grad_(False),
            nn.Linear(1, 1),
        )
        self.branches = branches

    def forward(self, x):
        return self.frozen(self.twice(self.twice(-x if self.branches and x.sum() > 0 else x).tanh()))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(1, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(x[..., None])[0][:, -1]


class Words(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(3, 3, padding_idx=0)

    def forward(self, x):
        return self.table(x.abs().clamp(max=2).long()).sum(1)


def conv():
    return nn.Sequential(
        nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 2), nn.GroupNorm(1, 2), nn.Flatten(), nn.Linear(6, 3)
    )


def partly_frozen():
    module = nn.Sequential(
        nn.Linear(4, 5), nn.ReLU(inplace=True), nn.Linear(5, 5, bias=False), nn.Linear(5, 3)
    )
    module[0].requires_grad_(False), module[3].weight.requires_grad_(False)
    return module


def tied():
    return nn.Sequential(layer := nn.Linear(4, 4), nn.Tanh(), layer)


def by_opacus(module, x, y, clip):
    private = DPOptimizer(
        torch.optim.SGD(module.parameters()), noise_multiplier=0.0, max_grad_norm=clip, expected_batch_size=1
    )
    F.cross_entropy(GradSampleModule(module)(x), y).backward()
    private.pre_step()
    return [p.grad for p in module.parameters()]


OTHERS = (Odd, lambda: Odd(True), Recurrent, Words, partly_frozen, tied)


@pytest.mark.filterwarnings("ignore:Full backward hook")
@pytest.mark.parametrize("nodes", [None, [2, 0]])
@pytest.mark.parametrize(
    ("build", "reference"), [(mlp, by_opacus), (conv, by_opacus), *((b, by_rows) for b in OTHERS)]
)
def test_the_clipped_gradients_are_opacuss_or_a_loops(build, reference, nodes, monkeypatch):
    if nodes:  # in several pieces
        monkeypatch.setattr("torchdec.nn.clipped.ENTRIES_AT_ONCE", 100)
    torch.manual_seed(0)
    model = td.Replicas(module := build().double(), net := td.Network("ring", 3))
    trained = [p for p in model.parameters() if p.requires_grad]
    for p in trained:
        p.detach().add_(torch.randn_like(p), alpha=0.2)
    with repeatable():
        x, y, mask = td.data.NodeLoader(dataset(), net, 6, poisson=True).draw(nodes)
    assert not mask.all()
    losses = td.private_backward(model, F.cross_entropy, x, y, mask, clip=1.2, noise=0.0)
    for i, node in enumerate(nodes or range(3)):
        own, rows = copy.deepcopy(module), (x[i, mask[i]], y[i, mask[i]])
        own.load_state_dict({name: value[node] for name, value in model.module.state_dict().items()})
        assert_close(
            losses[i],
            torch.stack([F.cross_entropy(own(a[None])[0], b) for a, b in zip(*rows, strict=True)]).mean(),
        )
        assert_close(
            [6 * p.grad.to_dense()[node] for p in trained], reference(own, *rows, 1.2), rtol=0, atol=1e-5
        )


def test_a_plain_model_takes_keywords_and_gradients_add_up():
    module, (x, y) = Odd().double(), dataset(5)[:]
    for inputs in (x[None], (x[None],), {"x": x[None]}):
        td.private_backward(module, F.cross_entropy, inputs, y[None], clip=0.3, noise=0.0)
    assert_close([p.grad * 5 / 3 for p in module.parameters() if p.requires_grad], by_rows(module, x, y, 0.3))


def test_the_noise_has_the_stated_variance_on_empty_batches_too_and_follows_no_seed():
    def noise():
        torch.manual_seed(0)
        model = td.Replicas(nn.Linear(100, 50, bias=False), net := td.Network("ring", 8))
        loader = td.data.NodeLoader(TensorDataset(*[torch.zeros(800, 100)] * 2), net, 1, poisson=True)
        *batch, mask = loader.draw()
        td.private_backward(model, lambda out, y: out.sum(), *batch, mask, clip=3.0, noise=2.0)
        return model.module.weight.grad.flatten(1), mask

    with repeatable():
        rows, mask = noise()
    assert not mask.any(1).all()
    assert_close(rows.std(1), torch.full((8,), 6.0), rtol=0.04, atol=0)
    assert (torch.corrcoef(rows) - torch.eye(8)).abs().max() < 0.06
    assert not torch.equal(noise()[0], noise()[0])


def test_each_row_joins_by_a_coin_of_its_own():
    shards = np.split(np.arange(64), [4, 24])
    loader = td.data.NodeLoader(
        TensorDataset(torch.arange(64)), td.Network("ring", 3), 5, partition=shards, poisson=True
    )
    joined = np.zeros((1000, 64))
    with repeatable():
        for step in joined:
            rows, mask = loader.draw()
            np.add.at(step, rows[mask], 1)
    assert joined.max() == 1 and joined[:, :4].all()
    for shard in shards[1:]:
        rate, own = 5 / len(shard), joined[:, shard]
        assert (
            stats.binom.sf(own.sum(0), 1000, rate).min()
            > 1e-4
            < stats.binom.cdf(own.sum(0), 1000, rate).min()
        )
        assert own.sum(1).var() == pytest.approx(5 * (1 - rate), rel=0.15)
    assert np.abs(np.corrcoef(joined[:, 4:].T) - np.eye(60)).max() < 0.15


def test_epsilon_is_the_worst_nodes_counts_its_own_steps_and_survives_a_checkpoint(tmp_path):
    first, second = Records(clients=1).train(6), Records(clients=1)
    td.save(tmp_path, first.net, **first.parts)
    td.load(tmp_path, second.net, **second.parts)
    second.train(3, noise=3.0)
    each = [
        epsilon_of(
            [Releases(5 / n, 2.0, first.taken.count(i)), Releases(5 / n, 3.0, second.taken.count(i))], 1e-5
        )
        for i, n in enumerate([10, 20, 30])
    ]
    assert second.loader.epsilon(1e-5) == max(each)
    td.load(tmp_path, second.net, **second.parts)
    assert second.loader.epsilon(1e-5) == max(each)
    with pytest.raises(ValueError, match="same batch size"):
        Records(batch_size=6).loader.load_state_dict(first.loader.state_dict())


def test_a_target_is_met_and_then_defended():
    target = {"epsilon": 2.0, "delta": 1e-5, "steps": 4}
    rig = Records(batch_size=10).train(4, **target)
    assert 1.99 < rig.loader.epsilon(1e-5) <= 2
    with pytest.raises(RuntimeError, match="budget is spent"):
        rig.train(1, **target)
    with pytest.raises(ValueError, match="would miss its target"):
        rig.train(1, **target | {"steps": 5})


@pytest.mark.parametrize("build", [mlp, conv])
def test_a_row_of_nan_adds_nothing_and_is_warned_of(build):
    module, (x, y) = build().double(), dataset(5)[:]
    x[2, 0], sound = math.nan, [0, 1, 3, 4]
    with pytest.warns(RuntimeWarning, match="some row"):
        td.private_backward(module, F.cross_entropy, x[None], y[None], clip=0.3, noise=0.0)
    assert_close([5 * p.grad for p in module.parameters()], by_rows(module, x[sound], y[sound], 0.3))


@pytest.mark.parametrize(
    "options",
    [{"track": True}, {"track": True, "overlap": True}, {"outer_momentum": 0.5, "period": 2}],
    ids=str,
)
def test_no_unclipped_gradient_is_in_any_message(options):
    """Scaling one row by 1e6 moves what is sent by no more than clipping allows."""

    def messages(scale):
        x, y = dataset(12)[:]
        x[0] *= scale
        model = td.Replicas(nn.Linear(4, 1).double(), net := td.Network("ring", 3))
        for p in model.parameters():
            p.detach().fill_(1)
        opt, sent = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.1), net, **options), []
        post = net.post
        with mock.patch.object(
            net, "post", lambda blocks, **k: sent.append(blocks[0].clone()) or post(blocks, **k)
        ):
            for _ in range(2):
                opt.zero_grad()
                td.private_backward(
                    model, F.mse_loss, x.view(3, 4, 4), y.view(3, 4, 1).double(), clip=0.01, noise=0.0
                )
                opt.step()
        return torch.cat(sent).view(torch.float64)

    assert 0 < (messages(1e6) - messages(1)).abs().max() < 0.02


def backward(rig, x, y, mask, **options):
    return td.private_backward(rig.model, F.cross_entropy, x, y, mask, clip=1.0, **options or {"noise": 1.0})


@remedy("pass the loader's mask")
def test_a_forgotten_mask(mended):
    x, y, mask = (rig := Records()).loader.draw()
    assert len(backward(Records(), x, y, None)) == 3  # on another network the batch is taken for its own
    return len(backward(rig, x, y, mask if mended else None)), 3


@remedy("pass it as it came")
def test_a_copied_mask(mended):
    x, y, mask = (rig := Records()).loader.draw()
    return len(backward(rig, x, y, mask if mended else mask.clone())), 3


@remedy("draw again")
def test_a_batch_used_twice(mended):
    backward(rig := Records(), *(batch := rig.loader.draw()))
    return len(backward(rig, *(rig.loader.draw() if mended else batch))), 3


@remedy("leave out nodes=")
def test_other_nodes(mended):
    rig = Records()
    return len(backward(rig, *rig.loader.draw([0]), noise=1.0, nodes=None if mended else [1])), 1


@remedy("through td.private_backward")
def test_batches_that_went_round_it(mended):
    rig = Records()
    for _ in range(2):
        batch = rig.loader.draw()
        if mended:
            backward(rig, *batch, noise=0.0)
    return rig.loader.epsilon(1e-5), math.inf


@remedy("keep one loader")
def test_a_new_loader_that_would_count_from_0(mended):
    rig = Records().train(2)
    if not mended:
        rig.loader = Records().loader
    return rig.train(1).loader.epsilon(1e-5), epsilon_of([Releases(0.5, 2.0, 3)], 1e-5)


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_without_the_count_draws_a_warning(tmp_path):
    rig = Records().train(2)
    with pytest.warns(UserWarning, match="as loader=loader"):
        td.save(tmp_path, rig.net, model=rig.model, opt=rig.opt)
    td.save(tmp_path, rig.net, model=rig.model)  # from which nobody resumes
    td.save(tmp_path, rig.net, **rig.parts)
    rig.loader = td.data.NodeLoader(dataset(), rig.net, 5, partition=rig.loader.shards, poisson=True)
    td.load(tmp_path, rig.net, loader=rig.loader)
    assert rig.train(1).loader.epsilon(1e-5) == epsilon_of([Releases(0.5, 2.0, 3)], 1e-5)


def test_an_edited_mask_cannot_make_the_padding_count():
    def gradients(edit):
        with repeatable():
            x, y, mask = (rig := Records()).loader.draw()
        assert not mask.all()
        backward(rig, x, y, mask.fill_(True) if edit else mask, noise=0.0)
        return [p.grad for p in rig.model.parameters()]

    assert_close(gradients(True), gradients(False))


@remedy("give each row to one node")
def test_one_dataset_at_several_nodes(mended):
    datasets = [dataset(), dataset(30)] if mended else [dataset()] * 2
    return td.data.NodeLoader(datasets, td.Network("ring", 2), poisson=True).epsilon(1e-5), 0.0


@table(
    ("with poisson=True", {}, {"poisson": True}),
    (
        "each row to one node",
        {"poisson": True, "partition": [[0, 1], [1, 2], [3]]},
        {"partition": [[0], [1], [3]]},
    ),
    ("leave out shuffle=False", {"poisson": True, "shuffle": False}, {"shuffle": None}),
    ("batch_size as a number", {"poisson": True, "batch_size": lambda _: 3}, {"batch_size": 3}),
    ("stack=True", {"poisson": True, "collate_fn": torch.utils.data.default_collate}, {"stack": True}),
)
def test_a_loader_that_the_accountant_does_not_describe(**options):
    loader = td.data.NodeLoader(dataset(), td.Network("ring", 3), **{"batch_size": 1} | options)
    return (loader.epsilon(1e-5), len(loader.draw())), (0.0, 3)


@table(
    (
        "GroupNorm or LayerNorm",
        {"layer": nn.BatchNorm1d(4)},
        {"layer": nn.GroupNorm(1, 4)},
        {"layer": nn.LayerNorm(4)},
    ),
    ("in eval()", {"layer": nn.BatchNorm1d(4)}, {"layer": nn.BatchNorm1d(4).eval()}),
    ("leave out max_norm", {"layer": nn.Embedding(2, 4, max_norm=1.0)}, {"layer": nn.Embedding(2, 4)}),
)
def test_a_layer_that_would_carry_rows_past_the_clipping(layer):
    x = torch.ones(1, 3).long() if isinstance(layer, nn.Embedding) else torch.randn(1, 3, 4)
    td.private_backward(layer, F.cross_entropy, x, torch.ones(1, 3).long(), clip=1.0, noise=1.0)
    return bool(layer.weight.grad.all()), True


def test_a_poisson_loader_still_evaluates_every_row_once():
    rig = Records()
    scores = td.evaluate(rig.model, rig.loader, lambda outputs, y: y.double())
    assert scores.mean == pytest.approx(float(dataset()[:][1].double().mean()))

"""Inputs, attributes, random numbers and buffers: each node has its own, and their means are right."""

import copy
import dataclasses
from collections import UserDict, defaultdict
from types import MappingProxyType, SimpleNamespace
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchdec as td
from tests.nn.modules import (
    NODES,
    Apply,
    mlp,
    remember,
    replicated,
    vectors,
    with_mean,
    with_references,
    words,
)
from tests.nn.test_replicas import dropped


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@dataclasses.dataclass(frozen=True, slots=True)
class Record:
    x: object


class Dotted(dict):
    x = property(lambda self: self["x"])


@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}])
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: UserDict(x=x), lambda batch: batch.data["x"]),
        (lambda x: MappingProxyType({"x": x}), lambda batch: batch["x"]),
        (lambda x: Dotted(x=x), lambda batch: batch.x),
        (lambda x: SimpleNamespace(x=x), lambda batch: batch.x),
        (lambda x: {"inner": Record(UserDict(x=x))}, lambda batch: batch["inner"].x["x"]),
    ],
)
def test_any_container_of_tensors_is_split_by_node(pack, unpack, options):
    x = vectors()
    assert_close(replicated(Apply(lambda _, batch: unpack(batch).sum()), **options)(pack(x)), x.sum((1, 2)))
    losses = td.per_node(lambda y, batch: (y * unpack(batch)).sum())(x, pack(x))
    assert_close(losses, x.square().sum((1, 2)))


def test_other_objects_are_shared_with_a_warning_if_they_look_like_a_batch(recwarn):
    model = replicated(Apply(lambda _, x, extra: x.sum() * 0 + extra.x.sum()))
    assert model(vectors(), Record(torch.ones(2))).tolist() == [2] * NODES and not recwarn
    with pytest.warns(UserWarning, match="every node gets the whole Bag"):
        model(vectors(), type("Bag", (), {"__init__": lambda self: setattr(self, "x", vectors())})())
    with pytest.warns(UserWarning, match="every node gets the whole ndarray"):
        replicated(Apply(lambda _, x: torch.as_tensor(x).sum()))(vectors().numpy())


def penalize(self, x):
    y = self.linear(x)
    self.penalty = y.square().mean()
    return y


def collect(self, x):
    self.parts["own"].append(self.linear(x).square().mean())
    return x


@pytest.mark.parametrize("options", [{}, {"chunk_size": 2}])
@pytest.mark.parametrize("nodes", [None, [3, 1], []])
def test_a_side_loss_reads_with_a_row_for_each_node_that_computed(nodes, options):
    module = Apply(penalize, linear=nn.Linear(3, 2), penalty=0.0).double()
    model, copies = with_references(module, **options)
    chosen, x = list(range(NODES)) if nodes is None else nodes, vectors()
    model(vectors())
    model(x[chosen], nodes=nodes)
    model.module.penalty.sum().backward()
    assert model.module.penalty.shape == (len(chosen),)
    for row, node in enumerate(chosen):
        copies[node](x[node])
        copies[node].penalty.backward()
        assert_close(model.module.penalty[row], copies[node].penalty)
        assert_close(model.module.linear.bias.grad.to_dense()[node], copies[node].linear.bias.grad)
    assert model.average().penalty == 0.0
    assert_close(copy.deepcopy(model)(x), model(x))


def test_a_container_that_forward_edits_is_each_nodes_own_and_can_be_cleared():
    model, copies = with_references(Apply(collect, linear=nn.Linear(3, 2), parts=defaultdict(list)).double())
    for passes in (2, 1):
        for x in [vectors() for _ in range(passes)]:
            model(x), copies[2](x[2])
        assert_close([part[2] for part in model.module.parts["own"]], copies[2].parts["own"])
        model.module.parts["own"].clear(), copies[2].parts["own"].clear()


def test_a_plain_tensor_that_forward_edits_is_each_nodes_own():
    model = replicated(Apply(lambda m, x: m.total.add_(x.sum()).clone(), total=torch.zeros(())))
    x = vectors().float()
    with torch.inference_mode():
        assert_close([model(x), model(x)], [x.sum((1, 2)), 2 * x.sum((1, 2))])


@pytest.mark.parametrize(
    "assign", [lambda last: None, lambda last: 2 * last.detach(), lambda last: torch.ones(6, 3).double()]
)
def test_assigning_to_a_stored_attribute_reaches_every_node(assign):
    model, copies = with_references(Apply(remember, linear=nn.Linear(3, 2), last=None).double())
    for x in (vectors(), vectors(), vectors()):
        assert_close(model(x), torch.stack([plain(row) for plain, row in zip(copies, x, strict=True)]))
        for module in (model.module, *copies):
            module.last = assign(module.last)


def test_a_buffer_that_forward_creates_is_refused_until_the_module_has_run():
    module = Apply(lambda m, x: setattr(m, "scale", x.std(0)) or x / m.scale)
    module.register_buffer("scale", None)
    x = vectors()
    with pytest.raises(ValueError, match="created the buffer scale"):
        replicated(module)(x)
    module(x[0])
    assert_close(replicated(module)(x), x / x.std(1, keepdim=True))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("wrap", [nn.utils.weight_norm, nn.utils.spectral_norm])
def test_a_module_that_holds_a_computed_tensor_is_replicated_and_averaged(wrap):
    module, x = wrap(nn.Linear(3, 2).double()).eval(), vectors()
    expected = module(x)
    model = replicated(module)
    assert_close(model(x), expected)
    assert_close(copy.deepcopy(model).average()(x), expected)


@pytest.mark.parametrize("vectorize", [True, False])
def test_models_on_one_network_draw_different_masks_and_a_second_run_the_same(vectorize):
    def run():
        net = td.Network("ring", NODES)
        left, right = (td.Replicas(nn.Dropout(), net, vectorize=vectorize) for _ in range(2))
        return torch.cat([dropped(model) for model in (copy.deepcopy(left), left, right)])

    assert len(run().unique(dim=0)) == 3 * NODES and run().equal(run())


def test_the_models_own_device_is_seeded():
    backend = mock.MagicMock()
    with mock.patch("torch.get_device_module", return_value=backend):
        replicated(nn.Dropout()).seeds.seeder(torch.device("cuda", 1))(0)
    assert [call[0] for call in backend.mock_calls[:3]] == ["device", "device().__enter__", "manual_seed"]
    backend.device.assert_called_once_with(torch.device("cuda", 1))


def test_stacked_weights_are_not_flattened_for_cudnn():
    model = replicated(nn.LSTM(3, 2))
    with mock.patch.object(nn.RNNBase, "flatten_parameters") as flatten:
        model.double()
    assert not flatten.called and model(vectors())[0].shape == (NODES, 6, 2)


@pytest.mark.parametrize("options", [{}, {"vectorize": False}, {"chunk_size": 2}])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_inside_is_refused_from_when_it_is_switched_on(reentrant, options):
    def forward(self, x):
        return checkpoint(self.inner, x, use_reentrant=reentrant) if self.saving else self.inner(x)

    model, x = replicated(Apply(forward, inner=mlp().double(), saving=False), **options), vectors()
    model(x)
    model.module.saving = True
    with pytest.raises(RuntimeError, match="chunk_size=1"):
        model(x.requires_grad_())


def test_activation_checkpointing_outside_works_but_for_dropout():
    (model, plain), x = (replicated(m) for m in [mlp(nn.LayerNorm(4)).double()] * 2), vectors()
    checkpoint(model, x, use_reentrant=False).sum().backward()
    plain(x).sum().backward()
    assert_close([p.grad for p in model.parameters()], [p.grad for p in plain.parameters()])
    assert model.seeds.passes.tolist() == [1] * NODES
    with pytest.raises(RuntimeError, match="other dropout masks"):
        checkpoint(replicated(mlp(nn.Dropout()).double()), x, use_reentrant=False).sum().backward()


@pytest.mark.parametrize("pretrained", [False, True])
@pytest.mark.parametrize("nodes", [12, 200])
@pytest.mark.parametrize(
    "norm",
    [nn.BatchNorm1d(1), nn.BatchNorm1d(1, momentum=None), nn.InstanceNorm1d(1, track_running_stats=True)],
)
def test_statistics_describe_the_data_however_seldom_a_node_computes(norm, nodes, pretrained):
    norm, net = copy.deepcopy(norm), td.Network("ring", nodes)
    if pretrained:
        norm.running_mean -= 5
        norm.num_batches_tracked += 3
    model = td.Replicas(norm, net)
    for step in range(24):
        model(10 + 2 * torch.randn(2, 4, 1, 100), nodes=[(2 * step + 1) % nodes, (2 * step + 2) % nodes])
        net.mix(torch.zeros(nodes))
    mean = model.average()
    assert_close((mean.running_mean.item(), mean.running_var.item()), (10.0, 4.0), rtol=0.03, atol=0)


def test_in_other_buffers_a_node_counts_by_its_passes():
    def forward(self, x):
        self.mean, self.seen = x.mean(0), self.seen + 1
        return x

    module = with_mean(forward)
    module.seen, module.mask = nn.Buffer(torch.tensor(0)), nn.Buffer(torch.tensor([0, -torch.inf]))
    model = replicated(module)
    model(torch.full((2, 1, 3), 6.0), nodes=[1, 4])
    model(torch.full((1, 1, 3), 3.0), nodes=[4])
    mean = model.average()
    assert (mean.mean.tolist(), mean.seen.item(), mean.mask.tolist()) == ([4] * 3, 2, [0, -torch.inf])


def test_complex_parameters_and_buffers_are_averaged():
    model = replicated(
        Apply(None, w=nn.Parameter(torch.ones(2).cfloat()), b=nn.Buffer(torch.ones(2).cfloat()))
    )
    for tensor in (model.module.w, model.module.b):
        tensor.data += 1j * torch.arange(NODES)[:, None]
    assert [tensor.tolist() for tensor in model.average().state_dict().values()] == [[1 + 2j] * 2] * 2


def test_statistics_that_lie_far_apart_are_warned_of_and_the_remedy_fits_the_mixture():
    model, x = replicated(nn.BatchNorm1d(3, momentum=1.0).double()), vectors()
    x += 5 * torch.arange(NODES)[:, None, None]
    model(x)
    with pytest.warns(UserWarning, match="update_bn"):
        mean = model.average()
    torch.optim.swa_utils.update_bn([x.flatten(0, 1)], mean)
    assert_close(mean.running_var, x.flatten(0, 1).var(0))


def test_a_sparse_lookup_by_function_is_refused_and_a_dense_one_works():
    def lookup(**options):
        return Apply(lambda m, x: F.embedding(x, m.table, **options), table=nn.Parameter(torch.ones(4, 1)))

    with pytest.raises(RuntimeError, match="leave out sparse=True"):
        replicated(lookup(sparse=True))(words())
    model = replicated(lookup())
    model(words()).sum().backward()
    assert model.module.table.grad.sum((1, 2)).tolist() == [18] * NODES

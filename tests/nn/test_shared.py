"""Frozen weights: held once, and yet behaving as if every node had its own."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torchdec as td
from tests.nn.modules import NODES, Apply, frozen, mlp, replicated, vectors, words
from torchdec.network.stacked import is_stacked


def copies_held(tensor):
    return tensor.untyped_storage().nbytes() // tensor[0].nbytes


def stored(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def loaded(model, convert=lambda tensor: tensor, **options):
    twin = replicated(frozen())
    twin.load_state_dict({name: convert(t) for name, t in model.state_dict().items()}, **options)
    return twin


@pytest.mark.parametrize(
    "again",
    [
        lambda model: model,
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: nn.Sequential(model).double().float()[0],
        loaded,
        lambda model: loaded(model, stored),
        lambda model: loaded(model, copy.deepcopy, assign=True),
        lambda model: loaded(model, lambda t: t.clone(memory_format=torch.contiguous_format)),  # as released
    ],
)
def test_one_copy_is_held_and_an_edit_reaches_one_node(again):
    module, x = frozen(), vectors().float()
    model = again(replicated(module))
    weight = model.module[0].weight
    assert_close(model(x), module(x))
    assert_close(model(x[:1], nodes=[2]), module(x[:1]))
    assert weight.shape == (NODES, 4, 3) and is_stacked(weight) and copies_held(weight) == 1
    assert copies_held(stored(model.state_dict())["module.0.weight"]) == 1
    weight[3] = 0
    assert type(weight) is nn.Parameter and is_stacked(weight) and not weight.requires_grad
    assert [row.any().item() for row in weight] == [True, True, True, False, True]


def assign_data(p):
    p.data = p.data * torch.arange(NODES)[:, None, None]


def add_to_row(p):
    p.data[1] += 1


def edit_one_view_and_use_another(p):
    early, column = p[2], p.detach().T[0]
    column.add_(torch.arange(NODES))
    early.mul_(2)


EDITS = [
    assign_data,
    add_to_row,
    edit_one_view_and_use_another,
    lambda p: p.mul_(torch.rand(p.shape)),
    lambda p: p.copy_(torch.rand(p.shape)),
    lambda p: p.copy_(torch.rand(3)),
    lambda p: p[1:3].copy_(torch.rand(3)),
    lambda p: p.data.view(-1)[17:].zero_(),
    lambda p: p.flatten(1)[4].zero_(),
    lambda p: p.reshape(-1)[5:20].zero_(),
    lambda p: p.contiguous()[1].zero_(),
    lambda p: list(p)[2].neg_(),
    lambda p: nn.init.normal_(p),
    lambda p: nn.init.orthogonal_(p[1]),
    lambda p: F.relu(p[0], inplace=True),
    lambda p: torch.add(p[0], 1, out=p[4]),
    lambda p: torch._foreach_mul_([p[0], p[1]], [2.0, 3.0]),
    lambda p: p[[0, 1]].zero_(),  # a copy, so nothing changes
    lambda p: nn.utils.vector_to_parameters(nn.utils.parameters_to_vector([p]).cumsum(0), [p]),
]


@pytest.mark.filterwarnings("ignore:The use of `x.T`")
@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_does_what_it_does_to_separate_rows(edit):
    weight = replicated(frozen()).module[0].weight
    separate = nn.Parameter(weight.clone(memory_format=torch.contiguous_format), requires_grad=False)
    for parameter in (weight, separate):
        torch.manual_seed(0)
        edit(parameter)
    assert_close(weight, separate)


def test_rows_that_differ_load_and_are_averaged():
    model = loaded(
        replicated(frozen()), lambda t: (t.movedim(0, -1) * 0 + torch.arange(NODES)).movedim(-1, 0)
    )
    assert model.module[0].bias[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert model.average()[0].bias.tolist() == [2] * 4


@pytest.mark.parametrize(
    "unfreeze",
    [nn.Module.requires_grad_, lambda m: [setattr(p, "requires_grad", True) for p in m.parameters()]],
)
def test_a_layer_that_is_unfrozen_trains_as_if_it_had_never_been_shared(unfreeze):
    def train(build):
        torch.manual_seed(0)
        model = replicated(build())
        model.module[0].requires_grad_(False)
        opt = td.optim.Gossip(torch.optim.Adam(model.parameters(), lr=0.1), model.net)
        for step in range(6):
            if step == 3:
                unfreeze(model)
            opt.zero_grad()
            model(vectors().float()).square().sum().backward()
            opt.step()
        return model.state_dict()

    assert_close(train(frozen), train(mlp))
    assert len(train(frozen)["module.0.bias"].unique(dim=0)) == NODES


def follow(self, x):
    self.teacher.data.lerp_(x.mean(0), 0.5)
    return x * self.teacher


@pytest.mark.parametrize("nodes", [None, [3, 1]])
@pytest.mark.parametrize(
    ("build", "draw"),
    [
        (lambda: Apply(follow, teacher=nn.Parameter(torch.ones(3))), vectors),
        (lambda: nn.Embedding(40, 2, max_norm=0.5), lambda: words() + 4 * torch.arange(NODES)[:, None, None]),
    ],
)
def test_a_frozen_parameter_that_forward_edits_becomes_each_nodes_own(build, draw, nodes):
    module, x, chosen = build().double().requires_grad_(False), draw(), nodes or list(range(NODES))
    model, copies = replicated(module), [copy.deepcopy(module) for _ in range(NODES)]
    assert_close(model(x[chosen], nodes=nodes), torch.stack([copies[node](x[node]) for node in chosen]))
    assert_close(next(model.parameters()), torch.stack([next(plain.parameters()) for plain in copies]))


def test_frozen_weights_are_neither_averaged_nor_copied_by_a_monitor(tmp_path):
    model = replicated(frozen())
    model.module[2].bias.data += torch.randn(NODES, 2)
    assert [tensor for tensor, _ in model._means()] == list(model.module[2].parameters())
    rows = torch.cat([p.detach().flatten(1) for p in model.parameters()], 1)
    with td.Monitor(tmp_path, model.net) as monitor:
        error = monitor.log(0, params=model.parameters())["consensus_error"]
    assert error == pytest.approx(((rows - rows.mean(0)).norm(dim=1).max() / rows.mean(0).norm()).item())
    assert copies_held(model.module[0].weight) == 1


def test_a_weight_that_was_edited_in_inference_mode_can_be_unfrozen():
    model = replicated(frozen())
    with torch.inference_mode():
        model.module[0].weight[1] = 0
    model.requires_grad_()(vectors().float()).sum().backward()
    assert model.module[0].weight.grad.flatten(1).any(1).all()

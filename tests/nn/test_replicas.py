"""Replicas against the plain reference: one separate copy of the module for each node."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchdec as td
from tests.nn.modules import (
    MODULES,
    NODES,
    Apply,
    assert_nodes_equal,
    energy,
    images,
    mlp,
    replicated,
    tied,
    vectors,
    with_mean,
    with_references,
    words,
)
from torchdec.network.stacked import is_stacked


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize(
    ("options", "nodes"),
    [({}, None), ({"vectorize": False}, None), ({"chunk_size": 2}, None), ({}, [3, 0]), ({}, [2])],
    ids=["default", "loop", "chunks", "two nodes", "one node"],
)
@pytest.mark.parametrize("name", MODULES)
def test_outputs_gradients_and_buffers_are_those_of_separate_modules(name, options, nodes):
    build, draw, vectorized = MODULES[name]
    model, copies = with_references(build().double(), **options)
    chosen = nodes or list(range(NODES))
    for _ in range(2):
        x = draw()
        output = model(x[chosen], nodes=nodes)
        energy(output).backward()
        for row, node in enumerate(chosen):
            expected = copies[node](x[node].clone())
            energy(expected).backward()
            assert_close([leaf[row] for leaf in tree_leaves(output)], tree_leaves(expected))
        assert_nodes_equal(model, copies)
    assert model.vectorized == (vectorized and len(chosen) > 1 and "vectorize" not in options)


@pytest.mark.parametrize("name", ["batch norm", "lstm", "transformer"])
def test_evaluation_in_inference_mode_then_training_again(name):
    model, copies = with_references(MODULES[name][0]().double())
    x = vectors()
    with torch.inference_mode():
        output = tree_leaves(model.eval()(x))[0]
        assert_close(output[3], tree_leaves(copies[3].eval()(x[3]))[0])
    assert_nodes_equal(model, copies)
    energy(model.train()(x)).backward()
    assert all(parameter.grad is not None for parameter in model.parameters())


def test_the_layout_used_for_large_images_does_not_show():
    model = replicated(nn.Conv2d(1, 24, 3).double())
    output = model(images(28)())
    output.sum().backward()
    assert output.is_contiguous() and model.module.weight.grad.is_contiguous()


def test_keywords_tuples_dicts_and_shared_arguments():
    def forward(self, pair, *, mask, scale):
        return {"y": scale * self.linear(pair[0] + pair[1]) * mask, "weights": None}

    model, copies = with_references(Apply(forward, linear=nn.Linear(3, 3)).double())
    a, b, mask = vectors(), vectors(), vectors() > 0
    output = model((a, b), mask=mask, scale=2.0)
    assert model.vectorized and output["weights"] is None
    assert_close(output["y"][4], copies[4]((a[4], b[4]), mask=mask[4], scale=2.0)["y"])


def test_results_that_do_not_stack_come_as_a_list():
    x = vectors()
    kept = replicated(Apply(lambda _, x: x[x > 0]))(x)
    assert_close(kept, [row[row > 0] for row in x])
    normals = replicated(Apply(lambda _, x: torch.distributions.Normal(x, 1, validate_args=False)))(x)
    assert_close([normal.loc for normal in normals], list(x))


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_graphs_of_different_sizes_each_keep_their_own_cache(chunk_size):
    from torch_geometric.data import Data
    from torch_geometric.nn import GCNConv

    gcn = Apply(lambda m, graph: m.conv(graph.x, graph.edge_index), conv=GCNConv(3, 2, cached=True))
    model, copies = with_references(gcn, chunk_size=chunk_size)
    graphs = [Data(torch.randn(n, 3), torch.randint(n, (2, 9))) for n in range(4, 4 + NODES)]
    for _ in range(2):
        outputs, expected = model(graphs), [plain(g) for plain, g in zip(copies, graphs, strict=True)]
        assert_close(outputs, expected)
        energy([outputs, expected]).backward()
        assert_nodes_equal(model, copies)
    whole = Data(torch.randn(20, 3), torch.randint(20, (2, 30)))
    assert model.average()(whole).shape == (20, 2)


def dropped(model, nodes=None):
    return model(torch.ones(len(nodes or range(NODES)), 200), nodes=nodes)


@pytest.mark.parametrize("options", [{"vectorize": True}, {"vectorize": False}, {"chunk_size": 2}])
def test_dropout_differs_by_node_and_pass_and_resumes(options):
    model, twin, before = (
        replicated(nn.Dropout(), **options),
        replicated(nn.Dropout(), **options),
        torch.rand(1),
    )
    torch.manual_seed(0)
    first = dropped(model)
    assert torch.rand(1) == before  # the caller's own stream is left alone
    twin.load_state_dict(model.state_dict())
    second = dropped(model)
    assert len(torch.cat([first, second]).unique(dim=0)) == 2 * NODES
    assert dropped(twin).equal(second)
    assert dropped(model.eval()).eq(1).all()


def test_in_the_loop_a_nodes_masks_depend_on_the_seed_and_not_on_the_order():
    def model(seed):
        return td.Replicas(nn.Dropout(), td.Network("ring", NODES, seed=seed), vectorize=False)

    assert dropped(model(1), [4, 2]).equal(dropped(model(1))[[4, 2]])
    assert not dropped(model(1)).equal(dropped(model(2)))


@pytest.mark.parametrize("vectorize", [True, False])
def test_chunks_repeat_the_same_masks_in_the_backward_pass(vectorize):
    module = Apply(lambda m, x: F.dropout(m.weight * x), weight=nn.Parameter(torch.ones(200)))
    model = replicated(module, chunk_size=2, vectorize=vectorize)
    output = dropped(model)
    output.sum().backward()
    assert model.module.weight.grad.equal(output)


def test_chunks_keep_no_activations_for_the_backward_pass():
    def kept(**options):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            replicated(mlp(), **options)(torch.randn(NODES, 500, 3))
        return sum(sizes)

    assert kept(chunk_size=2) < kept() / 50


@pytest.mark.parametrize("vectorize", [True, False])
def test_autocast_computes_in_16_bits_and_keeps_float32_gradients(vectorize):
    model, x = replicated(mlp(), vectorize=vectorize), vectors().float()
    exact = model(x)
    with torch.autocast("cpu", torch.bfloat16):
        output = model(x)
        losses = td.per_node(F.cross_entropy)(output, torch.zeros(NODES, 6, dtype=torch.int64))
    losses.sum().backward()
    assert 1e-4 < (output - exact).abs().max() < 2e-2
    assert model.module[0].weight.grad.dtype == torch.float32


def test_sampled_nodes_alone_take_room_in_the_gradient():
    model = td.Replicas(mlp(), td.Network("server", 10_000))
    model(torch.ones(2, 6, 3), nodes=[9000, 17]).sum().backward()
    gradient = model.module[0].weight.grad.coalesce()
    assert (gradient.indices().tolist(), gradient.values().shape) == ([[17, 9000]], (2, 4, 3))


def test_a_rank_without_a_sampled_client_runs_the_same_loop():
    model = replicated(mlp(nn.BatchNorm1d(4), nn.Dropout()))
    before = copy.deepcopy(model.state_dict())
    output = model(torch.zeros(0, 6, 3), nodes=[])
    losses = td.per_node(F.cross_entropy)(output, torch.zeros(0, 6, dtype=torch.int64))
    losses.sum().backward()
    assert (output.shape, losses.shape) == ((0, 6, 2), (0,))
    assert_close(model.state_dict(), before)


def test_the_average_is_a_plain_module_with_averaged_statistics():
    module = mlp(nn.BatchNorm1d(4)).double()
    module[0].bias.requires_grad_(False)
    model, _ = with_references(module)
    model(vectors() + torch.arange(NODES)[:, None, None])
    model(vectors()[:2], nodes=[0, 1])
    mean, stacked = model.average(), model.module
    assert type(mean) is nn.Sequential and not any(map(is_stacked, mean.parameters()))
    assert_close(mean[0].weight, stacked[0].weight.mean(0))
    assert_close(mean[1].running_mean, stacked[1].running_mean.mean(0))
    assert_close(mean[1].num_batches_tracked, torch.tensor(2))
    assert not mean[0].bias.requires_grad and model.net.rounds == 0
    assert module[1].num_batches_tracked == 0 and module[0].weight.shape == (4, 3)


def test_the_average_keeps_ties_and_sparsity_and_runs_an_lstm():
    mean = replicated(tied()).average()
    assert mean[0].weight is mean[2].weight
    assert replicated(nn.Embedding(4, 2, sparse=True)).average().sparse
    lstm, x = nn.LSTM(3, 4).double(), vectors()
    model = replicated(lstm)
    model(x)
    assert_close(copy.deepcopy(model).average()(x[0]), lstm(x[0]))


def assigned(model):
    model.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    return model


@pytest.mark.parametrize(
    "again", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), nn.Module.double, assigned]
)
def test_copies_stay_stacked(again):
    model = again(replicated(mlp(nn.BatchNorm1d(4))))
    assert all(map(is_stacked, model.parameters()))
    assert all(len(tensor) == NODES for tensor in model.state_dict().values())
    assert model.double()(vectors()).shape == (NODES, 6, 2)


def test_a_wrong_input_shows_torchs_error_and_does_not_switch_vmap_off():
    model = replicated(mlp())
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        model(torch.ones(NODES, 6, 7))
    model(torch.ones(NODES, 6, 3))
    assert model.vectorized


def grow(self, x):
    self.mean = torch.zeros(7)
    return x


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: replicated(mlp())(torch.ones(6, 3)), ValueError, "each of the 5 nodes, got shape"),
        (lambda: replicated(mlp())([torch.ones(3)]), ValueError, "a list needs an entry"),
        (lambda: replicated(mlp())(torch.ones(1, 3), nodes=[5]), ValueError, "from 0 to 4"),
        (lambda: replicated(mlp())(torch.ones(2, 3), nodes=[1, 1]), ValueError, "twice"),
        (lambda: replicated(mlp())(torch.ones(1, 3), nodes=[True]), ValueError, "whole numbers"),
        (lambda: replicated(nn.LazyLinear(2)), ValueError, "no shape yet"),
        (lambda: replicated(replicated(mlp())), ValueError, "node axis already"),
        (lambda: replicated(mlp(), chunk_size=0), ValueError, "chunk_size"),
        (lambda: replicated(with_mean(grow))(vectors()), ValueError, "shape of a buffer"),
        (lambda: replicated(nn.Embedding(4, 2, 1), vectorize=True)(words()), ValueError, "padding_idx"),
        (lambda: td.Replicas(mlp(), 5), TypeError, "td.Network"),
    ],
)
def test_bad_input(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_a_functional_lookup_keeps_every_nodes_padding_row_fixed():
    class Lookup(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table = torch.nn.Parameter(torch.ones(3, 1))

        def forward(self, words):
            return torch.nn.functional.embedding(words, self.table, 0)

    model = td.Replicas(Lookup(), td.Network("ring", 4))
    model(torch.tensor([0, 1, 1]).expand(4, 3)).sum().backward()
    assert model.module.table.grad[..., 0].tolist() == [[0, 2, 0]] * 4

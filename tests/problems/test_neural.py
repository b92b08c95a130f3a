import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse
from sklearn.datasets import load_digits
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.testing import assert_close

import torchdec as td
from torchdec.problems import neural

PIXELS, DIGITS = (array[:300] for array in load_digits(return_X_y=True))
IMAGE, NODES, L2 = (1, 8, 8), 5, 0.01


def build(kind, features=PIXELS / 16, targets=DIGITS, seed=0):
    net = td.Network("ring", NODES, seed=seed)
    return kind(td.data.Shards(features, targets, net, partition="quantity"), l2=L2, image_shape=IMAGE)


def spread_out(problem):
    with torch.no_grad():
        problem.x += 0.05 * torch.randn(problem.x.shape, generator=torch.Generator().manual_seed(0))
    return problem


def reference(problem, node, rows, weights):
    """One node's loss and gradient, by a plain module."""
    module, shards = neural.build_module(problem.model, 64, 10, IMAGE), problem.shards
    vector_to_parameters(problem.x[node].detach(), module.parameters())
    scores = module(torch.as_tensor(shards.features)[rows].float())
    losses = F.cross_entropy(scores, torch.as_tensor(shards.targets)[rows], reduction="none")
    loss = (weights * losses).sum() + L2 / 2 * parameters_to_vector(module.parameters()).square().sum()
    return loss.detach().float(), parameters_to_vector(torch.autograd.grad(loss, list(module.parameters())))


@pytest.mark.parametrize("values_at_once", [2**20, 64 * 40])
@pytest.mark.parametrize("kind", [neural.MLP, neural.CNN])
def test_full_gradients_on_unequal_shards(kind, values_at_once, monkeypatch):
    monkeypatch.setattr(neural, "VALUES_AT_ONCE", values_at_once)
    problem = spread_out(build(kind))
    problem.backward()
    losses = problem.losses()
    for node, rows in enumerate(torch.arange(300).split(problem.shards.sizes.tolist())):
        assert_close((losses[node], problem.x.grad[node]), reference(problem, node, rows, NODES / 300))


@pytest.mark.parametrize("kind", [neural.MLP, neural.CNN])
def test_batches_for_all_nodes_and_for_some(kind):
    problem = spread_out(build(kind))
    batch = problem.shards.sample(0, 16)
    problem.backward(batch)
    for node, loss in enumerate(problem.losses(batch)):
        expected = reference(problem, node, batch.rows[node], batch.weights[node])
        assert_close((loss, problem.x.grad[node]), expected)
    for nodes in map(torch.LongTensor, ([3, 1], [2], [])):
        assert_close(problem.gradient(problem.x[nodes], batch[nodes]), problem.x.grad[nodes])


@pytest.mark.parametrize("kind", [neural.MLP, neural.CNN])
def test_measures_are_those_of_the_exported_module(kind):
    problem = spread_out(build(kind))
    module, measures = neural.build_module(problem.model, 64, 10, IMAGE), problem.measure()
    module.load_state_dict(problem.export())
    weights, scores = parameters_to_vector(module.parameters()), module(torch.tensor(PIXELS / 16).float())
    loss = F.cross_entropy(scores, torch.tensor(DIGITS)) + L2 / 2 * weights.dot(weights)
    assert_close(weights, problem.x.mean(0))
    assert measures.loss == pytest.approx(loss.item(), rel=1e-5)
    assert measures.extras["accuracy"] == pytest.approx(np.mean(scores.argmax(1).numpy() == DIGITS))


def test_sparse_rows_give_the_same_problem():
    dense, thin = build(neural.MLP), build(neural.MLP, sparse.csr_array(PIXELS / 16))
    assert_close(thin.gradient(thin.x), dense.gradient(dense.x))
    assert (thin.measure(), thin.smoothness) == (dense.measure(), dense.smoothness)


def test_the_start_follows_the_networks_seed_alone():
    first = build(neural.MLP).x
    torch.rand(3)
    assert build(neural.MLP).x.equal(first) and not build(neural.MLP, seed=1).x.equal(first)


@pytest.mark.parametrize("kind", [neural.MLP, neural.CNN])
def test_the_step_that_smoothness_suggests_descends(kind):
    problem = build(kind)
    losses = []
    for _ in range(10):
        losses.append(problem.losses())
        problem.x.data -= problem.gradient(problem.x) / problem.smoothness
    assert (torch.stack(losses).diff(dim=0) < 0).all()


def test_the_cnn_takes_any_image_and_nothing_else():
    assert neural.build_module("cnn", 3 * 5 * 1, 4, (3, 5, 1))(torch.ones(2, 15)).shape == (2, 4)
    with pytest.raises(ValueError, match="needs images"):
        neural.build_module("cnn", 13, 2, None)
    with pytest.raises(ValueError, match="whole numbers from 0"):
        build(neural.MLP, targets=DIGITS - 1)

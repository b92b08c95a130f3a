"""The closed forms against autograd on each node's own rows, in every layout of the data."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import sparse

import torchdec as td
from torchdec.problems.design import PADDING

KINDS = {
    "ridge": (td.problems.Ridge, 4, lambda z, y: (z[:, 0] - y).square() / 2),
    "logistic": (td.problems.Logistic, 2, lambda z, y: F.softplus((1 - 2 * y) * z[:, 0], threshold=50)),
    "softmax": (td.problems.Logistic, 3, lambda z, y: F.cross_entropy(z, y, reduction="none")),
}


def build(kind, partition="iid", density=1.0, rows=120, width=9):
    generator = np.random.default_rng(0)
    features = generator.standard_normal((rows, width)) * (generator.random((rows, width)) < density)
    features = sparse.csr_array(features) if density < 1 else features
    targets = generator.integers(KINDS[kind][1], size=rows)
    problem = KINDS[kind][0](
        td.data.Shards(features, targets, td.Network("ring", 6), partition=partition), l2=0.3
    )
    problem.x.data.normal_(generator=torch.Generator().manual_seed(0))
    return problem


def node_rows(problem):
    shards = problem.shards
    features = shards.features.toarray() if sparse.issparse(shards.features) else shards.features
    return [torch.as_tensor(table).split(shards.sizes.tolist()) for table in (features, shards.targets)]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("partition", ["iid", "quantity"])
@pytest.mark.parametrize("density", [1.0, 0.1])
def test_losses_gradients_and_constants(kind, partition, density):
    problem, loss = build(kind, partition, density), KINDS[kind][2]
    features, targets = node_rows(problem)

    def local(x, node):
        margins = features[node] @ x.view(problem.outputs, -1).T
        return loss(margins, targets[node]).sum() * 6 / 120 + 0.15 * x.square().sum()

    x = problem.x.detach().clone().requires_grad_()
    losses = torch.stack([local(x[node], node) for node in range(6)])
    problem.backward()
    torch.testing.assert_close(problem.losses(), losses.detach())
    torch.testing.assert_close(problem.x.grad, torch.autograd.grad(losses.sum(), x)[0])

    mean, measures = x.mean(0), problem.measure()
    whole = sum(local(mean, node) for node in range(6)) / 6
    assert measures.loss == pytest.approx(whole.item(), rel=1e-12)
    assert measures.residual == pytest.approx(torch.autograd.grad(whole, mean)[0].norm().item(), rel=1e-10)

    top = max(float(torch.linalg.matrix_norm(rows, 2)) ** 2 for rows in features) * 6 / 120
    exact = {"ridge": 1, "logistic": 0.25, "softmax": 0.5}[kind] * top + 0.3
    assert exact * (1 - 1e-9) <= problem.smoothness <= 1.03 * exact


@pytest.mark.parametrize(("density", "width"), [(1.0, 9), (0.002, 12_000)])
def test_batches_are_unbiased_and_a_small_shard_is_taken_whole(density, width):
    problem = build("softmax", "quantity", density, width=width)
    x, small = problem.x.detach(), torch.as_tensor(problem.shards.sizes <= 15)
    full, draws = problem.gradient(x), 100
    batches = (problem.gradient(x, problem.shards.sample(step, 15)) for step in range(draws))
    first = next(batches)
    assert 0 < small.sum() < 6
    torch.testing.assert_close(first[small], full[small])
    assert ((first + sum(batches)) / draws - full).norm() < 0.25 * (first - full).norm()
    assert problem.shards.sample(0, 120) is None


def test_memory_follows_the_rows_and_not_the_largest_shard():
    shards = [np.arange(5, 5000), *np.arange(5)[:, None]]
    assert build("ridge", shards, rows=5000).designs.whole.blocks.numel() <= PADDING * 5000 * 9


def test_bad_values_are_refused_with_their_row():
    net, features = td.Network("ring", 2), np.ones((4, 2))
    with pytest.raises(ValueError, match="whole numbers from 0"):
        td.problems.Logistic(td.data.Shards(features, [-1, 1, -1, 1], net))
    features[2, 1] = np.nan
    for table in (features, sparse.csr_array(features)):
        with pytest.raises(ValueError, match="NaN or infinity, first in row 2"):
            td.data.Shards(table, np.zeros(4), net)

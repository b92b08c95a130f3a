import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torchdec as td


def test_cross_entropy_leaves_out_ignored_labels_node_by_node():
    scores, targets = torch.randn(2, 3, 4), torch.tensor([[0, -100, -100], [1, 2, 3]])
    expected = torch.stack([F.cross_entropy(s, t) for s, t in zip(scores, targets, strict=True)])
    assert_close(td.per_node(F.cross_entropy)(scores, targets), expected)


def branching(scores, targets):
    return F.cross_entropy(scores, targets) * (2 if scores.sum() > 0 else 1)


@pytest.mark.parametrize("nodes", [1, 4])
@pytest.mark.parametrize(
    ("loss", "shared"),
    [
        (F.cross_entropy, {}),
        (F.cross_entropy, {"weight": torch.arange(1.0, 5.0), "label_smoothing": 0.1}),
        (F.cross_entropy, {"ignore_index": 2}),
        (F.nll_loss, {"reduction": "sum"}),
        (torch.nn.CrossEntropyLoss(), {}),
        (branching, {}),
    ],
)
def test_each_node_gets_its_own_loss_and_gradient(loss, shared, nodes):
    torch.manual_seed(0)
    scores, targets = torch.randn(nodes, 9, 4, requires_grad=True), torch.randint(4, (nodes, 9))
    losses = td.per_node(loss)(scores, targets, **shared)
    expected = torch.stack([loss(s, t, **shared) for s, t in zip(scores, targets, strict=True)])
    assert_close(losses, expected)
    assert_close(torch.autograd.grad(losses.sum(), scores), torch.autograd.grad(expected.sum(), scores))


def test_lists_of_different_sizes():
    predictions = [torch.full((size,), float(size)) for size in (1, 2, 3)]
    losses = td.per_node(F.mse_loss)(predictions, [torch.zeros(size) for size in (1, 2, 3)])
    assert losses.tolist() == [1, 4, 9]


def test_arguments_need_the_node_axis():
    with pytest.raises(ValueError, match=r"each of the 3 nodes, got shape \(2,\)"):
        td.per_node(F.mse_loss)(torch.ones(3, 2), torch.ones(2))
    with pytest.raises(ValueError, match="positional argument"):
        td.per_node(F.mse_loss)(input=torch.ones(3, 2), target=torch.ones(3, 2))

"""td.evaluate against a plain loop over nodes and rows."""

from collections import UserDict

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchdec as td
from tests.nn.modules import NODES, Apply, mlp, with_references


def losses(outputs, targets):
    return F.cross_entropy(outputs, targets, reduction="none")


def table(rows=61):
    torch.manual_seed(0)
    return TensorDataset(torch.randn(rows, 3, dtype=torch.float64), torch.randint(2, (rows,)))


def assert_scores(result, models, dataset, shards):
    values = [
        torch.cat([losses(model.eval()(dataset[[row]][0]), dataset[[row]][1]) for row in shard]).detach()
        for model, shard in zip(models, shards, strict=True)
    ]
    assert_close(result.per_node, torch.stack([own.mean() for own in values]))
    assert result.rows.tolist() == list(map(len, shards))
    assert result.mean == pytest.approx(torch.cat(values).mean().item())


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6), st.integers(1, 9), st.booleans())
def test_every_row_is_read_once(sizes, batch_size, stacked):
    net, seen = td.Network("complete", len(sizes)), []
    shards = np.split(np.arange(sum(sizes) + 10), np.cumsum(sizes)[:-1])
    loader = td.data.NodeLoader(
        TensorDataset(torch.arange(sum(sizes) + 10)), net, batch_size, partition=shards
    )
    model = td.Replicas(nn.Identity(), net) if stacked else nn.Identity()
    result = td.evaluate(model, loader, lambda rows, _: seen.extend(rows.tolist()) or rows)
    assert sorted(seen) == list(range(sum(sizes) + 10))
    assert result.per_node.tolist() == pytest.approx([shard.mean() for shard in shards])


FORMS = {
    "tensors": lambda data: (data, {}),
    "mappings": lambda data: ([UserDict(x=x, label=y) for x, y in data], {}),
    "a batch for each node": lambda data: (data, {"collate_fn": torch.utils.data.default_collate}),
    "stacked": lambda data: (data, {"collate_fn": torch.utils.data.default_collate, "stack": True}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["own", "mean", "inside another module"])
def test_scores_are_those_of_a_plain_loop(kind, form):
    dataset = table()
    model, copies = with_references(mlp(nn.BatchNorm1d(4), nn.Dropout()).double())
    source, options = FORMS[form](dataset)
    loader = td.data.NodeLoader(source, model.net, 7, partition="quantity", **options)
    scored = {"own": model, "mean": model.average(), "inside another module": nn.Sequential(model)}[kind]
    result = td.evaluate(scored, loader, losses)
    assert_scores(result, [scored] * NODES if kind == "mean" else copies, dataset, loader.shards)


def test_modes_buffers_and_the_loaders_position_stay():
    model, _ = with_references(mlp(nn.BatchNorm1d(4), nn.Dropout()).double())
    loader = td.data.NodeLoader(table(), model.net, 7)
    model.module[1].eval()
    loader.draw()
    before = [m.training for m in model.modules()], loader.state_dict(), model.seeds.passes.tolist()
    td.evaluate(model, loader, losses)
    assert before == ([m.training for m in model.modules()], loader.state_dict(), model.seeds.passes.tolist())
    assert not model.module[1].num_batches_tracked.any()


def test_a_mapping_gives_the_keywords_that_the_model_takes():
    class Masked(nn.Module):
        def forward(self, ids, mask):
            return (ids * mask).sum(1)

    items = [{"ids": [row, 7], "mask": [1, 0], "user": "ab"[row > 2], "labels": 1} for row in range(5)]
    net = td.Network("ring", 2)
    for model in (Masked(), td.Replicas(Masked(), net)):
        result = td.evaluate(model, td.data.NodeLoader(items, net, 2, partition="user"), torch.add)
        assert (result.per_node.tolist(), result.mean) == ([2, 4.5], 3)


def test_thousands_of_nodes_take_few_calls_of_bounded_size():
    net, sizes = td.Network("server", 3000), []
    model = Apply(lambda _, x: sizes.append(len(x)) or x)
    td.evaluate(model, td.data.NodeLoader(table(6000), net, 2), losses)
    assert sizes == [1024] * 5 + [880]
    model.large = nn.Parameter(torch.zeros(1).expand(2**29))
    td.evaluate(model, td.data.NodeLoader(table(6), td.Network("server", 3), 2), losses)
    assert sizes[6:] == [2, 2, 2]


def test_graphs_are_scored_by_node():
    from torch_geometric.data import Batch, Data

    graphs = [Data(torch.full((3, 1), float(i)), y=torch.tensor([1.0])) for i in range(5)]
    net, module = td.Network("ring", 2), Apply(lambda _, batch: batch.x[batch.ptr[:-1], 0], unused=nn.PReLU())
    loader = td.data.NodeLoader(graphs, net, 2, partition=[0, 0, 0, 1, 1], collate_fn=Batch.from_data_list)
    for model in (module, td.Replicas(module, net)):
        assert td.evaluate(model, loader, lambda outputs, batch: outputs + batch.y).per_node.tolist() == [
            2,
            4.5,
        ]


@pytest.mark.parametrize("stacked", [False, True])
def test_bad_input_and_its_remedies(stacked):
    net = td.Network("ring", NODES)
    model = td.Replicas(mlp().double(), net) if stacked else mlp().double()
    loader = td.data.NodeLoader(table(), net, 7)
    for metric in (F.cross_entropy, lambda outputs, y: outputs[:, :1] - y):
        with pytest.raises(ValueError, match='reduction="none"'):
            td.evaluate(model, loader, metric)
    assert model.training and td.evaluate(model, loader, losses).rows.sum() == 61
    with pytest.raises(TypeError, match="NodeLoader"):
        td.evaluate(model, DataLoader(table()), losses)
    if stacked:
        with pytest.raises(ValueError, match="same network"):
            td.evaluate(model, td.data.NodeLoader(table(), td.Network("ring", 3)), losses)


@pytest.mark.parametrize(("rows", "warns"), [(61, True), (50, True), (40, False)])
def test_a_loop_that_scores_by_hand_is_warned_if_it_misses_or_repeats_rows(rows, warns, recwarn):
    list(td.data.NodeLoader(table(rows), td.Network("ring", NODES), 4, shuffle=False))
    assert any("td.evaluate" in str(warning.message) for warning in recwarn) == warns

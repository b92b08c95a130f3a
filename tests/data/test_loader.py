import io
from collections import UserDict
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from torch.nn.utils.rnn import pad_sequence
from torch.testing import assert_close
from torch.utils.data import ChainDataset, Subset, TensorDataset

import torchdec as td
from torchdec.data.order import shuffled_slots


def numbered(rows):
    """Row r holds r, and has the label r % 3."""
    return TensorDataset(torch.arange(rows, dtype=torch.float64), torch.arange(rows) % 3)


def loader(dataset=None, nodes=4, batch_size=5, **options):
    dataset = numbered(103) if dataset is None else dataset
    return td.data.NodeLoader(dataset, td.Network("ring", nodes), batch_size, **options)


def stream(source, steps):
    return torch.cat([source.draw()[0] for _ in range(steps)], dim=1).long()


@given(st.lists(st.integers(1, 300), min_size=1, max_size=5), st.integers(0, 2**63), st.integers(0, 10**9))
def test_every_pass_is_a_permutation(sizes, seed, passes):
    for node, size in enumerate(sizes):
        slots = shuffled_slots(seed, np.array([node]), np.array([size]), passes * size + np.arange(size))
        assert sorted(slots[0]) == list(range(size))


@pytest.mark.parametrize("size", [3, 7, 30])
def test_each_pair_of_rows_is_as_likely_to_open_a_pass(size):
    first, second = shuffled_slots(0, np.arange(20_000), np.full(20_000, size), np.arange(2)).T
    pairs = np.bincount(first * size + second, minlength=size**2).reshape(size, size)
    assert chisquare(pairs[~np.eye(size, dtype=bool)]).pvalue > 1e-3


@pytest.mark.parametrize("partition", ["iid", "label", "dirichlet", "quantity"])
def test_nodes_cycle_through_their_own_shards_in_a_new_order_each_time(partition):
    source = loader(partition=partition)
    assert sorted(np.concatenate(source.shards)) == list(range(103))
    for read, shard in zip(stream(source, 42), source.shards, strict=True):
        first, second = read[: 2 * len(shard)].view(2, -1).tolist()
        assert sorted(first) == sorted(second) == sorted(shard)
        assert first != second or len(shard) < 5


def test_unequal_shards_stack_and_share_the_length_of_an_epoch():
    source = loader(partition=[[0], [1, 2], range(3, 103)], nodes=3, batch_size=8)
    next(iter(source))  # a look at one batch does not shorten the next epoch
    assert [x.shape for x, _ in source] == [(3, 8)] * 5
    assert (len(source), source.epoch, source.steps, source.samples) == (5, 1, 6, 48)


def test_weights_make_every_row_count_once():
    source = loader(numbered(12), nodes=3, batch_size=6, partition=[[0], range(1, 4), range(4, 10)])
    assert_close((source.weights * source.draw()[0].mean(1)).mean().item(), 4.5)


def test_seeds_and_shuffle():
    assert stream(loader(seed=1), 3).equal(stream(loader(seed=1), 3))
    assert not stream(loader(seed=1), 3).equal(stream(loader(seed=2), 3))
    in_order = loader(nodes=2, batch_size=2, partition=[[7, 8, 9], [4, 3]], shuffle=False)
    assert stream(in_order, 2).tolist() == [[7, 8, 9, 7], [4, 3, 4, 3]]


def test_a_policy_grows_batches_up_to_the_whole_shard():
    source = loader(numbered(40), batch_size=lambda step: 3**step)
    assert len(source) == 3
    assert [x.shape[1] for _ in range(3) for x, _ in source] == [1, 3, 9, 10, 10]
    assert source.samples == 33
    assert source.draw()[0].tolist() == np.stack(source.shards).tolist()


def test_whole_shards_of_unequal_sizes_are_refused():
    source = loader(batch_size=lambda step: 25 + step)
    source.draw()
    with pytest.raises(ValueError, match="shards of 25 to 26 rows do not stack"):
        source.draw()
    with pytest.raises(ValueError, match=r"td\.problems"):
        loader(batch_size=103)
    assert loader(batch_size=32).draw()[0].shape == (4, 32)


@pytest.mark.parametrize("batch_size", [5, lambda step: 2 + step])
@pytest.mark.parametrize("stop", range(1, 8))
def test_a_resumed_loader_goes_on_within_the_epoch(stop, batch_size):
    def run(source):
        while source.epoch < 3:
            for x, _ in source:
                yield source.epoch, x.tolist()

    whole, first, second = (loader(batch_size=batch_size, partition="dirichlet") for _ in range(3))
    start, file = [step for _, step in zip(range(stop), run(first), strict=False)], io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert start + list(run(second)) == list(run(whole))


def test_a_state_of_other_shards_is_refused():
    with pytest.raises(ValueError, match="other shards"):
        loader(seed=1).load_state_dict(loader().state_dict())
    with pytest.raises(ValueError, match="upgrade"):
        loader().load_state_dict(loader().state_dict() | {"version": 99})


class Counting:
    def __init__(self, rows):
        self.rows, self.reads = rows, 0

    def __len__(self):
        return self.rows

    def __getitem__(self, row):
        self.reads += 1
        return float(row), row % 3


def test_any_dataset_gives_the_batches_of_the_tensors():
    rows = list(range(100, 10, -2))
    sources = [Subset(Subset(data, rows), range(5, 40)) for data in (numbered(103), Counting(103))]
    fast, slow = (list(loader(source, partition="label")) for source in sources)
    assert_close(fast, slow)
    assert all((x % 3 == y).all() and set(x.flatten().tolist()) <= set(rows[5:40]) for x, y in fast)


def test_tensors_are_not_read_row_by_row_but_a_subclass_is_obeyed(monkeypatch):
    class Negated(TensorDataset):
        def __getitem__(self, row):
            return -self.tensors[0][row], self.tensors[1][row]

    monkeypatch.setattr(TensorDataset, "__getitem__", lambda *_: pytest.fail("read a single row"))
    assert loader(Negated(*numbered(103).tensors)).draw()[0].equal(-loader().draw()[0])


def test_labels_come_from_targets_without_reading_items():
    dataset = Counting(12)
    given_shards = loader(dataset, 2, partition="label", targets=[1, 0] * 6).shards
    dataset.targets = [0, 1] * 6
    own_shards = loader(dataset, 2, partition="label").shards
    assert (given_shards[0].tolist(), dataset.reads) == (own_shards[1].tolist(), 0)
    assert own_shards[1].tolist() == [1, 3, 5, 7, 9, 11]


def test_sampled_nodes_get_their_usual_rows_and_no_others_are_read():
    dataset = Counting(103)
    some, everyone = loader(dataset), loader()
    for nodes in ([3, 1], [], [2]):
        assert_close(some.draw(nodes), tuple(part[nodes] for part in everyone.draw()))
    assert dataset.reads <= 3 * 5 + 1


def test_dicts_stack_and_collate_fn_gives_lists():
    batch = loader([{"x": np.zeros(2), "y": row} for row in range(40)]).draw()
    assert (batch["x"].shape, batch["y"].shape) == ((4, 5, 2), (4, 5))
    words = loader(list("abcde"), 2, 2, partition=[[0, 1, 2], [3, 4]], shuffle=False, collate_fn="".join)
    with pytest.warns(UserWarning, match="td.evaluate"):
        assert list(words) == [["ab", "de"], ["ca", "de"]]


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: loader(numbered(3)), ValueError, "more nodes"),
        (lambda: loader(batch_size=0), ValueError, "batch_size"),
        (lambda: loader(batch_size=lambda step: 2.5), ValueError, "batch size at step 0"),
        (lambda: loader(partition="dirichelt"), ValueError, "did you mean 'dirichlet'"),
        (lambda: loader(list(range(9)), partition="label"), ValueError, "pass targets="),
        (lambda: loader(targets=[0, 1]), ValueError, "each of 103 rows"),
        (lambda: loader(ChainDataset([])), TypeError, "map-style"),
        (lambda: loader(numbered(9).tensors), TypeError, "TensorDataset"),
        (lambda: loader([("text", 1)] * 9).draw(), TypeError, "collate_fn"),
        (lambda: loader().draw([4]), ValueError, "from 0 to 3"),
    ],
)
def test_bad_input(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


class Sized:
    """A dataset that does not derive from torch's, as those of other libraries."""

    def __init__(self, dataset):
        self.dataset = dataset

    def __len__(self):
        return len(self.dataset)

    def __getitem__(self, row):
        return self.dataset[row]


SHARDS = [[0, 1, 2], [3], list(range(4, 12))]


@pytest.mark.parametrize(
    "own",
    [
        lambda data: [Subset(data, rows) for rows in SHARDS],
        lambda data: tuple(TensorDataset(*data[rows]) for rows in SHARDS),
        lambda data: {f"user {rows[0]}": Subset(numbered(12), rows) for rows in SHARDS},
        lambda data: [Sized(Subset(data, rows)) for rows in SHARDS],
        lambda data: [[data[row] for row in rows] for rows in SHARDS],
    ],
)
def test_a_dataset_for_each_node_gives_the_batches_of_that_partition(own):
    source, dealt = loader(own(numbered(12)), 3), loader(numbered(12), 3, partition=SHARDS)
    assert_close([source.draw() for _ in range(4)], [dealt.draw() for _ in range(4)])
    assert source.weights.tolist() == [0.75, 0.25, 2]


def test_a_list_with_one_item_for_each_node_is_still_one_dataset():
    for items in ([(torch.ones(2), 1)] * 4, [[torch.ones(2), 1]] * 4):
        assert loader(items).draw()[0].shape == (4, 1, 2)


USERS = ["bo", "al", "cy", "bo", "al", "bo"]


@pytest.mark.parametrize(
    "partition",
    [USERS, np.array(USERS), torch.tensor([7, 3, 9, 7, 3, 7]), "user", {5: {4, 1}, 2: [0, 3, 5], 1: [2]}],
)
def test_a_partition_by_user_keeps_each_users_rows_together(partition):
    source = loader([{"row": row, "user": user} for row, user in enumerate(USERS)], 3, 2, partition=partition)
    assert [shard.tolist() for shard in source.shards] == [[1, 4], [0, 3, 5], [2]]
    assert source.draw()["user"] == [("al", "al"), ("bo", "bo"), ("cy", "cy")]


def test_a_partition_by_a_column_of_a_data_frame():
    column = pd.Series(USERS, index=range(10, 16), dtype="category")
    assert loader(numbered(6), 3, partition=column).shards[1].tolist() == [0, 3, 5]


@pytest.mark.parametrize("kind", [dict, UserDict, MappingProxyType])
def test_mappings_stack_with_their_lists_of_numbers_and_give_labels(kind):
    items = [kind({"ids": [row, row, 0], "label": row % 2}) for row in range(8)]
    batch = loader(items, 2, 4, partition="label").draw()
    assert batch["ids"].tolist() == [[[row, row, 0] for row in range(first, 8, 2)] for first in (0, 1)]


def test_a_pair_inside_an_item_is_not_taken_for_a_list_of_two_nodes():
    pair, _ = loader([((float(row), -float(row)), 0) for row in range(8)], 2, 4).draw()
    assert isinstance(pair, tuple) and pair[0].equal(-pair[1])


def padded(items, batch_first=True):
    return pad_sequence([x for x, _ in items], batch_first), torch.tensor([y for _, y in items])


def sentences():
    return [(torch.ones(length), length) for length in range(1, 25)]


@pytest.mark.parametrize("nodes", [1, 2, 4])
def test_a_padded_batch_unpacks_into_its_parts_and_still_lists_the_nodes(nodes):
    plain, apart, stacked = (
        loader(sentences(), nodes, 3, collate_fn=padded, stack=stack) for stack in (False, False, True)
    )
    for x, y in plain:
        batches, expected = apart.draw(), stacked.draw()
        assert x.equal(expected[0]) and y.equal(expected[1])
        assert [own.tolist() for _, own in batches] == y.tolist() and len(batches) == nodes
    if nodes == 2:
        (_, first), (_, second) = batches
        assert [first.tolist(), second.tolist()] == y.tolist()

    class Lengths(torch.nn.Module):
        def forward(self, batch):
            return batch[0].sum(1)

    lengths = td.Replicas(Lengths(), plain.net)(batches)
    assert [own.tolist() for own in lengths] == y.tolist()


def test_a_collate_fn_that_pads_stacks_on_request():
    source, apart = (loader(sentences(), 4, 3, collate_fn=padded, stack=stack) for stack in (True, False))
    for (x, y), batches in zip(source, apart, strict=True):
        assert x.shape == (4, 3, y.max()) and x.sum(2).equal(y.float())
        assert y.tolist() == [own.tolist() for _, own in batches]
    assert [part.shape[:2] for part in source.draw([])] == [(0, 3), (0, 3)]
    as_mapping = loader(sentences(), 4, 3, collate_fn=lambda items: UserDict(x=padded(items)[0]), stack=True)
    assert type(batch := as_mapping.draw()) is UserDict and batch["x"].shape[:2] == (4, 3)


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: loader([numbered(5)] * 3), ValueError, "3 datasets for 4 nodes"),
        (lambda: loader([numbered(5)] * 3 + [numbered(0)]), ValueError, "dataset 3 is empty"),
        (lambda: loader([numbered(5)] * 4, partition="label"), ValueError, "leave out partition"),
        (lambda: loader(numbered(6), partition=USERS), ValueError, "nodes=3"),
        (lambda: loader(numbered(7), 3, partition=USERS), ValueError, "each of the 7 rows"),
        (lambda: loader(numbered(3), 2, partition=["a", None, "b"]), ValueError, "row 1 has no id"),
        (lambda: loader(numbered(3), 2, partition=[1, 2, np.nan]), ValueError, "row 2 has no id"),
        (lambda: loader(sentences()).draw(), RuntimeError, "stack=True"),
        (
            lambda: loader(sentences(), collate_fn=lambda i: padded(i, False), stack=True),
            ValueError,
            "batch first",
        ),
    ],
)
def test_bad_datasets_ids_and_padding(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()

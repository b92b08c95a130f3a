"""Modules, loaders, data sets and the ResNet recipe on three real processes."""

import os
import shutil
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import torchdec as td
from tests.data.idx import write_mnist
from tests.ranks import on_ranks
from tests.recipes.running import curves, run_recipe
from torchdec.data.preparing import open_in_turns
from torchdec.problems.neural import CNN

NODES = 4  # two on the first rank, and one on each of the others


def dataset():
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(90, 4, generator=generator, dtype=torch.float64)
    return TensorDataset(features, features.argmax(1))


def train(group, *middle, sampled=None, **options):
    """The state of all nodes after ten steps, and that of their average."""
    net = td.Network("ring", NODES, group=group)
    torch.manual_seed(net.transport.rank)  # rank 0's start must win
    module = nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 4)).double()
    model = td.Replicas(module, net, **options)
    loader = td.data.NodeLoader(dataset(), net, 6, partition="dirichlet")
    optimizer = td.optim.DGD(model.parameters(), net, lr=0.1)
    nodes = sampled and [node for node in sampled if node in net.local_nodes]
    for _ in range(10):
        x, y = loader.draw(nodes)
        optimizer.zero_grad()
        td.per_node(F.cross_entropy)(model(x, nodes=nodes), y).sum().backward()
        optimizer.step()
    return {name: net.gather(rows) for name, rows in model.state_dict().items()}, model.average().state_dict()


def ranks_training():
    return [
        [
            train(group, nn.BatchNorm1d(5)),
            train(group, nn.Dropout(), vectorize=False),
            train(group, nn.BatchNorm1d(5), sampled=[1, 3]),
        ]
        for group in (None, "local")
    ]


def test_training_on_ranks_equals_the_simulation():
    outcomes = on_ranks(ranks_training)
    for spread, _ in outcomes:
        assert_close(spread, outcomes[0][1], rtol=0, atol=1e-10)


def ranks_resuming():
    alone, spread = (
        td.data.NodeLoader(dataset(), td.Network("ring", NODES, group=group), 5, partition="quantity")
        for group in ("local", None)
    )
    epoch = iter(alone)
    next(epoch), next(epoch)
    spread.load_state_dict(alone.state_dict())
    gather = spread.net.gather
    return (gather(spread.weights), [gather(x) for x, _ in spread]), (alone.weights, [x for x, _ in epoch])


def test_a_loader_resumes_in_mid_epoch_on_more_ranks():
    for resumed, unbroken in on_ranks(ranks_resuming):
        assert len(resumed[1]) == 3
        assert_close(resumed, unbroken, rtol=0, atol=0)


def ranks_problem():
    def facts(net):
        problem = CNN(td.data.Shards(*dataset().tensors, net, partition="quantity"), image_shape=(1, 2, 2))
        problem.x.data -= problem.gradient(problem.x, problem.shards.sample(0, 8))
        return problem.export(), torch.tensor([problem.measure().loss, problem.smoothness])

    return [facts(td.Network("ring", NODES, group=group)) for group in (None, "local")]


def test_a_neural_problem_does_not_depend_on_the_placement():
    for spread, alone in on_ranks(ranks_problem):
        assert_close(spread, alone)


def ranks_mismatch():
    net = td.Network("ring")
    with pytest.raises(ValueError) as lengths:
        td.data.NodeLoader(TensorDataset(torch.zeros(20 + net.transport.rank)), net, 2)
    with pytest.raises(ValueError) as modules:
        td.Replicas(nn.Linear(2, 2, bias=net.transport.rank == 1), net)
    return str(lengths.value), str(modules.value)


def test_different_datasets_or_modules_fail_on_every_rank():
    for lengths, modules in on_ranks(ranks_mismatch):
        assert "the dataset's length: rank 0 has 20, rank 1 has 21" in lengths and "bias" in modules


@contextmanager
def common_folder(transport):
    folder = Path(transport.gather_objects(tempfile.mkdtemp() if transport.rank == 0 else None)[0])
    yield folder
    transport.gather_objects(None)
    if transport.rank == 0:
        shutil.rmtree(folder)


def ranks_preparing():
    transport = td.Network("ring").transport

    def prepare(folder):
        folder.mkdir(exist_ok=True)
        if not (folder / "ready").exists():
            time.sleep(0.1)  # time for any other rank to find the file missing too
            with (folder / "ready").open("a") as file:
                file.write(str(transport.rank))
        return (folder / "ready").read_text()

    host = "ab"[transport.rank > 0]
    with common_folder(transport) as folder, mock.patch("socket.gethostname", return_value=host):
        return [open_in_turns(prepare, folder / disk, transport) for disk in (host, "shared")]


def test_one_process_prepares_the_files_of_each_host_and_one_those_of_a_shared_disk():
    assert on_ranks(ranks_preparing) == [["0", "0"], ["1", "0"], ["1", "0"]]


def ranks_resnet():
    transport = td.Network("ring").transport
    with common_folder(transport) as folder:
        if transport.rank == 0:
            write_mnist(folder, train=24, test=7)
        options = ["--data", "MNIST", "--data-root", folder, "--batch-size", 4, "--epochs", 1]
        names = run_recipe("resnet", *options, "--out", folder / "out")
        weight = names["average"].fc.weight.detach()
        return weight, (os.listdir(folder / "out"), curves(folder / "out")) if transport.rank == 0 else None


def test_the_resnet_recipe_under_torchrun():
    (weight, (files, logged)), *others = on_ranks(ranks_resnet)
    assert all(other.equal(weight) for other, _ in others)
    assert "resnet18.pt" in files and len(files) == 2  # one writer of events
    assert logged["rounds"][-1] >= 2 and {"loss", "accuracy", "consensus_error"} <= logged.keys()

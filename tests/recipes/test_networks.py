"""The recipes that train neural networks. tests/nn/test_on_ranks.py runs the ResNet under torchrun."""

import shutil
import sys

import pytest
import torch

from tests.commands import result_of
from tests.recipes.running import curves, run_recipe


def test_64_nodes_learn_from_skewed_data(tmp_path):
    recipe = run_recipe("skewed_simulation", "--epochs", 60, "--out", tmp_path)
    assert recipe["net"].nodes == 64 and recipe["model"].vectorized
    assert curves(tmp_path)["accuracy"][-1] > 0.88


def test_the_gcn_learns_the_generated_graph(tmp_path):
    run_recipe("gcn_cora", "--steps", 60, "--out", tmp_path)
    assert curves(tmp_path)["accuracy"][-1] > 0.8


def test_the_gcn_reads_cora_from_a_folder(tmp_path, real_data, monkeypatch):
    monkeypatch.setattr("torch_geometric.datasets.Planetoid.download", lambda _: pytest.fail("a download"))
    shutil.copytree(real_data / "cora" / "Cora" / "raw", tmp_path / "Cora" / "raw")
    recipe = run_recipe("gcn_cora", "--cora", tmp_path, "--steps", 40, "--out", tmp_path / "out")
    sizes = [part.num_nodes for part in recipe["subgraphs"](recipe["graph"], recipe["net"])]
    assert (len(sizes), sum(sizes)) == (8, 2708)
    assert curves(tmp_path / "out")["accuracy"][-1] > 0.6


def test_the_gcn_names_its_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_geometric", None)
    with pytest.raises(ModuleNotFoundError, match=r"\.\[geometric\]"):
        run_recipe("gcn_cora")


def test_the_resnet_needs_no_download_and_saves_its_average(tmp_path):
    recipe = run_recipe("resnet", "--epochs", 1, "--batch-size", 400, "--out", tmp_path)
    saved = torch.load(tmp_path / "resnet18.pt", weights_only=True)
    torch.testing.assert_close(saved, recipe["model"].state_dict())
    assert curves(tmp_path)["loss"][-1] < 2.3


@pytest.mark.parametrize("model", ["mlp", "cnn"])
def test_the_command_line_trains_a_network_with_no_other_setting(model, tmp_path):
    assert (
        result_of("run", "--model", model, "--nodes", 4, "--steps", 200, "--out", tmp_path)["accuracy"] > 0.9
    )

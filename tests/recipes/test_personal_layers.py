import pytest

from tests.recipes.running import run_recipe


@pytest.mark.parametrize(("method", "best"), [("FedAvg", "head"), ("Gossip", "norm")])
def test_personal_layers_lift_the_mean_and_the_worst_client(method, best, tmp_path):
    results = run_recipe("personal_layers", "--method", method, "--steps", 150, "--out", tmp_path)["results"]
    assert results[best].mean > results["none"].mean + 0.05
    assert results[best].per_node.min() > results["none"].per_node.min() + 0.05

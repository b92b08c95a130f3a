import torch

from tests.recipes.running import curves, run_recipe


def test_it_learns_logs_and_exports(tmp_path):
    model = run_recipe("drop_in", "--epochs", 3, "--out", tmp_path)["model"]
    logged = curves(tmp_path)
    assert logged["accuracy"][-1] > 0.88 and {"loss", "consensus_error", "rounds"} <= logged.keys()
    model.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))

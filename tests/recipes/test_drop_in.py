import torch

from tests.recipes.running import curves, run_recipe


def test_it_learns_logs_and_exports(tmp_path):
    model = run_recipe("drop_in", "--epochs", 3, "--out", tmp_path)["model"]
    logged = curves(tmp_path)
    assert logged["accuracy"][-1] > 0.88 and {"loss", "consensus_error", "rounds"} <= logged.keys()
    model.load_state_dict(torch.load(tmp_path / "model.pt", weights_only=True))


def test_the_recipe_for_slow_links_learns_a_text(tmp_path, capsys):
    (tmp_path / "book.txt").write_text("the quick brown fox jumps over the lazy dog. " * 120)
    run_recipe("slow_link", "--text", tmp_path / "book.txt", "--steps", 50, "--out", tmp_path)
    assert float(capsys.readouterr().out.split()[2].rstrip(",")) < 0.5 and len(curves(tmp_path)["loss"]) == 1
    assert "head.weight" in torch.load(tmp_path / "model.pt", weights_only=True)

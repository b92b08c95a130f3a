from tests.recipes.running import run_recipe
from tests.trust.rigs import repeatable


def test_less_privacy_buys_accuracy(tmp_path):
    with repeatable():
        short = "--steps", 20, "--repeats", 1
        done = run_recipe("private_accuracy", "--epsilons", 0.25, 8, *short, "--out", tmp_path)
    for (strict, low), (loose, high) in done["curves"].values():
        assert 0.24 < strict <= 0.25 and 7.9 < loose <= 8 and low + 0.1 < high > 0.55
    assert (tmp_path / "privacy.png").stat().st_size


def test_the_defences_outlast_what_ruins_a_mean(tmp_path):
    defences = "--defences", "mean", "gossip", "nnm", "clipped-gossip"
    done = run_recipe("lying_nodes", *defences, "--attacks", "ipm", "--rounds", 15, "--out", tmp_path)
    assert done["scores"][:2].max() < 0.2 and done["scores"][2:].min() > 0.45
    assert (tmp_path / "liars.png").stat().st_size

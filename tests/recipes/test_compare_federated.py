from tests.recipes.running import run_recipe


def test_all_four_learn_and_pay_their_own_price(tmp_path):
    curves = run_recipe("compare_federated", "--nodes", 6, "--steps", 100, "--lr", 0.3, "--out", tmp_path)[
        "curves"
    ]
    rounds, sent, accuracy = ({name: curve[-1][i] for name, curve in curves.items()} for i in range(3))
    assert rounds == {"FedAvg": 10, "Scaffold": 10, "Gossip": 10, "Choco": 100}
    assert sent["Scaffold"] == 2 * sent["FedAvg"] == 2 * sent["Gossip"] > 6 * sent["Choco"]
    assert min(accuracy.values()) > 0.6 and (tmp_path / "comparison.png").stat().st_size

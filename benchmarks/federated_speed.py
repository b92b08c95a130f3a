"""FedAvg against Flower's simulator, and with 10,000 clients.

A round has 100 clients, each taking one SGD step on 16 rows with a 64-64-10 MLP, through `Replicas`,
`NodeLoader` and `FedAvg`. Flower's clients return the same model without any work, on one Ray actor a core,
and its first round, which starts the actors, is left out. Flower runs in its own environment with
telemetry off, in a network namespace that has only loopback (this needs `unshare` and `ip`). The large
run samples 100 of 10,000 clients a round, then evaluates the server's model.
"""

import os
import statistics
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import torchdec as td
from benchmarks.common import Figure, last_json, medians, peak_gigabytes, peer_python, report

FLOWER, CLIENTS, ROUNDS = "1.42.0", 100, 20
OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Ray then takes the loopback address without probing a route
}


def flower_round():
    python = peer_python("flower", f"flwr[simulation]=={FLOWER}")
    isolated = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c"]
    isolated += ['ip link set lo up && hostname localhost && exec "$@"', "sh"]
    with tempfile.TemporaryDirectory() as home:
        # Without this file Ray asks cloud metadata services where it runs, even with its statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        environment = {"PATH": os.environ["PATH"], "HOME": home, "RAY_TMPDIR": home, **OFFLINE}
        script = [python, "benchmarks/support/flower_rounds.py", CLIENTS, 6]
        return statistics.median(last_json([*isolated, *script], env=environment, timeout=300)[1:])


class Federation:
    def __init__(self, nodes):
        pixels, digits = map(torch.as_tensor, load_digits(return_X_y=True))
        self.pixels, self.digits, rows = pixels.float() / 16, digits, torch.arange(16 * nodes) % len(digits)
        net = td.Network("server", nodes)
        torch.manual_seed(0)
        self.model = td.Replicas(nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)), net)
        self.loader = td.data.NodeLoader(TensorDataset(self.pixels[rows], digits[rows]), net, batch_size=16)
        local = torch.optim.SGD(self.model.parameters(), lr=0.5)
        self.opt = td.optim.FedAvg(local, net, local_steps=1, clients=CLIENTS)

    def train(self):
        for _ in range(ROUNDS):
            nodes = self.opt.active_nodes if self.opt.net.nodes > CLIENTS else None
            x, y = self.loader.draw(nodes)
            self.opt.zero_grad()
            td.per_node(F.cross_entropy)(self.model(x, nodes=nodes), y).sum().backward()
            self.opt.step()

    def accuracy(self):
        with self.opt.solution():
            return 100 * float((self.model.average()(self.pixels).argmax(1) == self.digits).float().mean())


def main():
    small, large = Federation(CLIENTS), Federation(10_000)
    ours, sampled = (medians(each.train, repeats=9)[0] / ROUNDS for each in (small, large))
    accuracy, memory, theirs = large.accuracy(), peak_gigabytes(), flower_round()
    against = f"{ours * 1e3:.1f} ms against {theirs:.2f} s"
    figures = [
        Figure(
            f"A round of 100 clients, faster than Flower {FLOWER}",
            theirs / ours,
            at_least=100,
            detail=against,
        ),
        Figure("Peak memory of 10,000 clients, 1% a round", memory, "GB", at_most=2),
        Figure(
            "Their round, over a round of 100 clients alone", sampled / ours, detail=f"{sampled * 1e3:.1f} ms"
        ),
        Figure(f"Their training accuracy after {large.opt.steps} rounds", accuracy, "%", at_least=90),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    main()

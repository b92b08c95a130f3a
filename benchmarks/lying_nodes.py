"""Accuracy with 2 liars among 20 nodes.

The setting is that of `recipes/lying_nodes.py`, which also runs the other rules. A 64-32-10 MLP trains for 60
rounds of 5 SGD steps (0.3, batch 16) on 1,400 digits. These are sorted by label and cut into 40 pieces, of
which a random deal gives each node two. Nodes 0 and 3 lie by one of the [attacks](trust.md#attacks). The
graph is `exponential`, on which a node has 8 neighbours.

A result is the honest nodes' accuracy on the other 397 digits, for the recipe's deal, as a mean of three
runs. It depends much on which digits the liars and their neighbours hold, and that deal is an easy one. So
the details give one run each on five further deals.
"""

import statistics

from benchmarks.common import Figure, report
from recipes.lying_nodes import accuracy

MARGIN = 2  # points from the accuracies of separate implementations, which follow
DEFENDED = {
    "nnm": {"none": 94.2, "flip": 94.9, "alie": 94.9, "ipm": 91.4, "nan": 94.9},
    "clipped-gossip": {"none": 91.7, "flip": 76.9, "alie": 88.5, "ipm": 70.6, "nan": 89.4, "dissensus": 83.3},
}
# Under attack, a plain mean ends near chance (10) or anywhere, by the seed: there is no accuracy to match.
UNDEFENDED = {"mean": {"none": 95.5, "alie": None, "ipm": 10.0}, "gossip": {"none": 93.3, "ipm": 20.4}}
NAMES = {
    "mean": "Server, plain mean",
    "nnm": "Server, `tolerate=2`",
    "gossip": "Graph, plain",
    "clipped-gossip": "Graph, `tolerate=2`",
}


def figure(defence, attack, reference):
    score = statistics.mean(100 * accuracy(defence, attack, seed=seed) for seed in range(3))
    others = [100 * accuracy(defence, attack, seed=deal, deal=deal) for deal in range(1, 6)]
    falls = attack != "none" and defence in UNDEFENDED  # there the attack must be strong enough
    return Figure(
        f"{NAMES[defence]}, {'no attack' if attack == 'none' else f'`{attack}`'}",
        score,
        "%",
        **{"at_most": reference and reference + MARGIN} if falls else {"at_least": reference - MARGIN},
        detail=f"other deals: {statistics.mean(others):.1f}%, from {min(others):.0f} to {max(others):.0f}",
    )


if __name__ == "__main__":
    references = DEFENDED | UNDEFENDED
    report(__file__, [figure(name, *case) for name in NAMES for case in references[name].items()])

"""Accuracy with 2 liars among 20 nodes.

The setting of `recipes/lying_nodes.py`: a 64-32-10 MLP on 1,400 digits, of which each node holds two
label-sorted pieces; 60 rounds of 5 SGD steps (0.3, batch 16); nodes 0 and 3 lie. The graph is `exponential`,
of degree 8. A figure is the honest nodes' held-out accuracy, as a mean of seeds 0 to 2, which also deal the
pieces. The targets lie 2 points from a separate implementation's results, on other draws of the pieces. The
recipe runs the other rules.
"""

import statistics

from benchmarks.common import Figure, report
from recipes.lying_nodes import accuracy

REFERENCE = {
    "nnm": {"none": 94.2, "flip": 94.9, "alie": 94.9, "ipm": 91.4, "nan": 94.9},
    "mean": {"none": 95.5, "alie": 76.2, "ipm": 5.5},
    "clipped-gossip": {"none": 91.7, "flip": 90.2, "alie": 88.5, "ipm": 70.6, "nan": 89.4, "dissensus": 83.3},
    "gossip": {"none": 93.3, "ipm": 20.4},
}
NAMES = {
    "nnm": "Server, `tolerate=2`",
    "mean": "Server, plain mean",
    "clipped-gossip": "Graph, `tolerate=2`",
    "gossip": "Graph, plain",
}


def figure(defence, attack):
    scores, reference = (
        [100 * accuracy(defence, attack, seed=seed) for seed in range(3)],
        REFERENCE[defence][attack],
    )
    falls = attack != "none" and defence in ("mean", "gossip")  # there the attack must be strong enough
    return Figure(
        f"{NAMES[defence]}, {'no attack' if attack == 'none' else f'`{attack}`'}",
        statistics.mean(scores),
        "%",
        **{"at_most": reference + 2} if falls else {"at_least": reference - 2},
        detail=", ".join(f"{score:.1f}" for score in scores),
    )


if __name__ == "__main__":
    report(
        __file__, [figure(defence, attack) for defence, attacks in REFERENCE.items() for attack in attacks]
    )

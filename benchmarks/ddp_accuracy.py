"""Gossip's accuracy against DistributedDataParallel on MNIST

MNIST's 10,000 test images are split at random into 8,000 for training and 2,000 held out. An MLP 784-128-10
takes 400 steps of SGD with momentum and a cosine schedule on 4 gloo ranks, with batches of 32 on each. Every
variant gets the same start and batches. Gossip runs on the one-peer exponential graph, and its averaged model
is scored. Accuracies are means over 3 seeds.
"""

from statistics import mean

from benchmarks.common import Figure, report
from benchmarks.ddp_speed import LABELS
from benchmarks.support.ranks import launch


def main():
    scores = {variant: mean(runs) for variant, runs in launch("benchmarks.support.ddp_mnist").items()}
    ddp, figures = scores.pop("ddp"), []
    for variant, score in scores.items():
        what, detail = f"{LABELS[variant]}: accuracy below DDP's", f"{score:.2f}% against {ddp:.2f}%"
        figures.append(Figure(what, round(ddp - score, 2), "points", at_most=1, detail=detail))
    report(__file__, figures)


if __name__ == "__main__":
    main()

"""python recipes/no_gradient.py --out runs/no_gradient

Train a classifier on its error rate itself. That loss is a step function, so autograd has nothing to offer.
Two-point estimates see the rate averaged over a ball, which is smooth, and feed Adam on a ring of nodes.
The radius is large on purpose: a perturbation has to flip some predictions. It runs under torchrun unchanged.
"""

import argparse
import json
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import torchdec as td


def error_rate(scores, labels):
    return (scores.argmax(-1) != labels).float().mean(-1)


def train(dataset, net, args):
    torch.manual_seed(0)
    model = td.Replicas(torch.nn.Linear(64, 10), net)
    loader = td.data.NodeLoader(dataset, net, batch_size=64)
    opt = td.optim.Gossip(torch.optim.Adam(model.parameters(), lr=args.lr), net)
    estimator = td.oracles.TwoPoint(model.parameters(), net, radius=args.radius, directions=args.directions)
    for _ in range(args.epochs):
        for pixels, labels in loader:  # drawn outside the closure, so that all values share the batch
            estimator.backward(lambda x=pixels, y=labels: error_rate(model(x), y))
            opt.step()
    with opt.solution():
        return model.average(), estimator.function_values


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nodes", type=int, default=16)
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--lr", type=float, default=0.1)
    parser.add_argument("--radius", type=float, default=5.0)
    parser.add_argument("--directions", type=int, default=4)
    parser.add_argument("--out", type=Path, default="runs/no_gradient")
    args = parser.parse_args()

    pixels, labels = load_digits(return_X_y=True)
    parts = train_test_split((pixels / 16).astype("float32"), labels, test_size=0.2, random_state=0)
    pixels, test_pixels, labels, test_labels = map(torch.from_numpy, parts)
    net = td.Network("ring", args.nodes)
    model, values = train(torch.utils.data.TensorDataset(pixels, labels), net, args)
    if net.transport.rank > 0:
        return
    accuracy = 1 - float(error_rate(model(test_pixels), test_labels))
    print(f"test accuracy {accuracy:.1%}, after {net.rounds:,} rounds and {values:,} loss values per node")
    args.out.mkdir(parents=True, exist_ok=True)
    torch.save(model.state_dict(), args.out / "model.pt")
    result = {"test_accuracy": accuracy, "rounds": net.rounds, "function_values": values}
    (args.out / "result.json").write_text(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()

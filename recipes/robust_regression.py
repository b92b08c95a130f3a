"""python recipes/robust_regression.py --out runs/robust

Distributionally robust regression: fit the worst `--share` of the rows rather than their mean. An adversary
gives each row a weight between 0 and 1/share, at the price of a threshold t:

    min over (x, t), max over the weights, of   t + mean of weight · (loss(x) - t)

The nodes agree on x and t. A node's weights are local variables, which never leave it. One of the ten nodes
follows another law than the rest, and least squares neglects it. It runs under torchrun unchanged.
"""

import argparse
import json
from pathlib import Path

import torch

import torchdec as td

NODES, ROWS, FEATURES = 10, 40, 5


def generate():
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(NODES, ROWS, FEATURES, generator=generator, dtype=torch.float64)
    laws = torch.ones(NODES, FEATURES, 1, dtype=torch.float64)
    laws[-1, 0] = -1
    noise = 0.2 * torch.randn(NODES, ROWS, generator=generator, dtype=torch.float64)
    return features, (features @ laws)[..., 0] + noise


def row_losses(features, targets, x):
    return ((features @ x[..., None])[..., 0] - targets).square() / 2


def train(features, targets, net, share, steps):
    x, threshold, weights = (
        net.replicate(start.double()) for start in (torch.zeros(FEATURES), torch.zeros(1), torch.ones(ROWS))
    )
    adversary = {"params": [weights], "maximize": True, "local": True, "prox": td.prox.Box(0, 1 / share)}
    # A weight's gradient is only 1/ROWS of a loss, so the adversary takes longer steps.
    groups = [{"params": [x, threshold]}, {**adversary, "lr": 0.25 * ROWS}]
    opt = td.optim.MirrorProx(groups, net, lr=0.1 * share)
    for _ in range(steps):
        opt.zero_grad()
        excess = row_losses(features, targets, x) - threshold
        (threshold + weights * excess).mean(1).sum().backward()
        opt.step()
    with opt.solution():
        return net.average(x)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--share", type=float, default=0.1, help="of the rows that count")
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--out", type=Path, default="runs/robust")
    args = parser.parse_args()
    if not 1 / (NODES * ROWS) <= args.share <= 1:
        parser.error(f"--share must lie between {1 / (NODES * ROWS)} and 1")

    net, (features, targets) = td.Network("ring", NODES), generate()
    here = list(net.local_nodes)
    robust = train(features[here], targets[here], net, args.share, args.steps)
    if net.transport.rank > 0:
        return
    plain = torch.linalg.lstsq(features.flatten(0, 1), targets.flatten()).solution
    scores = {}
    for name, x in (("least squares", plain), ("robust", robust)):
        losses = row_losses(features, targets, x).flatten()
        worst = losses.topk(round(args.share * len(losses))).values.mean()
        scores[name] = {"mean": float(losses.mean()), "worst": float(worst), "x": x.tolist()}
        print(f"{name:>13}: mean loss {losses.mean():.4f}, on the worst {args.share:.0%} of rows {worst:.4f}")
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "result.json").write_text(json.dumps(scores, indent=2))


if __name__ == "__main__":
    main()

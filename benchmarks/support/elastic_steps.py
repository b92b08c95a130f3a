"""One rank's side of benchmarks/elastic_speed.py. Only the steps that it takes count, not those it skips."""

import argparse
import json
import time

import torch

import torchdec as td
from benchmarks.support.ddp_steps import perceptron, sgd

WARM_UP = 5


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--runs", type=int, required=True)
    args = parser.parse_args()
    net, (model, x, y) = td.Network("one-peer-exponential", elastic=True), perceptron()
    opt, marks = td.optim.Gossip(sgd(model.parameters()), net), []
    for _ in opt.until(2 * (WARM_UP + args.steps * args.runs)):
        marks.append((time.perf_counter(), net.rounds))
        opt.zero_grad()
        torch.nn.functional.cross_entropy(model(x), y).backward()
        opt.step()
    runs = torch.tensor(marks, dtype=torch.float64)[WARM_UP :: args.steps][: args.runs + 1].diff(dim=0)
    seconds, swaps = net.gather(runs[None] / args.steps).unbind(2)
    if net.transport.rank == 0:
        print(json.dumps({"seconds": seconds.amax(0).median().item(), "swaps": swaps.mean().item()}))


if __name__ == "__main__":
    main()

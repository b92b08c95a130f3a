"""torchrun --nproc-per-node 4 -m torchdec.keep recipes/elastic.py --out runs/elastic

Two minutes of training on scikit-learn's digits, which goes on whatever you do to its processes. Each rank's
process number is printed as it starts. In a second terminal, try

    tensorboard --logdir runs/elastic
    kill -9 PROCESS                          # it is started again, and takes a neighbour's weights
    kill -STOP PROCESS; sleep 10; kill -CONT PROCESS

and watch the curves `alive`, `loss` and `consensus_error`. Kill all four at once, or press Ctrl-C and run the
command again, and the job resumes from its newest save. For a new job, choose another --out.
"""

import argparse
import time
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--steps", type=int, default=2400)
parser.add_argument("--pause", type=float, default=0.05, help="seconds in each step, to leave time to watch")
parser.add_argument("--out", type=Path, default="runs/elastic")
args = parser.parse_args()

net = td.Network("ring", elastic=True, timeout=3)
model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
opt = td.optim.Gossip(torch.optim.AdamW(model.parameters(), lr=0.003), net)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.steps)
checkpoint, parts = args.out / "checkpoint", {"model": model, "optimizer": opt, "schedule": schedule}
if checkpoint.exists():  # it counts only if no rank is training
    td.load(checkpoint, net, **parts)

pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
rank, saved = net.transport.rank, opt.steps
shard = torch.arange(rank, 1500, net.nodes)


def accuracy(scored):
    return (scored(images[1500:]).argmax(1) == labels[1500:]).float().mean().item()


with td.Monitor(args.out, net) as monitor:
    for step in opt.until(args.steps, schedule):
        # Drawn from rank and step, so that a restarted rank does not repeat its first batches.
        generator = torch.Generator().manual_seed(step * net.nodes + rank)
        rows = shard[torch.randint(len(shard), (32,), generator=generator)]
        opt.zero_grad()
        loss = nn.functional.cross_entropy(model(images[rows]), labels[rows])
        loss.backward()
        opt.step()
        monitor.log(step, loss=loss, accuracy=accuracy(model))
        if step >= saved + 100:  # a rank may skip any one step
            td.save(checkpoint, net, **parts)
            saved = step
        time.sleep(args.pause)

final = net.averaged(model)
if rank == net.alive[0]:
    print(f"test accuracy {accuracy(final):.1%}, of the mean of ranks {net.alive}")
    torch.save(final.state_dict(), args.out / "model.pt")

"""torchrun --nproc-per-node 4 recipes/drop_in.py --out runs/drop_in

A plain training script on scikit-learn's digits. The two marked lines make it decentralized, where it would
otherwise start a process group and wrap the model in DistributedDataParallel. It runs without torchrun too.
"""

import argparse
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=20)
parser.add_argument("--out", type=Path, default="runs/drop_in")
args = parser.parse_args()

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(64, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Linear(128, 10))
optimizer = torch.optim.AdamW(model.parameters(), lr=0.01)
net = td.Network("one-peer-exponential")  # the first new line
optimizer = td.optim.Gossip(optimizer, net, overlap=True)  # the second
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs)

pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
train, rank = TensorDataset(images[:1500], labels[:1500]), net.local_nodes[0]
sampler = DistributedSampler(train, net.nodes, rank)
loader = DataLoader(train, batch_size=32, sampler=sampler, drop_last=True)

with td.Monitor(args.out, net) as monitor:
    for epoch in range(1, args.epochs + 1):
        sampler.set_epoch(epoch)
        for x, y in loader:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(x), y)
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
        schedule.step()
        average = net.averaged(model).eval()  # on every rank, since each holds a model of its own
        accuracy = (average(images[1500:]).argmax(1) == labels[1500:]).float().mean().item()
        monitor.log(optimizer.steps, params=model.parameters(), loss=loss, accuracy=accuracy)
if rank == 0:
    print(f"test accuracy {accuracy:.1%} after {net.rounds} rounds")
    torch.save(average.state_dict(), args.out / "model.pt")

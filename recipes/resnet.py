"""torchrun --nproc-per-node 4 recipes/resnet.py --out runs/resnet

A torchvision ResNet-18, one node per process, on GPUs if there are any. The default data is scikit-learn's
digits. --data MNIST or --data CIFAR10 reads the files in --data-root, and downloads them if they are missing.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, Subset, TensorDataset

import torchdec as td

try:
    from torchvision import models
except ImportError as error:
    raise ModuleNotFoundError('this recipe needs an extra: run `pip install ".[vision]"`') from error

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", default="digits")
parser.add_argument("--data-root", default="datasets")
parser.add_argument("--epochs", type=int, default=5)
parser.add_argument("--batch-size", type=int, default=32, help="on each node")
parser.add_argument("--lr", type=float, default=0.01)
parser.add_argument("--out", type=Path, default="runs/resnet")
args = parser.parse_args()

net = td.Network("one-peer-exponential")  # under torchrun, this also selects the process's GPU
node, device = net.local_nodes[0], "cuda" if torch.cuda.is_available() else "cpu"

if args.data == "digits":
    pixels, labels = load_digits(return_X_y=True)
    arrays, shape = (pixels[:1500] / 16, labels[:1500], pixels[1500:] / 16, labels[1500:]), (1, 8, 8)
else:
    *arrays, shape = td.data.load_vision(args.data, args.data_root, net.transport)
train, test = (
    TensorDataset(torch.as_tensor(x).float().view(-1, *shape), torch.as_tensor(y))
    for x, y in (arrays[:2], arrays[2:])
)
loader = td.data.NodeLoader(train, net, args.batch_size)
test_share = DataLoader(Subset(test, range(node, len(test), net.nodes)), batch_size=256)

torch.manual_seed(0)
model = models.resnet18(num_classes=int(train.tensors[1].max()) + 1)
model.conv1 = torch.nn.Conv2d(shape[0], 64, 3, padding=1, bias=False)  # the stock one is for large images
model.to(device)
sgd = torch.optim.SGD(model.parameters(), lr=args.lr, momentum=0.9, weight_decay=5e-4)
optimizer = td.optim.Gossip(sgd, net, overlap=True)
schedule = torch.optim.lr_scheduler.OneCycleLR(
    optimizer, args.lr, total_steps=args.epochs * len(loader), cycle_momentum=False
)

with td.Monitor(args.out, net) as monitor:
    for epoch in range(1, args.epochs + 1):
        for x, y in loader:  # the node axis has length 1 here
            optimizer.zero_grad()
            loss = F.cross_entropy(model(x[0].to(device)), y[0].to(device))
            loss.backward()
            optimizer.step()
            schedule.step()
        average = net.averaged(model).eval()  # BatchNorm's statistics are averaged too
        with torch.no_grad():
            hits = sum(int((average(x.to(device)).argmax(1).cpu() == y).sum()) for x, y in test_share)
        accuracy = net.total(torch.tensor([hits])).item() / len(test)
        logged = monitor.log(loader.steps, params=model.parameters(), loss=loss, accuracy=accuracy)
        if node == 0:
            print(f"epoch {epoch}: loss {logged['loss']:.3f}, test accuracy {accuracy:.1%}")
if node == 0:
    torch.save(average.cpu().state_dict(), args.out / "resnet18.pt")

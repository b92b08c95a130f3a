"""python recipes/barycenter_agreement.py --out runs/agreement

Each node of a ring holds one handwritten three, and talks to its two neighbours only. Open
`tensorboard --logdir runs/agreement` and drag the slider of the image "nodes" to watch their pictures
agree. It also runs under `torchrun --nproc-per-node 2`.
"""

import argparse

import torch
from sklearn.datasets import load_digits

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nodes", type=int, default=12)
parser.add_argument("--graph", default="ring")
parser.add_argument("--out", default="runs/agreement")
args = parser.parse_args()

net = td.Network(args.graph, args.nodes)
digits = load_digits()
threes = torch.from_numpy(digits.images[digits.target == 3])
if net.nodes > len(threes):
    parser.error(f"there are {len(threes)} threes, one for each node: lower --nodes")
own = threes[torch.linspace(0, len(threes) - 1, net.nodes).long()][net.local_nodes]

with td.Monitor(args.out, net) as monitor:

    def show(rounds, error, estimates):
        pictures = net.gather(estimates)
        strip = torch.cat(list(pictures / pictures.amax((1, 2), keepdim=True)), 1)
        monitor.image(rounds, "nodes", strip.repeat_interleave(8, 0).repeat_interleave(8, 1))
        monitor.log(rounds, disagreement=error)

    result = td.barycenter(own, td.ot.Grid((8, 8)), 0.01, network=net, tol=1e-3, callback=show)

if 0 in net.local_nodes:
    print(f"after {result.rounds} rounds, neighbours' pictures differ by {result.error:.1e} at most")

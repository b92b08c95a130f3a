"""python recipes/learn_barycentric_weights.py --out runs/weights

Mixes a disc, a cross and a frame with hidden weights, and finds those weights again by gradient descent
through the barycenter layer. The loss, the weights and the picture go to TensorBoard.
"""

import argparse

import torch

import torchdec as td

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=32, help="pixels along a side")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--out", default="runs/weights")
args = parser.parse_args()

axis = torch.linspace(-1, 1, args.size, dtype=torch.float64).abs()
y, x = torch.meshgrid(axis, axis, indexing="ij")
far, near = torch.maximum(x, y), torch.minimum(x, y)
shapes = torch.stack([x.hypot(y) < 0.45, (near < 0.15) & (far < 0.9), (far > 0.65) & (far < 0.9)]).double()

layer = td.nn.WassersteinBarycenter(td.ot.Grid((args.size, args.size)), reg=3e-3)
hidden = torch.tensor([0.1, 0.6, 0.3], dtype=torch.float64)
target = layer(shapes, hidden)

logits = torch.zeros(3, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([logits], lr=0.1, betas=(0.7, 0.99))
with td.Monitor(args.out, td.Network("complete", 1, group="local")) as monitor:
    for step in range(args.steps):
        optimizer.zero_grad()
        weights = logits.softmax(0)
        picture = layer(shapes, weights)
        loss = (picture - target).square().sum() / target.square().sum()
        loss.backward()
        optimizer.step()
        monitor.log(
            step, loss=loss.item(), **dict(zip(("disc", "cross", "frame"), weights.tolist(), strict=True))
        )
        monitor.image(
            step, "barycenter, target", (torch.cat([picture, target], 1) / target.max()).clamp(max=1)
        )

learned = logits.detach().softmax(0)
for name, values in (("hidden ", hidden), ("learned", learned)):
    print(name, *(f"{value:.3f}" for value in values))

"""The cost of a two-point estimate

One estimate for 100 simulated nodes, each with a 64-64-10 MLP and a batch of 256, against one forward pass
with its loss and without autograd. Two of those passes are the estimate's floor; the rest is drawing the
directions, and moving and restoring the parameters. Activations are the tensors that autograd is handed.
"""

import torch
import torch.nn.functional as F

import torchdec as td
from benchmarks.common import Figure, medians, report

NODES, BATCH = 100, 256


def stored_megabytes(function):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: sizes.append(tensor.nbytes), lambda _: None):
        function()
    return sum(sizes) / 1e6


def main():
    torch.manual_seed(0)
    net = td.Network("ring", NODES)
    model = td.Replicas(
        torch.nn.Sequential(torch.nn.Linear(64, 64), torch.nn.ReLU(), torch.nn.Linear(64, 10)), net
    )
    inputs, labels = torch.randn(NODES, BATCH, 64), torch.randint(10, (NODES, BATCH))
    estimator, loss = td.oracles.TwoPoint(model.parameters(), net), td.per_node(F.cross_entropy)

    def losses():
        return loss(model(inputs), labels)

    def estimate():
        estimator.backward(losses)

    forward, both = medians(torch.no_grad()(losses), estimate, repeats=100)
    times = f"{both * 1e3:.1f} ms against {forward * 1e3:.1f} ms"
    recorded = f"a pass for backpropagation stores {stored_megabytes(losses):.0f} MB"
    figures = [
        Figure("A two-point estimate over a forward pass", both / forward, at_most=3, detail=times),
        Figure("Activations stored", stored_megabytes(estimate), "MB", at_most=0, detail=recorded),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    main()

"""Simulating many nodes in one process

One forward and backward pass with cross-entropy for all nodes, by `Replicas` and `per_node` with their
defaults, against a Python loop over separate copies of the module. The CNN is that of `--model cnn`.
Each figure is the loop's median time over ours, taken in turns. The MLP's figure is the least steady: our
pass can take twice as long in a run with many page faults.
"""

import copy

import torch
import torch.nn.functional as F

import torchdec as td
from benchmarks.common import Figure, medians, report
from torchdec.problems.neural import build_module


def compare(what, module, nodes, batch_size, features, *, at_least, passes):
    x, y = torch.randn(nodes, batch_size, features), torch.randint(10, (nodes, batch_size))
    replicas = td.Replicas(module, td.Network("ring", nodes))
    copies = [copy.deepcopy(module) for _ in range(nodes)]
    stacked, plain = list(replicas.parameters()), [p for own in copies for p in own.parameters()]

    def ours():
        for _ in range(passes):
            forget(stacked)
            td.per_node(F.cross_entropy)(replicas(x), y).sum().backward()

    def loop():
        for _ in range(passes):
            forget(plain)
            for own, rows, labels in zip(copies, x, y, strict=True):
                F.cross_entropy(own(rows), labels).backward()

    fast, slow = (1000 * seconds / passes for seconds in medians(ours, loop, repeats=9))
    torch.testing.assert_close(stacked[-1].grad[-1], plain[-1].grad)
    detail = f"{fast:.1f} ms {'at once' if replicas.vectorized else 'in a loop'}, against {slow:.1f} ms"
    return Figure(what, slow / fast, at_least=at_least, detail=detail)


def forget(parameters):
    for parameter in parameters:
        parameter.grad = None


def main():
    torch.manual_seed(0)
    mlp = build_module("mlp", 64, 10)
    figures = [compare("64-64-10 MLP, 100 nodes, batches of 16", mlp, 100, 16, 64, at_least=5, passes=5)]
    for shape, nodes in (((1, 8, 8), 100), ((1, 28, 28), 16), ((1, 28, 28), 100), ((3, 32, 32), 16)):
        features = torch.Size(shape).numel()
        what = f"CNN on {' × '.join(map(str, shape))} images, {nodes} nodes, batches of 16"
        cnn = build_module("cnn", features, 10, shape)
        figures.append(compare(what, cnn, nodes, 16, features, at_least=1 / 1.1, passes=1))
    report(__file__, figures)


if __name__ == "__main__":
    main()

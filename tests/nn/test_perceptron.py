import pytest
import torch
from torch import nn

import torchdec as td
from torchdec.nn import perceptron


def layers():
    torch.manual_seed(0)
    tied = nn.Linear(8, 8, bias=False)
    return nn.Sequential(nn.Linear(16, 8), nn.ReLU(inplace=True), tied, nn.Tanh(), tied, nn.Linear(8, 3))


@pytest.mark.parametrize("nodes", [None, [0, 2, 3]])
@pytest.mark.parametrize("autocast", [False, True])
def test_outputs_and_gradients_are_the_loops(nodes, autocast):
    results = []
    for vectorize in (None, False):
        model = td.Replicas(layers(), td.Network("ring", 4), vectorize=vectorize)
        for p in model.parameters():
            p.data += 0.1 * torch.randn_like(p)
        x = torch.randn(len(nodes or range(4)), 2, 16)
        assert perceptron.applies(model.module, (x,))
        with torch.autocast("cpu", enabled=autocast):
            y = model(x, nodes=nodes)
        y.view(len(x), -1).square().sum().backward()
        results.append([y, *(p.grad.to_dense() for p in model.parameters())])
    torch.testing.assert_close(*results, **({"rtol": 0.03, "atol": 0.03} if autocast else {}))


def test_a_hook_still_runs_and_sees_one_nodes_shapes():
    model, shapes = td.Replicas(layers(), td.Network("ring", 4)), []
    model.module[0].register_forward_hook(lambda layer, inputs, output: shapes.append(output.shape))
    model(torch.randn(4, 2, 16))
    assert shapes == [(2, 8)]

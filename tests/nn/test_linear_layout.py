import pytest
import torch

import torchdec as td


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("autocast", [False, True])
def test_a_wide_layer_gives_the_loops_outputs_and_gradients(bias, autocast):
    torch.manual_seed(0)
    layer, x, results = torch.nn.Linear(16, 5, bias), torch.randn(3, 2, 16), []
    for vectorize in (True, False):
        model = td.Replicas(layer, td.Network("ring", 3), vectorize=vectorize)
        with torch.autocast("cpu", enabled=autocast):
            y = model(x)
        y.view(3, -1).square().sum().backward()
        results.append([y, *(p.grad for p in model.parameters())])
    torch.testing.assert_close(*results, **({"rtol": 0.03, "atol": 0.03} if autocast else {}))

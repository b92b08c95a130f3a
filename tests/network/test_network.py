import copy

import pytest
import torch

import torchdec as td
from torchdec.network.consensus import chebyshev_residual, chebyshev_rounds
from torchdec.network.draws import Draws


def gaussian(nodes=20, dtype=torch.float64):
    return torch.randn(nodes, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(dtype)


@pytest.mark.parametrize(
    ("graph", "reference"),
    [("ring", (512, 91, 46)), ("grid", (220, 57, 30)), ("path", (1993, 185, 91)), ("complete", (1, 1, 1))],
)
def test_consensus_needs_the_reference_rounds(graph, reference):
    x, net = gaussian(), td.Network(graph, 20)
    for method, rounds in zip(("plain", "nesterov", "chebyshev"), reference, strict=True):

        def left(rounds, method=method):
            return (net.consensus(x, rounds, method) - x.mean(0)).norm() / (x - x.mean(0)).norm()

        assert left(round(1.03 * rounds)) <= 1e-6 < left(int(0.95 * rounds))


@pytest.mark.parametrize("method", ["plain", "nesterov", "chebyshev"])
def test_fused_rounds_equal_single_ones_and_count_alike(method, monkeypatch):
    fused, single = td.Network("ring", 20), td.Network("ring", 20)
    expected = fused.consensus(gaussian(), 7, method)
    monkeypatch.setattr("torchdec.network.network.FUSED_NODES", 0)
    torch.testing.assert_close(single.consensus(gaussian(), 7, method), expected, rtol=0, atol=1e-13)
    assert fused.state_dict() == single.state_dict()
    assert (fused.rounds, fused.bytes_sent) == (7, 7 * 40 * 64 * 8)


@pytest.mark.parametrize("chi", [1, 1.5, 40.86, 1e6])
@pytest.mark.parametrize("residual", [0.55, 1e-3, 1e-16])
def test_chebyshev_rounds_are_the_fewest(chi, residual):
    rounds = chebyshev_rounds(chi, residual)
    assert chebyshev_residual(chi, rounds) <= residual < chebyshev_residual(chi, rounds - 1)


def test_a_list_is_one_round_and_keeps_shapes_and_dtypes():
    net = td.Network("ring", 5)
    tensors = [torch.rand(5), torch.rand(5, 2, 3).double().mT, torch.rand(5, 3).bfloat16()]
    mixed = net.mix(tensors)
    assert (net.rounds, net.bytes_sent) == (1, 10 * (4 + 48 + 6))
    for result, tensor in zip(mixed, tensors, strict=True):
        expected = sum(tensor.double().roll(shift, 0) for shift in (-1, 0, 1)) / 3
        torch.testing.assert_close(result, expected.to(tensor.dtype))
    assert [t.shape for t in net.consensus(tensors, 2)] == [t.shape for t in tensors]
    assert net.rounds == 3


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("graph", ["ring", "star", "one-peer-exponential"])
def test_a_consensus_stays_exactly_in_low_precision(graph, dtype):
    net, x = td.Network(graph, 7), gaussian(1, dtype).repeat(7, 1)
    assert torch.equal(net.mix(x), x)


def test_float32_products_do_not_carry_the_rounding_of_large_values():
    x = 1000 + 1e-2 * gaussian(dtype=torch.float32)
    net = td.Network("grid", 20)
    assert net.laplacian(x).sum(0).abs().max() < 1e-6
    assert net.disagreement(x, 5).sum(0).abs().max() < 1e-6


def test_a_large_graph_is_mixed_sparsely():
    net, x = td.Network("ring", 3000), gaussian(3000)
    torch.testing.assert_close(net.mix(x), (x + x.roll(1, 0) + x.roll(-1, 0)) / 3)
    torch.testing.assert_close(copy.deepcopy(net).laplacian(x), 2 * x - x.roll(1, 0) - x.roll(-1, 0))


def test_the_server_averages_in_one_round_and_collectives_add_none():
    net, x = td.Network("server", 100_000), torch.arange(100_000.0, dtype=torch.float64)
    assert torch.equal(net.mix(x), net.average(x).expand(100_000))
    assert torch.equal(net.gather(x), x)
    assert (net.rounds, net.bytes_sent, net.collectives) == (1, 2 * 100_000 * 8, 2)


def test_draws_are_uniform_and_normal_and_leave_the_global_generator_alone():
    before, draws = torch.get_rng_state(), Draws(td.Network("ring", 4), "test")
    uniform, normal = draws.uniform(0, 20_000), draws.normal(1, 20_000)
    assert (float(uniform.mean()), float(uniform.var())) == pytest.approx((1 / 2, 1 / 12), abs=0.005)
    assert (float(normal.mean()), float(normal.var())) == pytest.approx((0, 1), abs=0.02)
    assert (normal.corrcoef() - torch.eye(4)).abs().max() < 0.03
    assert torch.equal(uniform, draws.uniform(0, 20_000))
    assert torch.equal(before, torch.get_rng_state())


def test_misuse_is_refused_with_the_remedy():
    ring = td.Network("ring", 4)
    with pytest.raises(ValueError, match=r"4 local nodes, got shape \(3, 2\)"):
        ring.mix(torch.zeros(3, 2))
    with pytest.raises(TypeError, match="floating-point"):
        ring.mix(torch.zeros(4, dtype=torch.int64))
    with pytest.raises(ValueError, match="method='plain'"):
        td.Network("one-peer-ring", 4).consensus(torch.zeros(4), 3)
    with pytest.raises(ValueError, match="undirected"):
        td.Network("directed-ring", 4).laplacian(torch.zeros(4))
    with pytest.raises(ValueError, match="Replicas"):
        ring.averaged(torch.nn.Linear(4, 4))
    assert ring.rounds == 0

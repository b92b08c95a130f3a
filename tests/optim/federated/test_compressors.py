import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from torchdec.network.draws import Draws
from torchdec.optim.federated.compressors import build_compressor, pack_bits, unpack_bits


def compressor(name, width=64, nodes=200):
    return build_compressor(name, width, Draws(td.Network("server", nodes), "test"))


def round_trip(c, x, step=0):
    return c.decode(c.encode(x, step), step, x.dtype)


def gaussian(rows=200, width=64):
    return torch.randn(rows, width, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@given(st.integers(1, 8), st.integers(1, 40))
def test_bits_are_packed_as_numpy_packs_them(bits, width):
    codes = np.random.default_rng(width).integers(2**bits, size=(3, width), dtype=np.uint8)
    single = np.unpackbits(codes[..., None], axis=2, count=bits, bitorder="little").reshape(3, -1)
    packed = pack_bits(torch.tensor(codes), bits)
    assert np.array_equal(packed, np.packbits(single, axis=1, bitorder="little"))
    assert np.array_equal(unpack_bits(packed, bits, width), codes)


@pytest.mark.parametrize(
    ("name", "size"),
    [("none", 256), ("top-k:8", 64), ("Top-K:10%", 56), ("random-k:8", 32), ("sign", 12), ("quantize:7", 36)],
)
def test_messages_have_the_stated_size_and_keep_their_share(name, size):
    c, x = compressor(name), gaussian()
    assert c.encode(x, 0).shape == (200, size) and c.encode(x, 0).dtype == torch.uint8
    lost = sum((round_trip(c, x, step) - x).square().sum() for step in range(20)) / 20
    assert lost <= (1 - c.omega + 0.01) * x.square().sum()
    assert not round_trip(c, torch.zeros_like(x)).any()
    assert c.decode(c.encode(x[:0], 0, torch.arange(0)), 0, x.dtype).shape == (0, 64)


def test_top_k_and_sign_by_hand():
    x = torch.tensor([[1.0, -4.0, 0.5, 2.5]])
    assert round_trip(compressor("top-k:2", 4, 1), x).tolist() == [[0, -4, 0, 2.5]]
    assert round_trip(compressor("sign", 4, 1), x).tolist() == [[2, -2, 2, 2]]


@pytest.mark.parametrize("levels", [1, 7, 127])
def test_quantizing_is_unbiased_before_it_shrinks(levels):
    c, x = compressor(f"quantize:{levels}", 5, 4000), gaussian(1, 5)
    assert c.encode(x.repeat(4000, 1), 0).shape[1] == 4 + math.ceil(
        5 * math.ceil(math.log2(2 * levels + 1)) / 8
    )
    mean = round_trip(c, x.repeat(4000, 1)).mean(0) / c.omega
    assert (mean - x).abs().max() < 0.03 * x.norm() / levels


@pytest.mark.parametrize(
    "name", ["top-k", "top-k:0", "top-k:65", "random-k:nan%", "quantize:128", "sign:2", "zip"]
)
def test_bad_names_are_refused(name):
    with pytest.raises(ValueError, match=name.partition(":")[0]):
        compressor(name)

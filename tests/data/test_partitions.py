import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from torchdec.data.partitions import SCHEMES

LABELS = np.arange(3000) % 10


@pytest.mark.parametrize("scheme", SCHEMES)
@given(
    st.integers(1, 30),
    st.integers(0, 60),
    st.sampled_from([1e-3, 0.5, 100]),
    st.booleans(),
    st.integers(0, 99),
)
def test_each_row_goes_to_one_node_and_each_node_gets_a_row(scheme, nodes, spare, alpha, numeric, seed):
    targets = np.random.default_rng(seed).random(nodes + spare)
    targets = targets if numeric else (4 * targets).astype(int)
    shards = td.data.partition(targets, nodes, scheme, alpha=alpha, seed=seed)
    assert len(shards) == nodes and min(map(len, shards)) >= 1
    assert sorted(np.concatenate(shards)) == list(range(len(targets)))


def test_the_schemes_skew_what_they_should():
    def purity_and_spread(scheme, **options):
        shards = td.data.partition(LABELS, 10, scheme, **options)
        purity = sum(np.bincount(LABELS[shard]).max() for shard in shards) / len(LABELS)
        return purity, np.std([len(shard) for shard in shards])

    assert purity_and_spread("label") == (1, 0)
    assert purity_and_spread("iid") == pytest.approx((0.13, 0), abs=0.02)
    assert (
        purity_and_spread("dirichlet", alpha=0.05)[0]
        > 0.45
        > 0.15
        > purity_and_spread("dirichlet", alpha=1e3)[0]
    )
    purity, spread = purity_and_spread("quantity")
    assert purity < 0.15 and spread > 100


@pytest.mark.parametrize(
    ("nodes", "scheme", "message"),
    [
        (5, "iid", r"more nodes \(5\) than rows \(4\)"),
        (2, "dirichlit", "did you mean 'dirichlet'"),
        (2, [[0, 1, 2, 3]], "1 shards for 2 nodes"),
        (2, [[0, 1], []], "non-empty"),
        (2, [[0, 1], [4]], "outside 0 to 3"),
    ],
)
def test_bad_partitions_are_refused(nodes, scheme, message):
    with pytest.raises(ValueError, match=message):
        td.data.partition([0, 1, 0, 1], nodes, scheme)

"""Every method whose row allows a changing graph, on links that drop and nodes that sit out."""

import pytest
import torch

import torchdec as td
from tests.optim.cases import case_of
from tests.optim.harness import solve
from tests.standard import digits
from torchdec.optim.table import METHODS

FAULTS = {"drop": 0.3, "idle": 0.1}
TOLERANT = [row.name for row in METHODS if row.accepts(td.Network("ring", 7, **FAULTS).schedule)]


@pytest.mark.parametrize("name", TOLERANT)
def test_reaches_its_usual_error(name):
    case = case_of(name)
    rig = case.rig(name, td.Network("erdos-renyi", 7, **FAULTS), **case.options)
    for _ in range(60):
        if rig.run(case.steps // 20).error() <= case.error:
            break
    assert rig.error() <= case.error


@pytest.mark.parametrize("name", [row.name for row in METHODS if row.graphs in ("fixed", "directed")])
def test_the_others_refuse(name):
    case = case_of(name)
    with pytest.raises(ValueError, match="changing"):
        case.rig(name, td.Network("ring", 7, drop=0.3), **case.options)


def test_gradient_tracking_reaches_the_optimum_with_30_percent_of_links_dropping():
    net = td.Network("ring", 20, drop=0.3)
    assert solve("GradientTracking", digits(kappa=100), net, every=50)[1] <= 1e-6
    assert net.bytes_sent / (net.rounds * 40 * 64 * 8) == pytest.approx(0.7, abs=0.01)


def test_faults_follow_the_seed_and_keep_the_mean():
    x = torch.arange(20.0).double().square()
    first, again, other = (
        td.Network("grid", 20, seed=seed, **FAULTS).consensus(x, 5, "plain") for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert float(first.mean()) == pytest.approx(float(x.mean()), rel=1e-14)

"""What every smooth method must survive with its defaults."""

import networkx as nx
import pytest
import torch

import torchdec as td
from tests.optim.smooth.tools import EXACT, ROWS, Descent
from tests.standard import Stress
from torchdec.optim import table

GRAPHS = {
    "one": ("ring", 1),
    "two": ("path", 2),
    "complete": ("complete", 6),
    "star": ("star", 6),
    "path": ("path", 6),
    "barbell": (nx.barbell_graph(3, 0), 6),
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", EXACT)
def test_defaults_solve_the_stress_quadratic(name, graph):
    topology, nodes = GRAPHS[graph]
    assert Descent(name, Stress(nodes, 10), td.Network(topology, nodes)).reaches(1e-6, 3000)


@pytest.mark.parametrize("name", ["APAPC", "OPAPC", "Mudag", "DAPG", "PenaltySTM", "ConsensusAGD", "OGT"])
@pytest.mark.parametrize("kappa", [1, 10_000])
def test_accelerated_methods_need_about_the_root_of_the_condition_number(name, kappa):
    assert Descent(name, Stress(6, kappa), td.Network("star", 6)).reaches(1e-4, 150 + 25 * kappa**0.5)


@pytest.mark.parametrize("name", EXACT)
def test_float32_neither_drifts_nor_overflows_in_ten_times_the_steps(name):
    descent = Descent(name, Stress(5, 10), td.Network("ring", 5), dtype=torch.float32)
    assert descent.reaches(1e-5, 1000)
    settled = descent.run(2 * descent.opt.steps).error()
    assert descent.run(7 * descent.opt.steps // 3).error() <= max(2 * settled, 2e-6)


@pytest.mark.parametrize("name", ["NIDS", "EXTRA", "APAPC", "Mudag", "CatalystEXTRA", "PenaltySTM", "ADMM"])
def test_multipliers_keep_summing_to_zero_in_float32(name):
    descent = Descent(name, Stress(5, 10), td.Network("ring", 5), dtype=torch.float32)
    settled = descent.run(300).state("D").sum(0)
    torch.testing.assert_close(descent.run(300).state("D").sum(0), settled, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", [row.name for row in ROWS if row.exact and row.convexity != "strong"])
def test_merely_convex_problems_need_no_strong_convexity(name):
    problem = Stress(5, 10)
    problem.H[:, :4] = problem.B[:, :4] = 0  # flat directions, in which the start must stay
    problem.solution[:4] = 0.5
    problem.mu = 0.0
    descent = Descent(name, problem, td.Network("ring", 5), start=0.5)
    assert descent.reaches(1e-3, 1500)


@pytest.mark.parametrize("name", [row.name for row in ROWS if row.convexity == "strong"])
def test_a_missing_strong_convexity_is_refused(name):
    with pytest.raises(ValueError, match=r"strong_convexity above 0.*Regularization"):
        Descent(name, Stress(5, 10), td.Network("ring", 5), strong_convexity=0.0)


@pytest.mark.parametrize("name", [row.name for row in ROWS])
def test_defaults_do_not_depend_on_the_units_of_the_loss(name):
    plain, scaled = Stress(5, 10), Stress(5, 10)
    scaled.H, scaled.B, scaled.L, scaled.mu = (2**20 * v for v in (plain.H, plain.B, plain.L, plain.mu))
    answers = [Descent(name, p, td.Network("ring", 5), start=3.0).run(20).answer() for p in (plain, scaled)]
    torch.testing.assert_close(*answers, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", [row.name for row in ROWS if "lr" in row.keywords()])
def test_a_scheduler_is_obeyed(name):
    descent = Descent(name, Stress(5, 10), td.Network("ring", 5))
    torch.optim.lr_scheduler.LambdaLR(descent.opt, lambda step: 0.0)
    assert not descent.run(3).answer().any()


@pytest.mark.parametrize("topology", ["one-peer-ring", "directed-ring", "one-peer-exponential"])
def test_a_wrong_graph_is_refused_in_favour_of_a_method_that_takes_it(topology):
    net = td.Network(topology, 6)
    refusing = [row.name for row in ROWS if not row.accepts(net.schedule)]
    assert {"APAPC", "AccDNGD", "OGT", "CentralizedSTM", "ADMM"} <= set(refusing)
    for name in refusing:
        with pytest.raises(ValueError, match=f"{name} needs .*: use ") as refusal:
            Descent(name, Stress(6, 10), net)
        assert table.find(str(refusal.value).partition(": use ")[2].partition(",")[0]).accepts(net.schedule)

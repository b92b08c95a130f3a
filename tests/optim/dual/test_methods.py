import math

import pytest
import torch

import torchdec as td
from tests.optim.cases import case_of
from tests.optim.cases.dual import conjugate, solve_noisy, start
from tests.optim.harness import Rig, construct
from tests.standard import digits
from torchdec.optim import dual

NAMES = [row.name for row in dual.ROWS]
CONSTANTS = {"smoothness": 2.0, "strong_convexity": 1.0, "budget": 50}


@pytest.mark.parametrize("name", NAMES)
def test_a_start_that_does_not_sum_to_zero_is_refused(name):
    net = td.Network("ring", 4)
    with pytest.raises(ValueError, match="sum to zero"):
        construct(name, [net.replicate(torch.ones(3))], net, CONSTANTS)
    y = net.replicate(torch.zeros(3))
    opt = construct(name, [y], net, CONSTANTS)
    y.detach()[0] = 1e-9
    with pytest.raises(ValueError, match="sum to zero"):
        opt.step()


@pytest.mark.parametrize("name", NAMES)
def test_a_start_that_sums_to_zero_leads_to_the_solution(name):
    case = case_of(name)
    rig = case.start(name)
    shift = torch.linspace(-0.3, 0.3, 7, dtype=torch.float64)[:, None]
    rig.params[0].detach().add_(shift)
    assert rig.run(case.steps).error() <= case.error


@pytest.mark.parametrize("name", NAMES)
def test_networks_outside_the_theory_are_refused(name):
    for net in (td.Network("ring", 4, drop=0.1), td.Network("directed-ring", 4)):
        with pytest.raises(ValueError, match="fixed undirected graph"):
            construct(name, [net.replicate(torch.zeros(3))], net, CONSTANTS)


@pytest.mark.parametrize(("graph", "nodes"), [("complete", 5), ("ring", 1), ("star", 6), ("server", 4)])
@pytest.mark.parametrize("name", ["MSDA", "SSTMsc", "SSDA"])
def test_other_graphs(name, graph, nodes):
    assert Rig(name, td.Network(graph, nodes)).run(400).error() < 1e-6


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("SPDSTM", {}, "strong_convexity"),
        ("SSDA", {"strong_convexity": 1.0}, "smoothness is missing"),
        ("MSDA", {"strong_convexity": 2.0, "smoothness": 1.0}, "swapped"),
        ("RRMA", {**CONSTANTS, "budget": None}, "budget="),
        ("ACSA2", {**CONSTANTS, "budget": 1}, "at least 2"),
        ("RestartedRRMA", {"strong_convexity": 1.0, "smoothness": 2.0, "paths": 3}, "variance="),
    ],
)
def test_bad_constants(name, options, message):
    net = td.Network("ring", 4)
    with pytest.raises(ValueError, match=message):
        getattr(td.optim, name)([net.replicate(torch.zeros(3))], net, **options)


def test_spdstm_solves_a_non_smooth_problem():
    """f_i = |x - c_i| + x²/2: the mean has its minimum at the kink 0.2."""
    net, centres = td.Network("ring", 5), torch.tensor([-1.0, 0.1, 0.2, 2.0, 3.0]).double()[:, None]
    y = net.replicate(torch.zeros(1).double())
    opt = td.optim.SPDSTM([y], net, strong_convexity=1.0)
    for _ in range(500):
        y.grad = centres + torch.nn.functional.softshrink(y.detach() - centres, 1.0)
        opt.step()
    with opt.solution():
        assert (y - 0.2).abs().max() < 1e-3


def test_sstm_sc_equals_the_papers_growing_sums():
    rig = Rig("SSTMsc", td.Network("ring", 7))
    W, spectrum = rig.net.laplacian(torch.eye(7).double()), rig.net.spectrum
    Lp, mp = spectrum.lambda_max / rig.l2, spectrum.lambda_min / rig.constants["smoothness"]
    y = z = total = torch.zeros(7, 6).double()
    A = 0.0
    for _ in range(40):
        b = 1 + A * mp
        alpha = (b + math.sqrt(b**2 + 4 * Lp * A * b)) / (2 * Lp)
        query = (A * y + alpha * z) / (A + alpha)
        torch.testing.assert_close(rig.point(), query, rtol=0, atol=1e-12)
        total = total + alpha * (mp * query - W @ torch.linalg.solve(rig.H, query + rig.c))
        z = total / (1 + (A + alpha) * mp)
        y, A = (A * y + alpha * z) / (A + alpha), A + alpha
        rig.run(1)


@pytest.mark.parametrize("name", ["ACSA", "ACSA2", "RRMA"])
@pytest.mark.parametrize("budget", [2, 5, 41])
def test_a_budget_is_kept_and_later_steps_average_the_responses(name, budget):
    rig = Rig(name, td.Network("ring", 7), budget=budget)
    while not rig.opt.finished:
        rig.run(1)
    rounds, point, first = rig.net.rounds, rig.point(), rig.answer()
    torch.testing.assert_close(first, torch.linalg.solve(rig.H, point + rig.c))
    rig.params[0].grad = first + 2
    rig.opt.step()
    assert 0 < rig.net.rounds == rounds <= budget
    torch.testing.assert_close((rig.point(), rig.answer()), (point, first + 1))


def test_the_period_of_restarts():
    assert start("RestartedRRMA")[1].restart_every == 3987


def test_growing_batches_reach_the_reference_counts():
    for name, rounds, draws in (("SPDSTM", 3456, 6.0e5), ("SSTMsc", 1965, 3.3e6)):
        opt, error, used = solve_noisy(name, 2 * rounds)
        assert error <= 1e-3 and opt.net.rounds <= 1.1 * rounds and used <= 2 * draws


def test_batches_stop_at_their_cap():
    opt = start("SSTMsc", max_batch=3)[1]
    opt.steps = 10**7
    assert opt.batch_size == 3


class NoisyRig(Rig):
    def closure(self, indices=None):
        super().closure()
        generator = torch.Generator().manual_seed(self.opt.steps)
        noise = torch.randn(self.net.nodes, self.width, generator=generator, dtype=torch.float64)
        self.params[0].grad += noise * 0.1 / math.sqrt(self.opt.batch_size)


@pytest.mark.parametrize("paths", [1, 3])
def test_restarted_rrma_sizes_its_batches_and_resumes(paths):
    options = {"variance": 0.06, "paths": paths, "restart_every": 40, "max_batch": 10**12}
    rig, resumed = (NoisyRig("RestartedRRMA", td.Network("ring", 7), **options) for _ in range(2))
    rig.run(50)
    resumed.opt.load_state_dict(rig.opt.state_dict())
    resumed.params[0].detach().copy_(rig.point())
    assert rig.run(500 * paths).error() < 1e-3
    assert rig.opt.batch_size > 1000 and rig.net.collectives > 10
    assert torch.equal(resumed.run(500 * paths).answer(), rig.answer())


def test_float32_does_not_drift():
    net = td.Network("ring", 20)
    y, problem = net.replicate(torch.zeros(64)), digits("ridge")
    opt = td.optim.MSDA([y], net, smoothness=problem.L, strong_convexity=problem.mu)
    for _ in range(2000):
        y.grad = conjugate(y.double()).float()
        opt.advance()
    with opt.solution():
        assert (y - problem.solution).norm(dim=1).max() < 1e-3 * problem.solution.norm()

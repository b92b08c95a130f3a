import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec as td
from tests.optim.cases import case_of
from tests.optim.cases.finite_sum import alike, work
from torchdec.optim.finite_sum.row_prox import solve_slopes
from torchdec.optim.finite_sum.sampling import RowSampler


def variables(rig):
    return rig.opt.state_dict()["by_node"]


@pytest.mark.parametrize(
    ("name", "order", "rounds", "gradients"),
    [("SPAG", "shuffled", 166, 166), ("SPAG", "resampled", 87, 87), ("AccSONATA", "shuffled", 1715, 3431)],
)
def test_similar_data_takes_the_reference_counts(name, order, rounds, gradients):
    measured = work(name, alike(order), td.Network("server" if name == "SPAG" else "ring", 20))
    assert measured["error"] <= 1e-6
    assert (measured["rounds"], measured["gradients"]) == pytest.approx((rounds, gradients), rel=0.01)


@pytest.mark.parametrize(
    ("form", "consensus_rounds", "size"),
    [("extra", 1, 2), ("extra", 7, 6), ("diging", 1, 2), ("diging", 7, 2)],
)
def test_the_default_batch_and_the_rounds_of_a_step(form, consensus_rounds, size):
    options = {"form": form, "consensus_rounds": consensus_rounds}
    measured = work("AccVREXTRA", alike("sorted"), td.Network("ring", 20), steps=1, **options)
    assert measured["samples"] == 89 * measured["gradients"] + 2 * size
    assert measured["rounds"] == consensus_rounds * (1 + (form == "diging"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("AccVREXTRA", {"form": "diging", "consensus_rounds": 2}),
        ("AccVREXTRA", {"batch_size": 1}),
        ("AccVREXTRA", {"batch_size": 20}),
        ("ADFS", {"consensus_rounds": 3}),
    ],
)
def test_variants_reach_the_solution(name, options):
    assert case_of(name).rig(name, td.Network("ring", 7), **options).run(600).error() < 1e-6


def test_sample_gradients_are_the_rows_that_the_closure_was_asked_for():
    rig, asked = case_of("AccVREXTRA").start("AccVREXTRA"), []

    def closure(indices=None):
        asked.append(rig.rows if indices is None else indices.shape[1])
        return rig.closure(indices)

    for _ in range(40):
        rig.opt.step(closure)
    assert rig.opt.sample_gradients == sum(asked) and len(asked) > 81


def test_adfs_keeps_its_primal_and_dual_variables_in_balance():
    rig = case_of("ADFS").start("ADFS").run(30)
    s = variables(rig)
    pulled = (s["SV"] * rig.A).sum(1) / (rig.rows * rig.l2)
    assert (s["V"] + pulled).sum(0).abs().max() < 1e-12 < s["V"].abs().min()


def test_adfs_refuses_a_start_that_it_would_ignore():
    rig = case_of("ADFS").start("ADFS")
    rig.params[0].detach().fill_(1)
    with pytest.raises(ValueError, match="start at zero"):
        rig.run(1)
    with pytest.raises(ValueError, match="problem="):
        td.optim.ADFS(rig.params, rig.net)


@pytest.mark.parametrize("steps", [5, 6])
def test_acc_sonata_tracks_the_shifted_gradient(steps):
    rig = case_of("AccSONATA").rig("AccSONATA", td.Network("ring", 7), similarity=2.0).run(steps)
    s, delta = variables(rig), 2.0 - rig.l2
    torch.testing.assert_close(s["S"].mean(0), (s["G"] + delta * (rig.point() - s["Z"])).mean(0))


def test_spag_stays_at_the_solution_once_rounding_decides_its_trials():
    assert case_of("SPAG").start("SPAG").run(300).error() < 1e-13


def test_rows_are_drawn_in_proportion_to_their_scores():
    sampler = RowSampler(td.Network("ring", 3), [2, 1, 3], torch.tensor([1.0, 3, 5, 2, 2, 4]))
    uniform = torch.cat([(torch.arange(400).double() + 0.5) / 400, torch.tensor([0, 1 - 2**-53]).double()])
    indices, chances = sampler.draw(uniform.repeat(3, 1))
    assert [row[:400].bincount().tolist() for row in indices] == [[100, 300], [400], [100, 100, 200]]
    assert indices[:, 400:].tolist() == [[0, 1], [0, 0], [0, 2]]
    assert chances[:, -1].tolist() == [0.75, 1, 0.5]


@given(st.sampled_from([1, 4]), st.floats(-1.1, 1e4), st.floats(0.1, 50), st.integers(0, 99))
def test_a_rows_proximal_step_is_solved_from_any_start(outputs, gain, spread, seed):
    def slope(margins, targets):
        return (margins.sigmoid() if outputs == 1 else margins.softmax(1)) - targets

    q, start = spread * torch.randn(2, 5, outputs, generator=torch.Generator().manual_seed(seed)).double()
    targets, gains = torch.eye(5, outputs).double(), torch.full((5, 1), gain, dtype=torch.float64)
    found = solve_slopes(slope, targets, gains, q + gains * slope(q, targets), start)
    torch.testing.assert_close(found, slope(q, targets), rtol=0, atol=1e-9)

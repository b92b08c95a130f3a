"""Every row of the table of methods gets these tests."""

import io
import itertools
import os
import traceback

import pytest
import torch

from tests.optim.cases import case_of
from tests.ranks import on_ranks
from torchdec.optim.closure import ClosureMethod
from torchdec.optim.table import METHODS

# TORCHDEC_FAMILY=dual narrows the suite, and its launch of torchrun, to one family.
ROWS = [row for row in METHODS if os.environ.get("TORCHDEC_FAMILY", row.family) == row.family]
NAMES = [row.name for row in ROWS]
every_method = pytest.mark.parametrize("name", NAMES)


def trace(rig):
    return rig.point(), rig.answer(), rig.net.state_dict()


def assert_same(actual, expected, atol):
    torch.testing.assert_close(actual[:2], expected[:2], rtol=0, atol=atol)
    assert actual[2] == expected[2]


@every_method
def test_reaches_the_known_solution(name):
    case = case_of(name)
    rig = case.start(name)
    for _ in range(20):
        if rig.run(case.steps // 20).error() <= case.error:
            break
    assert rig.error() <= case.error


@every_method
def test_matches_the_reference_counts(name):
    case = case_of(name)
    if case.no_reference:
        pytest.skip(case.no_reference)
    pairs = case.reference()
    assert pairs
    for measured, reference in pairs:
        assert measured <= case.margin * reference


def ranks_traces():
    traces = {}
    for name in NAMES:
        try:
            traces[name] = trace(case_of(name).start(name).run(25))
        except (ValueError, TypeError, KeyError, AttributeError, ImportError):
            traces[name] = traceback.format_exc()
    return traces


@every_method
def test_three_ranks_give_the_simulations_iterates(name):
    traces = [traces[name] for traces in on_ranks(ranks_traces)]
    assert not any(isinstance(outcome, str) for outcome in traces), traces
    points, answers, counters = zip(*traces, strict=True)
    simulated = trace(case_of(name).start(name).run(25))
    assert [len(point) for point in points] == [3, 2, 2]
    for counter in counters:
        assert_same((torch.cat(points), torch.cat(answers), counter), simulated, atol=1e-10)


@every_method
@pytest.mark.parametrize("pause", [0, 1, 13])
def test_state_dict_resumes_exactly(name, pause):
    unbroken, resumed = case_of(name).start(name).run(pause), case_of(name).start(name)
    collectives, stored = unbroken.net.collectives, io.BytesIO()
    torch.save({"opt": unbroken.opt.state_dict(), "params": [p.detach() for p in unbroken.params]}, stored)
    assert unbroken.net.collectives == collectives
    stored.seek(0)
    loaded = torch.load(stored, weights_only=True)
    resumed.opt.load_state_dict(loaded["opt"])
    for p, value in zip(resumed.params, loaded["params"], strict=True):
        p.detach().copy_(value)
    assert_same(trace(resumed.run(17)), trace(unbroken.run(17)), atol=0)


@every_method
def test_split_parameters_give_the_same_result(name):
    whole, split = (case_of(name).start(name, split=split).run(20) for split in (False, True))
    assert_same(trace(split), trace(whole), atol=1e-12)


@every_method
def test_looking_at_the_solution_changes_nothing(name):
    watched, unwatched = case_of(name).start(name), case_of(name).start(name).run(12)
    for _ in range(12):
        watched.run(1).answer()
    assert_same(trace(watched), trace(unwatched), atol=0)


@pytest.mark.parametrize("name", [row.name for row in ROWS if row.reach == "neighbours"])
def test_a_change_travels_one_hop_per_round_at_most(name):
    nodes = 120
    plain, nudged = (
        case_of(name).start(name, nodes, topology="path", nudge=nudge) for nudge in (False, True)
    )
    plain.run(1), nudged.run(1)
    collectives = plain.net.collectives  # set-up may use some
    for _ in range(6):
        moved = ((plain.point() != nudged.point()) | (plain.answer() != nudged.answer())).any(1)
        assert not moved[: max(0, nodes - 1 - plain.net.rounds)].any()
        plain.run(1), nudged.run(1)
    assert not torch.equal(plain.point(), nudged.point())
    assert plain.net.collectives == collectives


@every_method
def test_freezing_mid_run_stops_the_parameter_or_is_refused(name):
    rig = case_of(name).start(name, split=True).run(3)
    frozen, closure = rig.params[0].requires_grad_(False), rig.closure

    def without_its_gradient(*args):
        losses, frozen.grad = closure(*args), None
        return losses

    with rig.opt.solution():
        before = frozen.mean(0)
    rig.closure = without_its_gradient
    try:
        rig.run(25)
    except ValueError as error:
        assert f"was frozen after {name} was built" in str(error)
        return
    with rig.opt.solution():
        torch.testing.assert_close(frozen.mean(0), before)


@every_method
def test_unfreezing_mid_run_trains_the_parameter_or_is_refused_and_a_new_optimizer_trains_it(name):
    rig = case_of(name).start(name)
    late = rig.net.replicate(torch.zeros(1, dtype=torch.float64)).requires_grad_(False)
    rig.opt = rig.rebuilt(late)
    rig.run(3)
    late.requires_grad_().grad = torch.ones_like(late)
    try:
        rig.run(1)
    except ValueError as error:
        assert "build a new" in str(error)
        if name != "ADFS":  # which takes no parameters but its problem's
            assert late in set(rig.rebuilt(late)._flat.parameters)
    else:
        assert late.all()


@every_method
@pytest.mark.parametrize("pause", [1, 13])
def test_loaded_weights_show_in_the_solution_or_are_warned_of_and_a_restart_takes_them(name, pause, recwarn):
    rig = case_of(name).start(name).run(pause)
    for p in rig.params:
        p.detach().fill_(0.125)
    assert rig.answer().eq(0.125).all() or "opt.restart()" in str(recwarn.pop(UserWarning).message)
    rig.opt.restart()
    assert rig.answer().eq(0.125).all()


@pytest.mark.parametrize("name", [row.name for row in ROWS if issubclass(row.load(), ClosureMethod)])
def test_calls_on_one_batch_draw_the_same_random_numbers_and_steps_do_not(name):
    rig, calls = case_of(name).start(name), []
    closure = rig.closure

    def drawing(*args):
        calls.append((rig.opt.steps, id(args[0]) if args else None, torch.rand(()).item()))
        return closure(*args)

    rig.closure = drawing
    rig.run(6)
    for earlier, later in itertools.pairwise(calls):
        assert (earlier[2] == later[2]) == (earlier[:2] == later[:2])

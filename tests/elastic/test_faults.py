"""Scripted faults. Each waits for what must happen, and none depends on how long that takes."""

import re
import signal
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from tests.elastic.jobs import Job
from tests.elastic.scripts import rate
from tests.recipes.running import curves


def finished(job, ranks):
    """The ranks' common mean, once it is checked against their own models."""
    job.flag("stop")
    statuses = job.statuses()
    assert [statuses[rank] for rank in ranks] == [0] * len(ranks)
    results = [job.result(rank) for rank in ranks]
    for result in results:
        assert result["alive"] == ranks
        assert_close(result["mean"], torch.stack([each["own"] for each in results]).mean(0))
    return results[0]["mean"]


def test_rank_0_is_killed_and_goes_on_from_a_neighbours_weights_and_state(tmp_path):
    with Job(tmp_path, "quadratic", adam=True) as job:
        job.steps(40)
        before = job.last(1)
        for _ in range(3):
            old, reached = job.send(0, signal.SIGKILL), job.last(0)
            job.until(lambda old=old: job.last(0)["pid"] != old)
            first = next(event for event in job.events(0) if event["pid"] == job.pid(0))
            assert first["step"] >= reached["step"] - 5 and first["counted"] >= 40
            seen = [event["x"] for rank in (1, 2) for event in job.events(rank)[35:]]
            assert min(seen) - 0.2 <= first["x"] <= max(seen) + 0.2
            job.until(lambda: job.log.count("rank 0 is back") == job.log.count("starts again"))
        job.until(lambda: all(job.last(1)[key] <= before[key] for key in ("threads", "files", "pid")))
        finished(job, [0, 1, 2])
        assert job.log.count("rank 0 is lost") == job.log.count("rank 0 is back") == 3
        assert len({event["pid"] for rank in (1, 2) for event in job.events(rank)}) == 2
        for event in (event for rank in range(3) for event in job.events(rank)):
            assert event["lr"] == pytest.approx(rate(event["step"]))
        logged = curves(tmp_path / "curves" / "rank-1")
        assert max(logged["alive"]) == 3 and min(logged["delay"]) >= 0 and min(logged["consensus_error"]) >= 0
        assert len(curves(tmp_path / "curves" / "rank-0")["loss"]) > 30


def test_a_frozen_rank_is_passed_by_and_catches_up_when_it_thaws(tmp_path):
    with Job(tmp_path, "quadratic", timeout=2) as job:
        job.steps(10)
        frozen = job.send(0, signal.SIGSTOP)
        job.steps(60, [1, 2])
        job.until(lambda: "rank 0 is lost (it fell silent)" in job.log)
        reached = job.last(1)["step"]
        job.send(0, signal.SIGCONT)
        job.until(lambda: "rank 0 goes on from" in job.log and "rank 0 is back" in job.log)
        job.until(lambda: job.last(0)["step"] >= reached and job.last(0)["swaps"] == [1, 2])
        finished(job, [0, 1, 2])
        assert job.pid(0) == frozen


def test_a_cut_ring_is_mended_and_tracking_forgets_the_dead(tmp_path):
    with Job(tmp_path, "quadratic", 6, timeout=3, track=True) as job:
        job.steps(20)
        assert job.last(2)["swaps"] == [1, 3]
        job.remove(0), job.remove(3)
        job.until(lambda: job.last(2)["swaps"] == [1, 4])
        job.until(lambda: all(abs(job.last(rank)["x"] - 3) < 1e-6 for rank in (1, 2, 4, 5)))
        assert_close(finished(job, [1, 2, 4, 5]), torch.full((3,), 3.0).double(), atol=1e-4, rtol=0)


def test_the_graph_is_mended_around_a_rank_that_lives_but_hangs(tmp_path):
    with Job(tmp_path, "quadratic", graph="path", timeout=1) as job:
        job.steps(5)
        job.flag("hang-1")
        job.until(lambda: 2 in job.last(0)["swaps"])
        (tmp_path / "hang-1").unlink()
        job.until(lambda: job.last(0)["swaps"] == [1])


def test_ranks_whose_steps_outlast_the_timeout_still_swap(tmp_path):
    with Job(tmp_path, "quadratic", 2, timeout=1, pause=1.5) as job:
        job.until(lambda: job.last(0)["swaps"] == [1] and job.last(1)["swaps"] == [0])


def test_a_slow_rank_skips_steps_and_nobody_skips_ahead_of_the_fastest(tmp_path):
    with Job(tmp_path, "quadratic", steps=100, slow=0, pause=0.02) as job:
        assert job.statuses() == [0] * 3
        steps = [[event["step"] for event in job.events(rank)] for rank in range(3)]
        assert all(a < b for own in steps for a, b in pairwise(own))
        assert set().union(*steps) == set(range(100))
        assert len(steps[0]) < 0.6 * len(steps[1]) and len(steps[1]) + len(steps[2]) > 130


def test_when_all_die_the_job_resumes_from_the_newest_save(tmp_path):
    with Job(tmp_path, "quadratic", save=10, adam=True) as job:
        job.steps(40)
        old = [job.send(rank, signal.SIGSTOP) for rank in range(3)]
        newest = max(int(path.name.split(".")[1][5:]) for path in tmp_path.glob("checkpoint/rank-*"))
        for rank in range(3):
            job.send(rank, signal.SIGKILL)
        job.until(lambda: all(job.last(rank)["pid"] not in old for rank in range(3)))
        resumed = [event for rank in range(3) for event in job.events(rank) if event["pid"] not in old]
        assert min(event["step"] for event in resumed) == newest > 10
        assert all(e["lr"] == pytest.approx(rate(e["step"])) and e["counted"] > 5 for e in resumed)
        assert re.search(rf"resumes from rank \d's save of step {newest}", job.log)
        finished(job, [0, 1, 2])


def test_a_rank_that_is_cut_off_exports_nothing(tmp_path):
    with Job(tmp_path, "quadratic", timeout=1) as job:
        job.steps(5)
        job.remove(0), job.remove(1)
        job.sees([2])
        job.flag("stop")
        assert job.statuses()[2] == 1 and not (tmp_path / "result-2").exists()
        assert "rank 2 is cut off: only the ranks [2] of 3" in job.log and "starts again" not in job.log


def test_the_job_ends_well_around_a_rank_that_never_thaws(tmp_path):
    with Job(tmp_path, "quadratic", timeout=2) as job:
        job.steps(5)
        job.send(0, signal.SIGSTOP)
        finished(job, [1, 2])
        assert job.statuses() == [0] * 3 and not (tmp_path / "result-0").exists()
        assert "the job has ended without rank 0" in job.log


@pytest.mark.parametrize("moment", ["ended", "averaged"])
def test_rank_0_is_killed_at_the_end_and_still_exports_the_common_mean(tmp_path, moment):
    with Job(tmp_path, "quadratic", steps=20, timeout=20, hold=True) as job:
        job.flag("average-0")
        if moment == "averaged":
            job.flag("average")
        job.until(lambda: all(job.events(rank, moment) for rank in range(3)))
        job.send(0, signal.SIGKILL)
        job.flag("average"), job.flag("export")
        assert job.statuses() == [0] * 3
        assert all(torch.equal(job.result(rank)["mean"], job.result(1)["mean"]) for rank in (0, 2))


def test_other_settings_fail_only_the_newcomer(tmp_path):
    with Job(tmp_path, "quadratic", keeper=["--tries", "2"], timeout=2) as job:
        job.steps(5)
        job.flag("odd-1")
        job.send(1, signal.SIGKILL)
        job.until(lambda: not job.keepers[1].is_alive())
        assert re.search(r"disagree about the shape of parameter 0: .* \(3,\), rank 1 has \(4,\)", job.log)
        finished(job, [0, 2])
        assert job.statuses() == [0, 1, 0]


def test_the_calls_after_the_loop_cover_the_live_ranks(tmp_path):
    with Job(tmp_path, "after_the_loop", 4) as job:
        job.steps(3)
        job.remove(1)
        job.sees([0, 2, 3])
        job.flag("stop-3")  # which ends the loops of all
        job.statuses()
        for result in map(job.result, (0, 2, 3)):
            assert result["sums"] == [pytest.approx(5 / 3), 5, [0, 2, 3]]
            assert_close(result["statistics"], torch.full((2,), (2 * 21 + 3 * 31) / 53))
            rows = [row for rank in (0, 2, 3) for row in result["shards"][rank]]
            assert result["scores"]["rows"].tolist() == [10, 0, 10, 10]
            assert result["scores"]["mean"] == pytest.approx(sum(rows) / 30)
            assert result["scores"]["per_node"].isnan().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("wire_dtype", "graph", "period", "size", "spread"),
    [
        (None, "star", 1, 65 * 4 + 24 * 8 + 4, 1e-5),
        ("bfloat16", "one-peer-exponential", 1, 89 * 2, 0.05),
        ("int8", "ring", 3, 2 * 66, 0.05),
    ],
)
def test_swaps_keep_the_mean_and_bring_agreement(tmp_path, wire_dtype, graph, period, size, spread):
    with Job(tmp_path, "mixing", 4, wire_dtype=wire_dtype, graph=graph, period=period) as job:
        job.until(lambda: all(job.last(rank).get("rounds", 0) > 80 for rank in range(4)))
        job.flag("stop")
        assert job.statuses() == [0] * 4
        results = list(map(job.result, range(4)))
    first, last = (torch.stack([result[key] for result in results]) for key in ("first", "last"))
    assert_close(last, first.mean(0).expand_as(last), atol=spread, rtol=0)
    in_a_round = {"star": 3, "one-peer-exponential": 1, "ring": 2}[graph]
    for result in results:
        assert result["bytes"] % size == 0 and 0 <= result["bytes"] // size - result["rounds"] <= 3
        assert result["rounds"] <= in_a_round * result["steps"] / period + 6

"""Meeting, and choosing backend, GPU and interface. Threads stand for ranks, and mocks for CUDA."""

import threading
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import timedelta
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from tests.ranks import ROOT
from torchdec.network import distributed, machine, plain, process_group
from torchdec.network.meeting import Meeting
from torchdec.topology.resolve import resolve
from torchdec.topology.spectrum import Spectrum

PATIENCE = timedelta(seconds=20)


def as_ranks(ranks, function):
    with ThreadPoolExecutor(ranks) as pool:
        return list(pool.map(function, range(ranks)))


def test_ranks_meet_anew_in_a_store_that_earlier_attempts_used():
    store = dist.HashStore()
    for attempt, late in enumerate((0, 2, 1)):

        def join(rank, attempt=attempt, late=late):
            time.sleep(0.05 * (rank == late))
            return Meeting(store, rank, 3, PATIENCE).share("address", [attempt, rank])

        assert as_ranks(3, join) == [[[attempt, rank] for rank in range(3)]] * 3


@pytest.mark.parametrize(("rank", "absent"), [(0, r"\[1, 2\]"), (1, r"\[0\]")])
def test_ranks_that_never_come_are_named(rank, absent):
    with pytest.raises(ConnectionError, match=f"in vain for the ranks {absent}"):
        Meeting(dist.HashStore(), rank, 3, timedelta(seconds=0.05))


def test_a_rank_leaves_its_group_without_a_barrier_although_another_works_on(monkeypatch):
    store = dist.HashStore()
    meetings = as_ranks(2, lambda rank: Meeting(store, rank, 2, PATIENCE))
    settings = {
        "dist": (calls := mock.Mock()),
        "_meeting": meetings[1],
        "_heartbeat": None,
        "_abandoned": False,
    }
    with mock.patch.multiple(process_group, FAREWELL=timedelta(seconds=0.05), busy=set(), **settings):
        monkeypatch.delattr("sys.last_value", raising=False)
        process_group._leave()
    assert [call[0] for call in calls.mock_calls] == ["is_initialized", "destroy_process_group"]


@pytest.mark.parametrize(
    ("gpus", "visible", "backend", "devices"),
    [
        (3, None, "cpu:gloo,cuda:nccl", [0, 1, 2]),
        (2, None, "gloo", [0, 1, 0]),
        (1, None, "gloo", [0, 0, 0]),
        (1, "one each", "cpu:gloo,cuda:nccl", [0, 0, 0]),
    ],
)
def test_nccl_is_chosen_only_if_each_rank_has_its_own_gpu(gpus, visible, backend, devices):
    store, here = dist.HashStore(), threading.local()

    def start(rank):
        here.rank, here.calls = rank, mock.Mock()
        process_group._initialize(PATIENCE)
        return here.calls

    def variable(name, default=None):
        return {"LOCAL_RANK": here.rank, "CUDA_VISIBLE_DEVICES": visible and str(here.rank)}.get(
            name, default
        )

    with (
        mock.patch.object(machine, "os", SimpleNamespace(environ=SimpleNamespace(get=variable))),
        mock.patch.dict("os.environ", MASTER_ADDR="127.0.0.1"),
        mock.patch.multiple(
            torch.cuda,
            is_available=lambda: True,
            device_count=lambda: gpus,
            set_device=lambda to: here.calls.set(to),
        ),
        mock.patch.multiple(
            dist,
            is_nccl_available=lambda: True,
            rendezvous=lambda *_, **__: iter([(store, here.rank, 3)]),
            init_process_group=lambda *args, **kwargs: here.calls.start(*args, **kwargs),
        ),
    ):
        ranks = as_ranks(3, start)
    for calls, index in zip(ranks, devices, strict=True):
        (_, (device,), _), (_, (chosen,), options) = calls.mock_calls
        assert (device, chosen) == (torch.device("cuda", index), backend)
        assert (options["device_id"], options["timeout"]) == (device if "nccl" in backend else None, PATIENCE)


@pytest.mark.parametrize(
    ("bound", "current", "used"), [(torch.device("cuda", 3), 1, 3), (None, 1, 1), (None, 0, 2)]
)
def test_a_users_nccl_group_sends_from_its_own_gpu_and_warns_of_another(bound, current, used, monkeypatch):
    """`init_process_group()` with no backend gives such a group, whose backend is called "undefined"."""
    monkeypatch.setenv("LOCAL_RANK", "2")
    nccl = mock.MagicMock(**{"get_backend_config.return_value": "cuda:nccl", "get_rank.return_value": 0})
    cuda = {"is_available": lambda: True, "device_count": lambda: 4, "current_device": lambda: current}
    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(distributed, "dist", nccl))
        patches.enter_context(mock.patch.multiple(torch.cuda, **cuda))
        patches.enter_context(mock.patch.object(distributed.DistributedTransport, "reduce"))
        zeros = patches.enter_context(mock.patch("torch.zeros"))
        transport = distributed.DistributedTransport(SimpleNamespace(bound_device_id=bound), PATIENCE)
    own = torch.device("cuda", used)
    with warnings.catch_warnings(action="error"):
        assert zeros.call_args.kwargs["device"] == own == transport._device(torch.ones(1))
        assert transport._device(SimpleNamespace(is_cuda=True, device=own)) == own
    with pytest.warns(UserWarning, match=f"communicates from {own}, but got a tensor on cuda:0"):
        transport._device(SimpleNamespace(is_cuda=True, device=torch.device("cuda", 0)))


@given(hosts=st.lists(st.integers(1, 6), min_size=2, max_size=5), extra=st.integers(1, 4))
def test_hierarchical_rounds_on_unequal_hosts_mix_and_mostly_stay_inside(hosts, extra):
    hosts[0] += len(set(hosts)) == 1
    schedule = resolve("hierarchical", sum(hosts) + extra, hosts=hosts)
    ranks = np.concatenate(
        [[r] * len(own) for r, own in enumerate(np.array_split(range(schedule.nodes), sum(hosts)))]
    )
    host = np.repeat(range(len(hosts)), hosts)[ranks]
    crossing = [(host[w.shares.tocoo().row] != host[w.shares.tocoo().col]).any() for w in schedule.planned]
    assert schedule.balanced and Spectrum(schedule).gap > 0
    assert not any(crossing[i] for i in range(len(crossing)) if i % 4 != 3)


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()
keys = scalars | st.tuples(scalars, scalars)
containers = st.recursive(
    scalars | st.sets(keys) | st.builds(range, st.integers(0, 9)) | st.builds(Counter, st.lists(keys)),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(keys, inner),
    max_leaves=8,
)


@given(containers)
def test_plain_data_arrives_as_it_left(value):
    arrived = plain.decode(plain.encode(value))
    assert arrived == value and type(arrived) is type(value)


@pytest.mark.parametrize(
    "array", [np.eye(2, 3).T, np.array(np.nan), np.array([], "U1"), np.array(["é", 1], object)]
)
def test_arrays_arrive_as_they_left(array):
    np.testing.assert_array_equal(plain.decode(plain.encode(array)), array, strict=True)


def test_nothing_from_another_rank_is_unpickled():
    with pytest.raises(TypeError, match=r"only plain data travels.*PosixPath"):
        plain.encode([ROOT])
    assert [plain.or_text(value) for value in ((1, "a"), torch.tensor(0.5))] == [(1, "a"), "tensor(0.5000)"]
    sources = "".join(path.read_text() for path in (ROOT / "torchdec").rglob("*.py"))
    pickling = ("import pickle", "gather_object(", "_object_list(", "weights_only=False", "allow_pickle=True")
    assert [call for call in pickling if call in sources] == []

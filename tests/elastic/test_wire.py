"""What travels between ranks, and who may send it. Every socket here is one that the test has opened."""

import os
import pickle
import socket
import threading
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import combinations

import networkx as nx
import psutil
import pytest
import torch
from torch.testing import assert_close

from torchdec.network.elastic import handshake, packing
from torchdec.network.elastic import job as jobs
from torchdec.network.elastic.graph import Edges
from torchdec.network.elastic.mesh import UNPROVED, Mesh
from torchdec.network.meeting import await_true
from torchdec.topology.resolve import resolve

KEY = b"k" * 32


@pytest.fixture
def mesh_of(tmp_path):
    with ExitStack() as stack:

        def build(rank, key=KEY):
            job = jobs.Job(rank, 2, key, jobs.LOOPBACK, None, (), tmp_path)
            return stack.enter_context(closing(Mesh(job, 60)))

        yield build


def call(mesh):
    return socket.create_connection(mesh.job.addresses(mesh.job.rank, None)[0], 60)


def all_it_says(connection):
    said = b""
    with suppress(ConnectionError):
        while part := connection.recv(4096):
            said += part
    return said


def test_tensors_and_plain_data_arrive_as_they_were():
    tensors = [
        *(torch.randn(2, 3).to(dtype).T for dtype in (torch.bfloat16, torch.float64, torch.complex64)),
        *(torch.tensor(3), torch.empty(0, 2), torch.ones(2).bool(), torch.eye(3).to_sparse()),
    ]
    data = {0: ("tensor", 1.5, None), "dtype": torch.int8, (1, 2): [float("inf"), ["plain", 2]]}
    assert_close(packing.copied(tensors), tensors, rtol=0, atol=0)
    assert packing.copied(data) == data


def test_a_blocks_memory_is_used_again_only_when_no_view_of_it_is_left():
    first = packing.block([1, 64])
    place, (_, [sending]) = first.data_ptr(), packing.pack(first[:, 8:].view(torch.float32))
    del first
    assert (second := packing.block([1, 64])).data_ptr() != place
    del sending
    assert packing.block([1, 64]).data_ptr() == place != second.data_ptr()


def test_nothing_else_is_packed_or_unpacked():
    with pytest.raises(TypeError, match="convert the builtin_function_or_method"):
        packing.pack({"call": print})
    for description in (pickle.dumps([1]), b'["subclass","os.system",["list",[]]]', b'["call","print"]'):
        with pytest.raises(ValueError):
            packing.unpack(description, None)


def test_a_rank_listens_at_the_jobs_address_alone(mesh_of):
    address = mesh_of(0).job.addresses(0, None)[0]
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == psutil.CONN_LISTEN]
    assert [tuple(each) for each in listening if each.port == address[1]] == [address]


def test_another_secret_joins_nothing_and_is_named_once(mesh_of, caplog):
    first, second = mesh_of(0), mesh_of(1, b"x" * 32)
    assert await_true(lambda: first.refusal and second.refusal, 60)
    assert not first.links and not second.links
    assert await_true(lambda: caplog.text.count("rank 0 turned away a caller from 127.0.0.1") == 1, 60)


def test_a_caller_without_the_secret_hears_only_a_random_number(mesh_of):
    mesh = mesh_of(0)
    with call(mesh) as stranger:
        stranger.sendall(pickle.dumps("weights, please" * 9))
        assert all_it_says(stranger) == b""
    with call(mesh) as stranger:
        stranger.sendall(handshake._OPENING.pack(handshake.PROTOCOL, 1, 0, bytes(16)) + bytes(32))
        assert all_it_says(stranger)[16:] == bytes(32)
    assert not mesh.links


def test_a_recorded_proof_is_no_use_again(mesh_of):
    class Recording(socket.socket):
        said = b""

        def sendall(self, data):
            self.said += data
            super().sendall(data)

    mesh = mesh_of(0)
    with Recording(fileno=call(mesh).detach()) as honest:
        handshake.call(honest, KEY, 1, 0)
    with call(mesh) as again:
        again.sendall(honest.said)
        assert all_it_says(again)[16:] == bytes(32)


def test_a_listener_must_prove_the_secret_too():
    caller, listener = socket.socketpair()
    with caller, listener, pytest.raises(handshake.Refused):
        listener.sendall(os.urandom(48))
        handshake.call(caller, KEY, 1, 0)


def test_idle_callers_and_bad_messages_keep_nobody_out_and_leak_nothing(mesh_of):
    threads, files = threading.active_count(), psutil.Process().num_fds()
    first = mesh_of(0)
    with ExitStack() as idle:
        for _ in range(UNPROVED + 10):
            idle.enter_context(call(first))
        with call(first) as confused:
            handshake.call(confused, KEY, 1, 0)
            confused.sendall(b"\0\0\0\3[1]")
            all_it_says(confused)
        second = mesh_of(1)
        assert await_true(lambda: first.links and second.links, 60)
    first.close(), second.close()
    assert threading.active_count() <= threads and psutil.Process().num_fds() <= files


@pytest.fixture
def two_hosts(monkeypatch, tmp_path):
    """The variables of a rank that is started by hand. Nothing is opened."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(jobs.machine, "address_towards", lambda host: "192.0.2.2")
    for name in (jobs.SECRET, jobs.PEERS, "GLOO_SOCKET_IFNAME", "TORCHELASTIC_RUN_ID"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"RANK": "1", "WORLD_SIZE": "2", "MASTER_ADDR": "a", "MASTER_PORT": "29500"}.items():
        monkeypatch.setenv(name, value)
    return monkeypatch


def test_several_hosts_need_a_long_secret(two_hosts):
    for secret in ("short", "long enough to be one"):
        with pytest.raises(ValueError, match="set TORCHDEC_SECRET on every host"):
            jobs.from_environment()
        two_hosts.setenv(jobs.SECRET, secret)
    job = jobs.from_environment()
    assert (job.host, job.addresses(0, None)[0]) == ("192.0.2.2", ("a", 16400))
    two_hosts.setenv("MASTER_PORT", "29501")
    assert jobs.from_environment().key != job.key and "key" not in repr(replace(job))


def test_c10d_across_hosts_is_refused(two_hosts):
    two_hosts.setattr(jobs, "_torchrun", psutil.Process)
    two_hosts.setattr(psutil.Process, "cmdline", lambda _: ["torchrun", "--rdzv_backend=c10d"])
    with pytest.raises(ValueError, match="--node-rank and --master-addr"):
        jobs.from_environment()


def test_a_folder_that_others_can_read_gets_no_secret(two_hosts, tmp_path):
    two_hosts.delenv("RANK")
    (home := tmp_path / f"torchdec-{os.getuid()}").mkdir()
    home.chmod(0o755)
    with pytest.raises(PermissionError, match="set TMPDIR"):
        jobs.from_environment()
    assert not list(home.iterdir())


@pytest.mark.parametrize("name", ["ring", "star", "path", "grid:rows=2", "one-peer-exponential"])
def test_any_survivors_stay_connected_by_as_few_new_edges_as_can_be(name):
    schedule = resolve(name, 6)
    edges, whole = Edges(schedule), nx.from_scipy_sparse_array(schedule.union)
    for alive in (alive for size in range(1, 7) for alive in combinations(range(6), size)):
        mended, left = {rank: edges.neighbours(rank, alive) for rank in alive}, whole.subgraph(alive)
        assert all(rank in mended[other] for rank in alive for other in mended[rank])
        assert nx.is_connected(graph := nx.Graph(mended)) and all(graph.has_edge(*e) for e in left.edges)
        assert len(graph.edges) == len(left.edges) + nx.number_connected_components(left) - 1

"""A stand-in for torch.distributed on NCCL, with a thread for each rank. It fails on what NCCL forbids."""

import queue
import threading
from collections import defaultdict, namedtuple
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode

PATIENCE = 120  # seconds, after which a wait counts as a deadlock


class OnGpu(torch.Tensor):
    is_cuda = True
    device = torch.device("cuda", 0)


class PretendGpu(TorchFunctionMode):
    """Keeps "cuda" tensors in host memory, marked as `OnGpu`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        target = kwargs.get("device")
        if function is torch.Tensor.cpu:
            target = "cpu"
        elif function is torch.Tensor.to and isinstance(args[1], torch.device):
            target, args = args[1], (args[0], "cpu")
        if "device" in kwargs:
            kwargs["device"] = "cpu"
        result = function(*args, **kwargs)
        if target is None or not isinstance(result, torch.Tensor):
            return result
        return result.as_subclass(OnGpu if torch.device(target).type == "cuda" else torch.Tensor)


class Work:
    def __init__(self, finish=lambda: None):
        self.finish, self.waited = finish, False

    def wait(self, timeout=None):
        assert timeout is None, "a timeout blocks the host"
        assert not self.waited, "waited twice"
        self.waited = True
        self.finish()


class StrictNccl:
    """The group is a subgroup: its members' global ranks are 10, 12, 14, ...

    It has no `new_group`, no `is_completed` and no callable `isend`, so that using them fails.
    """

    isend, irecv = "isend", "irecv"
    P2POp = namedtuple("P2POp", "op tensor peer group")
    ReduceOp = SimpleNamespace(SUM=torch.sum, MAX=torch.amax)

    def __init__(self, ranks):
        self.members = [10 + 2 * rank for rank in range(ranks)]
        self.here = threading.local()
        self.works, self.warmed_up = [], set()
        self._wires = defaultdict(
            queue.Queue, {(a, b): queue.Queue() for a in self.members for b in self.members}
        )
        self._barrier, self._slots = threading.Barrier(ranks, timeout=PATIENCE), [None] * ranks

    def get_rank(self, group=None):
        return self.here.rank

    def get_world_size(self, group):
        return len(self.members) if group else 20

    def get_process_group_ranks(self, group):
        return self.members

    def get_backend_config(self, group):
        return "cuda:nccl"

    def batch_isend_irecv(self, ops):
        me = self.members[self.here.rank]
        assert ops, "an empty batch"
        assert self.here.rank in self.warmed_up, "the first operation must involve every rank"
        assert len({(op.op, op.peer) for op in ops}) == len(ops), "more than one message per peer"
        for op in ops:
            self._check(op.tensor)
            assert op.peer in self.members and op.peer != me, "a peer is another member's global rank"
        sent = [(op, op.tensor.clone()) for op in ops if op.op == self.isend]
        for op, snapshot in sent:
            self._wires[me, op.peer].put(snapshot)  # no tags: messages match by their order alone

        def finish():
            assert all(torch.equal(op.tensor, snapshot) for op, snapshot in sent), "changed in flight"
            for op in (op for op in ops if op.op == self.irecv):
                message = self._wires[op.peer, me].get(timeout=PATIENCE)
                assert message.nbytes == op.tensor.nbytes, "the ends disagree about a message"
                op.tensor.copy_(message)

        self.works.append(Work(finish))
        return self.works[-1:]  # coalesced: one entry for the whole batch

    def all_reduce(self, tensor, op, group, async_op):
        result = op(torch.stack(self._everyone(self._check(tensor).clone())), 0)
        self.warmed_up.add(self.here.rank)
        return Work(lambda: tensor.copy_(result))

    def all_gather(self, parts, tensor, group, async_op):
        gathered = self._everyone(self._check(tensor).clone())
        assert len({each.shape for each in gathered}) == 1, "all_gather needs equal shapes"
        return Work(
            lambda: [self._check(part).copy_(each) for part, each in zip(parts, gathered, strict=True)]
        )

    def broadcast(self, tensor, source, group, async_op):
        result = self._everyone(self._check(tensor).clone())[self.members.index(source)]
        return Work(lambda: tensor.copy_(result))

    def undelivered(self):
        return sum(wire.qsize() for wire in self._wires.values()) + sum(not w.waited for w in self.works)

    def _check(self, tensor):
        assert tensor.is_cuda, "NCCL moves CUDA tensors only"
        assert tensor.is_contiguous(), "a strided tensor arrives permuted"
        return tensor

    def _everyone(self, value):
        self._slots[self.here.rank] = value
        self._barrier.wait()
        values = list(self._slots)
        self._barrier.wait()
        return values

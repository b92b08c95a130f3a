"""The transport over torch.distributed: gloo for CPU tensors, NCCL for CUDA ones."""

import os
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.network import process_group
from torchdec.network.placement import Route
from torchdec.network.transport import Arrival, Transport

# How gloo, NCCL and the store word a peer that has gone. Other faults are RuntimeErrors too.
LOST_PEER = re.compile(
    r"connection (was likely )?(closed|reset|refused)|timed? ?out|broken pipe|(read|write) error"
    r"|socket (unexpectedly )?closed|remote process exited|communicator was aborted",
    re.IGNORECASE,
)


def connect(group: Any, timeout: timedelta) -> Transport:
    """The transport for this process. Under torchrun, starts the process group unless one exists."""
    if isinstance(group, str) and group != "local":
        raise ValueError(f"group is a process group, None or 'local', got {group!r}")
    if not (
        dist.is_available() and dist.is_initialized() if group == "local" else process_group.start(timeout)
    ):
        return Transport()
    if group != "local" and dist.get_rank(group) < 0:
        raise ValueError(f"rank {dist.get_rank()} is not in the group: build the Network on its members only")
    if group == "local" or dist.get_world_size(group) == 1:
        return Transport([dist.get_rank()], dist.get_world_size())
    return DistributedTransport(group, timeout)


class DistributedTransport(Transport):
    def __init__(self, group: Any, timeout: timedelta) -> None:
        super().__init__(dist.get_process_group_ranks(group or dist.group.WORLD), dist.get_world_size(None))
        self.group, self.timeout = group, timeout
        self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        self.hosts = max(1, self.ranks // int(os.environ.get("LOCAL_WORLD_SIZE", self.ranks)))
        backend = str(dist.get_backend(group))
        self._has_nccl, self._has_host = "nccl" in backend, backend != "nccl"
        self._under_way: list[_Batch] = []
        # NCCL's first operation must involve every rank, which a round of gossip need not.
        self.reduce(torch.zeros(1, device=self._device(on_gpu=True)), "sum")
        self._number = self.gather_objects(uuid.uuid4().hex)[
            0
        ]  # tells this network's meetings from another's

    def __deepcopy__(self, memo: dict[int, Any]) -> "DistributedTransport":
        return self

    def post(self, route: Route, blocks: Sequence[Tensor]) -> Arrival:
        device = self._device(blocks[0].is_cuda)
        packed = _pack(blocks).to(device)
        inbox = torch.empty(len(route.halo), packed.shape[1], dtype=torch.uint8, device=device)
        slots = inbox.split([rows for _, rows in route.receives])
        # One message per peer, and one batch in ascending order of peers: NCCL matches by order alone.
        messages: list[tuple[Any, Tensor, int]] = [
            (dist.irecv, slot, peer) for (peer, _), slot in zip(route.receives, slots, strict=False)
        ]
        for peer, rows in route.sends:
            messages.append((dist.isend, packed if len(rows) == len(packed) else packed[rows], peer))
        batch = _Batch(self, messages)

        def arrival() -> list[Tensor]:
            batch.wait()
            return _unpack(inbox.to(blocks[0].device), blocks)

        return arrival

    def reduce(self, tensor: Tensor, operation: Literal["sum", "max"]) -> Tensor:
        staged = self._staged(tensor)
        op = dist.ReduceOp.SUM if operation == "sum" else dist.ReduceOp.MAX
        with self.failures():
            self.wait(dist.all_reduce(staged, op, self.group, async_op=True), staged)
        return staged.to(tensor.device)

    def gather(self, rows: Tensor, counts: Sequence[int]) -> Tensor:
        own = self._staged(_pack([rows.reshape(len(rows), -1)]))
        padded = torch.cat([own, own.new_zeros(max(counts) - len(own), own.shape[1])])
        parts = [torch.empty_like(padded) for _ in counts]
        with self.failures():
            self.wait(dist.all_gather(parts, padded, self.group, async_op=True), padded)
        whole = torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])
        return whole.to(rows.device).view(rows.dtype).reshape(sum(counts), *rows.shape[1:])

    def broadcast(self, tensor: Tensor) -> Tensor:
        staged = self._staged(tensor)
        with self.failures():
            self.wait(dist.broadcast(_bytes(staged), self.members[0], self.group, async_op=True), staged)
        return staged.to(tensor.device)

    def gather_objects(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.ranks
        with self.failures():
            dist.all_gather_object(values, value, self.group)
        return values

    def meet(self, name: str, patience: float) -> bool:
        group: Any = self.group or dist.group.WORLD
        store, deadline = group.get_group_store(), time.monotonic() + patience
        key = f"torchdec/meetings/{self._number}/{name}"
        with self.failures():
            if store.add(key, 1) == self.ranks:
                store.compare_set(f"{key}/held", "", "yes")
            while not store.check([f"{key}/held"]) and time.monotonic() < deadline:
                time.sleep(0.005)
            return store.compare_set(f"{key}/held", "", "no") == b"yes"

    def drain(self) -> None:
        for batch in list(self._under_way):
            batch.wait()

    def wait(self, work: Any, tensor: Tensor) -> None:
        # With a timeout NCCL would block the host; without, it only orders the stream.
        work.wait() if tensor.is_cuda else work.wait(self.timeout)

    @contextmanager
    def failures(self, peers: Sequence[int] = (), round: int | None = None) -> Iterator[None]:
        """Turn the loss of a peer into an error that names rank, peer and round. It ends the group."""
        try:
            yield
        except RuntimeError as error:
            if not LOST_PEER.search(str(error)):
                raise
            suspects = process_group.lost_ranks() or [self.members[peer] for peer in peers]
            who = " or ".join(f"rank {peer}" for peer in suspects) or "another rank"
            raise ConnectionError(
                f"rank {self.members[self.rank]} lost {who} in round {round or self.round}: the peer "
                f"exited, or was silent for {self.timeout.total_seconds():g} s. Resume from a checkpoint, "
                "or raise the timeout if the peer is only slow"
            ) from error

    def _device(self, on_gpu: bool) -> torch.device:
        if self._has_nccl and (on_gpu or not self._has_host):
            return torch.device("cuda", torch.cuda.current_device())
        return torch.device("cpu")

    def _staged(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._device(tensor.is_cuda)).contiguous()


class _Batch:
    """One round's sends and receives. Holds their buffers until it has been waited for, exactly once."""

    def __init__(self, transport: DistributedTransport, messages: list[tuple[Any, Tensor, int]]) -> None:
        self._transport, self._round = transport, transport.round
        self._peers = sorted({peer for _, _, peer in messages})
        self._ops = [
            dist.P2POp(op, buffer, transport.members[peer], transport.group) for op, buffer, peer in messages
        ]
        with transport.failures(self._peers):
            self._works = dist.batch_isend_irecv(self._ops) if self._ops else []
        transport._under_way.append(self)
        process_group.busy.add(transport)

    def wait(self) -> None:
        transport = self._transport
        if self not in transport._under_way:
            return
        transport._under_way.remove(self)
        with transport.failures(self._peers, self._round):
            for work in self._works:
                transport.wait(work, self._ops[0].tensor)
        self._works, self._ops = [], []
        if not transport._under_way:
            process_group.busy.discard(transport)


def _bytes(tensor: Tensor) -> Tensor:
    """Of a contiguous tensor, whose stride may be anything if it has one entry or none."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def _pack(blocks: Sequence[Tensor]) -> Tensor:
    """The blocks' bytes side by side, a row per node. One contiguous block is not copied."""
    raw = [_bytes(block.contiguous()).view(len(block), -1) for block in blocks]
    return raw[0] if len(raw) == 1 else torch.cat(raw, dim=1)


def _unpack(inbox: Tensor, blocks: Sequence[Tensor]) -> list[Tensor]:
    if not len(inbox):
        return [block[:0] for block in blocks]
    parts = inbox.split([block.shape[1] * block.element_size() for block in blocks], dim=1)
    # A part of a longer message may start at an address that its dtype cannot be read from.
    aligned = parts if len(parts) == 1 else [part.flatten().clone() for part in parts]
    return [part.view(block.dtype).view(len(inbox), -1) for part, block in zip(aligned, blocks, strict=True)]

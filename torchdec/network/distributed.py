"""The transport over torch.distributed: gloo for CPU tensors, NCCL for CUDA ones."""

import os
import re
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import groupby
from typing import Any, Literal

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.network import machine, plain, process_group
from torchdec.network.elastic.transport import refuse_process_group
from torchdec.network.meeting import await_true
from torchdec.network.placement import Route
from torchdec.network.transport import Arrival, Transport, as_bytes

# How gloo, NCCL and the store word a peer that has gone. Other faults are RuntimeErrors too.
LOST_PEER = re.compile(
    r"connection (was likely )?(closed|reset|refused)|timed? ?out|broken pipe|(read|write) error"
    r"|socket (unexpectedly )?closed|remote process exited|communicator was aborted",
    re.IGNORECASE,
)
SHORT = 248  # bytes of plain data that travel with their length, in one collective


def connect(group: Any, timeout: timedelta) -> Transport:
    """The transport for this process. Under torchrun, starts the process group unless one exists."""
    if isinstance(group, str) and group != "local":
        raise ValueError(f"group is a process group, None or 'local', got {group!r}")
    if group != "local":
        refuse_process_group()
    if not (
        dist.is_available() and dist.is_initialized() if group == "local" else process_group.start(timeout)
    ):
        return Transport()
    if group != "local" and dist.get_rank(group) < 0:
        raise ValueError(f"rank {dist.get_rank()} is not in the group: build the Network on its members only")
    if group == "local" or dist.get_world_size(group) == 1:
        return Transport([dist.get_rank()], dist.get_world_size())
    return DistributedTransport(group, timeout).introduced()


class DistributedTransport(Transport):
    def __init__(self, group: Any, timeout: timedelta) -> None:
        super().__init__(dist.get_process_group_ranks(group or dist.group.WORLD), dist.get_world_size(None))
        self.group, self.timeout = group, timeout
        self.rank, self.ranks = dist.get_rank(group), dist.get_world_size(group)
        backends = dict(pair.split(":") for pair in str(dist.get_backend_config(group)).split(","))
        self._has_host, self.gpu = (
            "cpu" in backends,
            _nccl_device(group) if backends.get("cuda") == "nccl" else None,
        )
        self._under_way: list[_Transfer] = []
        # NCCL's first operation must involve every rank, which a round of gossip need not.
        self.reduce(torch.zeros(1, device=self.gpu or torch.device("cpu")), "sum")

    def introduced(self) -> "DistributedTransport":
        """Learn which ranks share a host, and agree on a name for this transport's meetings."""
        size = int(os.environ.get("LOCAL_WORLD_SIZE", self.world))
        host = os.environ.get("GROUP_RANK", (size, self.members[self.rank] // size))
        hosts, names = zip(*self.gather_objects((host, uuid.uuid4().hex)), strict=True)
        self.hosts, self._name = [len(list(ranks)) for _, ranks in groupby(hosts)], names[0]
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "DistributedTransport":
        return self

    def post(self, route: Route, blocks: Sequence[Tensor]) -> Arrival:
        device = self._device(blocks[0])
        packed = _pack(blocks).to(device)
        inbox = torch.empty(len(route.halo), packed.shape[1], dtype=torch.uint8, device=device)
        slots = inbox.split([rows for _, rows in route.receives])
        # One message per peer, and one batch in ascending order of peers: NCCL matches by order alone.
        messages: list[tuple[Any, Tensor, int]] = [
            (dist.irecv, slot, peer) for (peer, _), slot in zip(route.receives, slots, strict=False)
        ]
        for peer, rows in route.sends:
            messages.append((dist.isend, packed if len(rows) == len(packed) else packed[rows], peer))
        batch = _Transfer(self, messages)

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
            self.wait(dist.broadcast(as_bytes(staged), self.members[0], self.group, async_op=True), staged)
        return staged.to(tensor.device)

    def gather_objects(self, value: Any) -> list[Any]:
        message = plain.encode(value)
        heads = self._gather_bytes(len(message).to_bytes(8, "little") + message[:SHORT], 8 + SHORT)
        sizes = [int.from_bytes(head[:8], "little") for head in heads]
        tails = (
            self._gather_bytes(message[SHORT:], max(sizes) - SHORT)
            if max(sizes) > SHORT
            else [b""] * self.ranks
        )
        return [
            plain.decode((head[8:] + tail)[:size])
            for head, tail, size in zip(heads, tails, sizes, strict=True)
        ]

    def _gather_bytes(self, own: bytes, size: int) -> list[bytes]:
        row = torch.from_numpy(np.frombuffer(bytearray(own.ljust(size)), np.uint8))
        return [each.tobytes() for each in self.gather(row[None], [1] * self.ranks).numpy()]

    def meet(self, name: str, patience: float) -> bool:
        group: Any = self.group or dist.group.WORLD
        store, key = group.get_group_store(), f"torchdec/{self._name}/{name}"
        with self.failures():
            if store.add(key, 1) == self.ranks:
                store.compare_set(f"{key}/held", "", "yes")
            await_true(lambda: store.check([f"{key}/held"]), patience)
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

    def _device(self, tensor: Tensor) -> torch.device:
        """Where the backend takes such a tensor."""
        if self.gpu is None or (self._has_host and not tensor.is_cuda):
            return torch.device("cpu")
        if tensor.is_cuda and tensor.device != self.gpu:
            warnings.warn(
                f"rank {self.members[self.rank]} communicates from {self.gpu}, but got a tensor on "
                f"{tensor.device}, so all is copied across: build td.Network before calling .cuda(), or move "
                f'the model with .to("{self.gpu}")',
                stacklevel=2,
            )
        return self.gpu

    def _staged(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._device(tensor)).contiguous()


class _Transfer:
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


def _nccl_device(group: Any) -> torch.device:
    """The GPU that the group is bound to, or else the current one."""
    if bound := getattr(group or dist.group.WORLD, "bound_device_id", None):
        return bound
    # If nobody has set a device, every rank would be on GPU 0, which NCCL refuses.
    return torch.device("cuda", torch.cuda.current_device() or machine.own_gpu() or 0)


def _pack(blocks: Sequence[Tensor]) -> Tensor:
    """The blocks' bytes side by side, a row per node. One contiguous block is not copied."""
    raw = [as_bytes(block.contiguous()).view(len(block), -1) for block in blocks]
    return raw[0] if len(raw) == 1 else torch.cat(raw, dim=1)


def _unpack(inbox: Tensor, blocks: Sequence[Tensor]) -> list[Tensor]:
    if not len(inbox):
        return [block[:0] for block in blocks]
    parts = inbox.split([block.shape[1] * block.element_size() for block in blocks], dim=1)
    # A part of a longer message may start at an address that its dtype cannot be read from.
    aligned = parts if len(parts) == 1 else [part.flatten().clone() for part in parts]
    return [part.view(block.dtype).view(len(inbox), -1) for part, block in zip(aligned, blocks, strict=True)]

"""What a network asks of its transport, where ranks come and go.

A restarted rank runs its set-up alone, and in the loop no two ranks need be at the same step. So facts are
compared when a rank joins, and calls that need all ranks wait until the loop has ended.
"""

import atexit
import copy
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.network import machine, plain
from torchdec.network.elastic import job as jobs
from torchdec.network.elastic.link import Phase
from torchdec.network.elastic.meetings import Combine, Meetings
from torchdec.network.elastic.mesh import Mesh
from torchdec.network.placement import Route
from torchdec.network.transport import Arrival, Transport

TIMEOUT = 10.0  # seconds of silence after which a rank is lost, unless the user says otherwise
SHORTEST_TIMEOUT = 1.0  # a few beats

kept: jobs.Job | None = None  # set by the keeper of this process
current: "ElasticTransport | None" = None


def refuse_process_group() -> None:
    if current is not None or (kept is not None and kept.ranks > 1):
        raise ValueError(
            "this process is part of an elastic job, and no restarted rank could enter a process group: use "
            "one td.Network(..., elastic=True) throughout, or launch without torchdec.keep"
        )


class ElasticTransport(Transport):
    """It opens nothing until `open`, so that a network that is refused leaves nothing behind.

    Attributes:
        facts: what the ranks must agree on.
        looping: whether `until` is under way; None before its first call.
        measures: by peer, `delay` and `consensus_error` of the latest swap, once a monitor wants them.
    """

    elastic = True

    def __init__(self, group: Any, timeout: float) -> None:
        if group is not None:
            raise ValueError("an elastic network has no process group, which one death ends: leave out group")
        if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
            raise ValueError(
                "this process is in a process group, which no restarted rank could enter again: with "
                "elastic=True, start none, and use no other network, DDP, FSDP2 or training framework"
            )
        if timeout < SHORTEST_TIMEOUT:
            raise ValueError(f"an elastic network's timeout must be at least 1 s, got {timeout:g}")
        if current is not None:
            raise ValueError("a process takes part in one elastic network: use the first one throughout")
        self.job, self.timeout = kept or jobs.from_environment(), timeout
        self.rank, self.ranks = self.job.rank, self.job.ranks
        super().__init__(range(self.ranks), self.ranks)
        size = int(os.environ.get("LOCAL_WORLD_SIZE", self.ranks))
        self.hosts = [size] * (self.ranks // size) if self.ranks % size == 0 else [self.ranks]
        self.facts: dict[str, Any] = {}
        self.looping: bool | None = None
        self.measures: dict[str, dict[int, Any]] | None = None
        self.mixed = False  # whether an optimizer uses it
        self.finished = False  # whether a loop has run to its end

    def open(self) -> None:
        """Listen, and look for the others."""
        global current
        if self.ranks > 1 and kept is None:
            warnings.warn(
                "nothing restarts this rank, and torchrun ends all when one dies: launch the script as "
                "`torchrun ... -m torchdec.keep train.py`",
                stacklevel=3,
            )
        if (gpu := machine.own_gpu()) is not None:
            torch.cuda.set_device(torch.device("cuda", gpu))
        self.mesh, self._process = Mesh(self.job, self.timeout), os.getpid()
        self.meetings = Meetings(self.mesh)
        if self.ranks > 1:
            current = self
            atexit.register(self.close)

    def close(self) -> None:
        if os.getpid() != self._process:
            return
        try:
            if (self.finished or self.has_met) and not hasattr(sys, "last_value"):
                self.meetings.linger()
        finally:
            self.mesh.close()
            if kept is None:
                self.job.leave()

    def __deepcopy__(self, memo: dict[int, Any]) -> "ElasticTransport":
        return self

    @property
    def alive(self) -> list[int]:
        if self.meetings.roster is not None:
            return list(self.meetings.roster)
        links = self.mesh.links.values() if self.looping is None else self.mesh.members()
        return sorted([self.rank, *(link.peer for link in links)])

    def measure_swaps(self) -> None:
        self.measures = self.measures or {}

    def worst_swaps(self) -> dict[str, float]:
        """The largest of each measure over the peers. Empty while this rank swaps with nobody."""
        return {name: max(map(float, own.values())) for name, own in (self.measures or {}).items() if own}

    def refuse_if_elastic(self, what: str, why: str) -> None:
        raise ValueError(f"{what} cannot work on an elastic network, {why}")

    def agree(self, facts: dict[str, Any]) -> None:
        self.facts = {key: plain.or_text(value) for key, value in facts.items()} | self.facts

    def compare(self, rank: int, facts: dict[str, Any]) -> None:
        """With those of a rank in the job. Only the newcomer fails."""
        for key in (key for key in reversed(self.facts) if key in facts and facts[key] != self.facts[key]):
            raise ValueError(
                f"the ranks disagree about {key}: rank {rank} has {facts[key]}, rank {self.rank} has "
                f"{self.facts[key]}. Start every rank with the same script and settings"
            )

    @contextmanager
    def together(self) -> Iterator[None]:
        yield

    def post(self, route: Route, blocks: Sequence[Tensor]) -> Arrival:
        raise ValueError("an elastic network has no rounds that all nodes share: mix with td.optim.Gossip")

    def reduce(self, tensor: Tensor, operation: Literal["sum", "max"]) -> Tensor:
        def combine(parts: list[Tensor]) -> Tensor:
            rows = torch.stack(parts)
            return rows.sum(0, dtype=rows.dtype) if operation == "sum" else rows.amax(0)

        return self._of_tensors(f"a {operation}", tensor, combine)

    def gather(self, rows: Tensor, counts: Sequence[int]) -> Tensor:
        return self._of_tensors("a gather", rows, torch.cat)

    def broadcast(self, tensor: Tensor) -> Tensor:
        return self._of_tensors("a broadcast", tensor, lambda parts: parts[0])

    def gather_objects(self, value: Any) -> list[Any]:
        return copy.deepcopy(self.hold("a gather", plain.decode(plain.encode(value)), list))

    def hold(self, purpose: str, part: Any, combine: Combine) -> Any:
        """See `Meetings.hold`."""
        if self.looping is None:
            raise ValueError(
                "this call needs all ranks, but on an elastic network a restarted rank runs its set-up "
                "alone: make it after the loop over opt.until(), or work from this rank's own data"
            )
        if self.looping:
            raise RuntimeError(
                "this call needs all ranks, but on an elastic network they share no step: make it after the "
                "loop over opt.until(). Inside, score this rank's own model, and log with td.Monitor"
            )
        return self.meetings.hold(purpose, part, combine)

    @property
    def has_met(self) -> bool:
        return self.mesh.status.phase >= Phase.MEETING

    def _of_tensors(self, purpose: str, tensor: Tensor, combine: Combine) -> Tensor:
        purpose = f"{purpose} of {tensor.dtype} {tuple(tensor.shape)}"
        return self.hold(purpose, tensor.detach().to("cpu", copy=True), combine).to(tensor.device, copy=True)

"""What a network asks of its transport. This base class is the in-process one: nothing has to move."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor

from torchdec.network import plain
from torchdec.network.placement import Route

Arrival = Callable[[], list[Tensor]]


def as_bytes(tensor: Tensor) -> Tensor:
    """Of a contiguous tensor, whose stride may be anything if it has one entry or none."""
    return tensor.as_strided((tensor.numel(),), (1,)).view(torch.uint8)


class Transport:
    """How the processes of a job reach each other. This base class is a process that is alone.

    Attributes:
        rank: this process's number among those of the network, from 0.
        ranks: how many processes share the network.
    """

    rank = 0
    ranks = 1
    hosts: Sequence[int] = (1,)  # how many ranks each has
    gpu: torch.device | None = None  # from which NCCL sends
    round = 0  # set by the network, for error messages
    elastic = False

    def __init__(self, members: Sequence[int] = (0,), world: int = 1) -> None:
        self.members, self.world = members, world  # the global ranks, and how many the job has

    @property
    def alive(self) -> list[int]:
        """The ranks that take part."""
        return list(range(self.ranks))

    def refuse_if_elastic(self, what: str, why: str) -> None:
        """For the set-up of whatever needs every rank to stay."""

    def post(self, route: Route, blocks: Sequence[Tensor]) -> Arrival:
        """Start sending the (k, n) blocks. The returned call waits, and gives each block's halo rows."""
        return lambda: [block[:0] for block in blocks]

    def reduce(self, tensor: Tensor, operation: Literal["sum", "max"]) -> Tensor:
        """The sum or maximum over the ranks. May overwrite `tensor`."""
        return tensor

    def gather(self, rows: Tensor, counts: Sequence[int]) -> Tensor:
        """Every rank's rows, in order of rank."""
        return rows.clone()

    def broadcast(self, tensor: Tensor) -> Tensor:
        """Rank 0's tensor. May overwrite `tensor`."""
        return tensor

    def gather_objects(self, value: Any) -> list[Any]:
        """Every rank's plain data, in order of rank."""
        return [value]

    def meet(self, name: str, patience: float) -> bool:
        """Whether all ranks come to the meeting of this name in time. All that come get the same answer."""
        return True

    def drain(self) -> None:
        """Wait for every exchange under way."""

    def agree(self, facts: dict[str, Any]) -> None:
        """Fail on every rank, naming the first fact on which two ranks differ."""
        if self.ranks == 1:
            return
        first, *others = self.gather_objects({key: plain.or_text(value) for key, value in facts.items()})
        for rank, other in enumerate(others, start=1):
            for key in {**first, **other}:
                if first.get(key) != other.get(key):
                    raise ValueError(
                        f"the ranks disagree about {key}: rank 0 has {first.get(key, 'none')}, rank {rank} "
                        f"has {other.get(key, 'none')}. Start every rank with the same script and settings"
                    )

    @contextmanager
    def together(self) -> Iterator[None]:
        """Bad input that one rank meets in this block, which must not communicate, fails on every rank."""
        try:
            yield
        except (ValueError, TypeError, OSError) as error:
            self.gather_objects((isinstance(error, OSError), str(error)))
            raise
        for rank, failure in enumerate(self.gather_objects(None)):
            if failure is not None:
                raise (OSError if failure[0] else ValueError)(f"on rank {rank}: {failure[1]}")

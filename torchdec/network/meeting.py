"""How the ranks of a job find each other through torchrun's store, before there is a process group."""

import json
import time
import uuid
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

_POLL = 0.01  # seconds


def await_true(condition: Callable[[], bool], seconds: float) -> bool:
    """Unlike a store's own waits, this neither logs nor raises when the time is up."""
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(_POLL)
    return met


class Meeting:
    """One attempt of a job. The store outlives a restart, and hosts count restarts differently.

    So each rank knocks with a random token, and rank 0 answers every token with a new prefix for all keys.

    Attributes:
        store: of this attempt alone.
    """

    def __init__(self, store: Any, rank: int, ranks: int, patience: timedelta) -> None:
        self.rank, self.ranks, self._seconds = rank, ranks, patience.total_seconds()
        door, token = dist.PrefixStore("torchdec/door", store), uuid.uuid4().hex
        door.set(f"knock/{rank}", token)
        if rank and not await_true(lambda: door.check([f"answer/{token}"]), self._seconds):
            raise self._absent([0])
        prefix = door.get(f"answer/{token}").decode() if rank else token
        self.store: Any = dist.PrefixStore(f"torchdec/{prefix}", store)
        self.store.set(f"arrived/{rank}", "")
        missing = set(range(1, ranks))

        def answer() -> bool:
            for other in sorted(missing):
                if self.store.check([f"arrived/{other}"]):
                    missing.remove(other)
                elif door.check([f"knock/{other}"]):
                    door.set(f"answer/{door.get(f'knock/{other}').decode()}", prefix)
            return not missing

        if rank == 0 and not await_true(answer, self._seconds):
            raise self._absent(sorted(missing))

    def share(self, name: str, value: Any) -> list[Any]:
        """Every rank's value, which JSON must be able to hold."""
        keys = [f"{name}/{rank}" for rank in range(self.ranks)]
        self.store.set(keys[self.rank], json.dumps(value))
        if not await_true(lambda: self.store.check(keys), self._seconds):
            raise self._absent([rank for rank, key in enumerate(keys) if not self.store.check([key])])
        return list(map(json.loads, self.store.multi_get(keys)))

    def leave(self, patience: timedelta) -> None:
        """Wait a while for the others. A barrier would run on NCCL, which takes a late peer for a failure."""
        self.store.add("left", 1)
        await_true(lambda: self.store.add("left", 0) == self.ranks, patience.total_seconds())
        self.store.add("gone", 1)
        if self.rank == 0:  # without torchrun the store ends with this process
            await_true(
                lambda: self.store.add("gone", 0) >= self.store.add("left", 0), patience.total_seconds()
            )

    def _absent(self, ranks: list[int]) -> ConnectionError:
        return ConnectionError(
            f"rank {self.rank} waited {self._seconds:g} s in vain for the ranks {ranks} to start: see their "
            "logs, build the first td.Network early on every rank, or raise its timeout"
        )

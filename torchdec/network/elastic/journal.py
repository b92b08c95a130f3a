"""What a rank tells its user, a line for each loss and return, and what it tells its keeper."""

import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass

from torchdec.network.elastic.job import Job
from torchdec.network.elastic.link import BEAT, Link, Phase, Status

STRANGERS = 16  # addresses that are named, so that callers cannot fill a log

_logger = logging.getLogger("torchdec")


def say(words: str) -> None:
    _logger.warning("torchdec: %s", words)


@dataclass
class Progress:
    """How far one try of the script has come.

    Attributes:
        needs_others: false once it is past its loop, except during a meeting.
        saw_the_end: whether it leaves with no rank still training.
        hopeless: whether another try would fail too, for want of the other ranks.
    """

    clock: int = 0
    needs_others: bool = True
    saw_the_end: bool = False
    hopeless: bool = False

    @classmethod
    def of(cls, job: Job) -> "Progress":
        return cls(**json.loads(job.read(f"progress-{job.rank}") or "{}"))


@dataclass
class _Loss:
    when: float
    birth: str
    cause: str
    told: bool = False


class Journal:
    """The ranks of a host share a terminal, so only the lowest that witnessed an event speaks of it."""

    def __init__(self, job: Job, status: Status) -> None:
        self._job, self._status, self._progress = job, status, Progress()
        self._losses: dict[int, _Loss] = {}
        self._strangers: set[str] = set()
        self._lock = threading.Lock()

    def lose(self, link: Link) -> None:
        cause = "it fell silent" if link.fell_silent else "its connection closed"
        if link.status.phase >= Phase.TRAINING:
            self._losses[link.peer] = _Loss(time.monotonic(), link.status.birth, cause)

    def turned_away(self, host: str) -> None:
        if host not in self._strangers and len(self._strangers) < STRANGERS:
            self._strangers.add(host)
            say(f"rank {self._job.rank} turned away a caller from {host}, who did not prove the job's secret")

    def note(self, **changes: bool | int) -> None:
        with self._lock, suppress(OSError):  # a full disk must not end the training
            vars(self._progress).update(changes)
            self._job.write(f"progress-{self._job.rank}", json.dumps(asdict(self._progress)))

    @contextmanager
    def needing_others(self) -> Iterator[None]:
        self.note(needs_others=True)
        try:
            yield
        finally:
            self.note(needs_others=False)

    def write(self, links: dict[int, Link]) -> None:
        """Called at every beat. A loss waits for two, by when it is clear who else has gone."""
        if self._status.phase >= Phase.TRAINING and self._status.clock != self._progress.clock:
            self.note(clock=self._status.clock)
        members = {peer: link for peer, link in links.items() if link.status.phase >= Phase.TRAINING}
        here = [link for link in links.values() if link.host == self._job.host and link.peer < self._job.rank]
        for peer, loss in list(self._losses.items()):
            if time.monotonic() < loss.when + 2 * BEAT:
                continue
            back, lines = members.get(peer), []
            # A rank that thaws finds all its links closed, and the same processes behind them.
            if not loss.told and not (back and back.status.birth == loss.birth):
                loss.told = True
                lines.append(f"rank {peer} is lost ({loss.cause})")
            if back:
                del self._losses[peer]
                lines += [f"rank {peer} is back after {back.since - loss.when:.1f} s"] * loss.told
            for line in lines if all(link.since > loss.when for link in here) else ():
                say(f"{line}; {len(members) + 1} of {self._job.ranks} alive at step {self._status.clock}")

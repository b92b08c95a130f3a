"""How a rank comes by the job's weights: from a rank that has them, or by starting the job."""

import time
import uuid
from collections.abc import Collection
from typing import Any

from torchdec.network.elastic.job import PEERS, SECRET
from torchdec.network.elastic.link import BEAT, Link, Phase
from torchdec.network.elastic.mesh import Mesh

ARRIVAL = 120.0  # seconds that a rank waits for a majority to start
STRAGGLERS = 30.0  # and that a majority waits for the rest
ANSWER = 1.0  # seconds after which the next donor is asked too


def start_or_fetch(mesh: Mesh, neighbours: Collection[int], lead: int) -> tuple[int, Any] | None:
    """A donor's rank and state, or None if this rank is to start the job from its own.

    The rank with the highest clock starts, which is the one that loaded the newest save. One whose save is
    more than `lead` steps ahead of a running job starts too, and the others then follow it.
    """
    job, own = mesh.job, mesh.status
    mesh.announce(phase=Phase.READY)
    began = hopeful = outnumbered = time.monotonic()
    while True:
        now, members, ready = time.monotonic(), mesh.members(), mesh.peers(Phase.READY)
        if members and own.clock <= lead + max(link.status.clock for link in members):
            if found := fetch(mesh, neighbours):
                return found
            continue
        majority = 2 * (len(ready) + 1) > job.ranks
        if not majority:
            outnumbered = now
        if majority or mesh.peers(Phase.SETTING_UP):
            hopeful = now
        due = len(ready) + 1 == job.ranks or now - outnumbered > max(STRAGGLERS, mesh.timeout)
        first = all((own.clock, -job.rank) > (link.status.clock, -link.peer) for link in ready)
        if first and (due or members):
            own.lineage = uuid.uuid4().hex
            return None
        refused = mesh.refusal and not majority and now - began > mesh.timeout
        if refused or now - hopeful > max(ARRIVAL, mesh.timeout):
            mesh.journal.note(hopeless=True)
            raise ConnectionError(_absence(mesh, now - began))
        mesh.wait()


def fetch(mesh: Mesh, neighbours: Collection[int]) -> tuple[int, Any] | None:
    """A donor's rank and state, or None if no rank gives one in time. Neighbours are asked first."""
    asked: list[Link] = []
    last, token = 0.0, uuid.uuid4().hex
    while True:
        now = time.monotonic()
        for link in asked:
            while state := link.take("state"):
                if state["token"] == token:
                    return link.peer, state
        coming = [link for link in asked if token in link.inbox["coming"]]
        if any(not link.closed and now - link.heard < ANSWER for link in coming):
            for link in set(asked).difference(coming):
                link.send("cancel")
            asked = coming
        elif now - last > ANSWER or all(link.closed for link in asked):
            donors = [link for link in _donors(mesh) if link not in asked]
            if donors:
                asked.append(min(donors, key=lambda link: _unfit(link, neighbours)))
                asked[-1].send("ask", token)
                last = now
            elif all(link.closed for link in asked) or (mesh.status.lineage and now - last > mesh.timeout):
                return None
        mesh.wait()


def leader(links: list[Link]) -> Link:
    """The one whose lineage prevails."""
    return max(links, key=lambda link: (link.status.clock, link.status.lineage))


def _donors(mesh: Mesh) -> list[Link]:
    """Those of the prevailing lineage, but not the ones that have fallen behind together with this rank."""
    if not (members := mesh.members()):
        return []
    best = leader(members).status
    halfway = min(best.clock, (best.clock + mesh.status.clock) // 2)
    return [link for link in members if link.status.lineage == best.lineage and link.status.clock >= halfway]


def _unfit(link: Link, neighbours: Collection[int]) -> tuple[bool, bool, int]:
    quiet = link.status.stuck or time.monotonic() - link.heard > 2 * BEAT
    return quiet, link.peer not in neighbours, -link.status.clock


def _absence(mesh: Mesh, seconds: float) -> str:
    rank = mesh.job.rank
    if mesh.refusal:
        return f"rank {rank} was turned away at {mesh.refusal}: give every host the same {SECRET}"
    return (
        f"rank {rank} found no running job in {seconds:.0f} s, and no majority to start one: the ranks "
        f"{sorted(mesh.lost)} do not answer. See their logs, or set {PEERS} to a host on which the job runs"
    )

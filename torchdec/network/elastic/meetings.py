"""Calls that all live ranks make after the loop, such as the final mean.

Each sends its part to the lowest rank that has come, which combines those of a majority. If that rank is
lost, the next takes over. Results are kept, so a rank that comes late or is restarted gets the same ones.
"""

import time
from collections.abc import Callable
from typing import Any

from torchdec.network.elastic.link import Link, Phase
from torchdec.network.elastic.mesh import Mesh

PATIENCE = 6  # timeouts, for a rank that lives but does not come, or for a majority

Combine = Callable[[list[Any]], Any]


class Meetings:
    """They are matched by their order.

    Attributes:
        roster: the ranks behind the last result.
        serve: called while waiting, to answer those that ask for the weights.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._held = mesh, 0
        self._results: list[dict[str, Any]] = []
        self.roster: list[int] | None = None
        self.serve: Callable[[], None] = lambda: None
        mesh.answers["recall"] = lambda link, number: link.send("result", self._results[number])

    def hold(self, purpose: str, part: Any, combine: Combine) -> Any:
        """`combine` of the live ranks' parts, in order of rank. It is kept, so it must not be changed."""
        mesh = self._mesh
        mesh.announce(phase=Phase.MEETING)
        with mesh.journal.needing_others():
            result = self._await({"number": self._held, "purpose": purpose, "part": part}, combine)
        self._results.append(result)
        self._held, self.roster = self._held + 1, result["roster"]
        mesh.announce(results=self._held)
        if result["purposes"] != [purpose]:
            calls = " and ".join(sorted({purpose, *result["purposes"]}))
            raise ValueError(f"the ranks met for {calls}: after the loop, all must make the same calls")
        return result["value"]

    def linger(self) -> None:
        """Stay for those that may still need the weights or a result, and a while for the lately lost."""
        mesh, began = self._mesh, time.monotonic()
        mesh.announce(phase=Phase.LEAVING)
        while (now := time.monotonic()) < began + PATIENCE * mesh.timeout:
            awaited = any(now < when + mesh.timeout for when in list(mesh.lost.values()))
            if not awaited and len(mesh.peers(Phase.LEAVING)) == len(mesh.links):
                break
            self.serve()
            mesh.wait()
        mesh.journal.note(saw_the_end=all(link.status.stuck for link in mesh.peers(Phase.TRAINING)))

    def _await(self, own: dict[str, Any], combine: Combine) -> dict[str, Any]:
        mesh, number, rank = self._mesh, self._held, self._mesh.job.rank
        parts: dict[Link, dict[str, Any]] = {}
        sent: set[Link] = set()
        asked: Link | None = None
        waited, last = 0.0, time.monotonic()
        while True:
            self.serve()
            members = mesh.kin()
            for link in members:
                while result := link.take("result"):
                    if result["number"] == number:
                        return result
                while link.inbox["part"] and link.inbox["part"][0]["number"] <= number:
                    parts[link] = link.take("part")
            parts = {
                link: part for link, part in parts.items() if not link.closed and part["number"] == number
            }
            informed = [link for link in members if link.status.results > number]
            lower = [link for link in members if link.status.phase == Phase.MEETING and link.peer < rank]
            late = waited > PATIENCE * mesh.timeout
            if informed:
                if asked not in informed:
                    (asked := informed[0]).send("recall", number)
            elif lower:
                if lower[0] not in sent:
                    sent.add(lower[0])
                    lower[0].send("part", own)
            elif late or all(link in parts or link.status.phase == Phase.LEAVING for link in members):
                present = {rank: own} | {link.peer: part for link, part in parts.items()}
                if 2 * len(present) > mesh.job.ranks:
                    return _combined(present, combine)
                if 2 * len(mesh.peers(Phase.LEAVING)) >= mesh.job.ranks:
                    raise ValueError(
                        f"rank {rank} waits for {own['purpose']}, but the others have ended without: let "
                        "every rank make this call"
                    )
                if late:
                    raise self._outnumbered(sorted(present), own["purpose"])
            mesh.wait()
            # Neither a freeze of this process nor a slow transfer counts as waiting.
            now = time.monotonic()
            waited, last = waited + min(now - last, 1.0) * (not any(link.receiving for link in members)), now

    def _outnumbered(self, present: list[int], purpose: str) -> ConnectionError:
        job = self._mesh.job
        self._mesh.journal.note(hopeless=True)
        return ConnectionError(
            f"rank {job.rank} is cut off: only the ranks {present} of {job.ranks} came for {purpose}, which "
            "needs more than half, since the rest may have a result of their own. Start the job again from "
            "its newest save"
        )


def _combined(present: dict[int, dict[str, Any]], combine: Combine) -> dict[str, Any]:
    roster, purposes = sorted(present), sorted({part["purpose"] for part in present.values()})
    value = combine([present[rank]["part"] for rank in roster]) if len(purposes) == 1 else None
    return {"number": present[roster[0]]["number"], "roster": roster, "purposes": purposes, "value": value}

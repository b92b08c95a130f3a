"""A link to every rank that answers. Weights travel along the graph's edges; the rest carry only a status.

Of two ranks the higher makes the link. The lower calls too, but only to say where it is.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from torchdec.network.elastic import handshake
from torchdec.network.elastic.job import Job
from torchdec.network.elastic.journal import Journal
from torchdec.network.elastic.link import BEAT, Link, Phase, Status

REDIAL = 0.2  # seconds between calls to a rank that does not answer
CONNECT = 2.0  # seconds for a host to accept one
UNPROVED = 64  # callers at once that have not proved the secret; the oldest makes room

_sockets: WeakSet[socket.socket] = WeakSet()


class Mesh:
    """Listens and calls from the start, until `close`.

    Attributes:
        status: this rank's, as the next message will tell it.
        links: by peer. The dictionary is replaced and never changed, so any thread may read it.
        lost: when each absent rank's link ended, or else when this process began.
        refusal: where a call was last turned away.
        answers: by kind of message, what is called on it in the link's thread.
        stepped, pace: when this rank last stepped, and the seconds that its steps usually take.
    """

    def __init__(self, job: Job, timeout: float) -> None:
        self.job, self.timeout, self.status = job, timeout, Status(uuid.uuid4().hex)
        self.links: dict[int, Link] = {}
        self.lost = {peer: time.monotonic() for peer in range(job.ranks) if peer != job.rank}
        self.refusal: str | None = None
        self.answers: dict[str, Callable[[Link, Any], None]] = {
            "hosts": self._learn,
            "beat": lambda *_: None,
            "cancel": lambda link, _: link.inbox["ask"].clear(),
        }
        self.journal, self.stepped, self.pace = Journal(job, self.status), time.monotonic(), 0.0
        self._hosts = {job.rank: (time.time(), job.host)}  # by rank, with the time from which that holds
        self._lock, self._news, self._closing = threading.Lock(), threading.Event(), threading.Event()
        self._threads: list[threading.Thread] = []
        self._unproved: list[socket.socket] = []
        self._open: set[socket.socket] = set()
        if job.ranks > 1:
            _sockets.add(listener := job.listen())
            self._start(self._listen, listener)
            for peer in list(self.lost):
                self._start(self._call, peer)
        self._start(self._watch)

    def peers(self, *phases: Phase) -> list[Link]:
        """The links to those in any of these phases, by rank."""
        return [link for _, link in sorted(self.links.items()) if link.status.phase in phases]

    def members(self) -> list[Link]:
        """The links to those that hold the job's weights."""
        return self.peers(Phase.TRAINING, Phase.MEETING, Phase.LEAVING)

    def kin(self) -> list[Link]:
        """Those members whose weights descend from the same start as this rank's, and so may be averaged."""
        return [link for link in self.members() if link.status.lineage == self.status.lineage]

    def announce(self, **changes: Any) -> None:
        vars(self.status).update(changes)
        for link in self.links.values():
            link.send()

    def wait(self) -> None:
        """For any news, and at most a beat."""
        self._news.wait(BEAT)
        self._news.clear()

    def close(self) -> None:
        self._closing.set()
        for link in self.links.values():
            link.finish()
        deadline = time.monotonic() + 4 * BEAT
        while self.links and time.monotonic() < deadline:
            self.wait()
        with self._lock:
            for connection in self._open:
                _shut(connection)
        for thread in self._threads:  # one that woke inside torch while Python shuts down would abort it
            thread.join(CONNECT + 1)

    def _start(self, target: Callable[..., None], *args: Any) -> None:
        thread = threading.Thread(target=target, args=args, name=f"torchdec{target.__name__}", daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _watch(self) -> None:
        while not self._closing.wait(BEAT):
            idle = time.monotonic() - self.stepped
            self.status.stuck = self.status.phase == Phase.TRAINING and idle > self.timeout + 5 * self.pace
            self.journal.write(self.links)

    def _listen(self, listener: socket.socket) -> None:
        listener.settimeout(BEAT)
        with listener:
            while not self._closing.is_set():
                try:
                    connection, (host, *_) = listener.accept()
                except OSError as error:
                    self._closing.wait(0 if isinstance(error, TimeoutError) else BEAT)
                    continue
                with self._lock:
                    self._unproved.append(connection)
                    if len(self._unproved) > UNPROVED:
                        _shut(self._unproved.pop(0))
                self._start(self._answer, connection, host)

    def _answer(self, connection: socket.socket, host: str) -> None:
        job = self.job
        try:
            self._hold(connection)
            try:
                peer = handshake.answer(connection, job.key, job.rank, job.ranks)
            finally:
                with self._lock, suppress(ValueError):
                    self._unproved.remove(connection)
            self._carry(connection, peer, lasting=peer > job.rank)
        except handshake.Refused:
            self.journal.turned_away(host)
        except OSError:
            pass
        finally:
            self._release(connection)

    def _call(self, peer: int) -> None:
        while not self._closing.is_set():
            for address in self.job.addresses(peer, self._hosts.get(peer, (0, None))[1]):
                if peer in self.links or self._closing.is_set():
                    break
                connection = None
                try:
                    self._hold(connection := socket.create_connection(address, CONNECT, (self.job.host, 0)))
                    handshake.call(connection, self.job.key, self.job.rank, peer)
                    self._carry(connection, peer, lasting=peer < self.job.rank)
                    break
                except handshake.Refused:
                    self.refusal = f"{address[0]}:{address[1]}"
                except OSError:
                    pass
                finally:
                    if connection:
                        self._release(connection)
            self._closing.wait(REDIAL)

    def _carry(self, connection: socket.socket, peer: int, *, lasting: bool) -> None:
        link, admitted = Link(connection, peer, self.status, self.timeout), False

        def deliver(link: Link, kind: str, content: Any) -> None:
            nonlocal admitted
            if not admitted:  # its status is known from its first message
                admitted = True
                self._admit(link, lasting)
            if kind in self.answers:
                self.answers[kind](link, content)
            else:
                link.inbox[kind].append(content)
            self._news.set()

        link.send("hosts", self._hosts)
        link.run(deliver)
        with self._lock:
            self._drop(link)
        self._news.set()

    def _admit(self, link: Link, lasting: bool) -> None:
        with self._lock:
            old = self.links.get(link.peer)
            # A host that vanishes closes nothing.
            if old and (lasting or old.status.birth != link.status.birth):
                old.close()
                self._drop(old)
            if lasting:
                self.links = self.links | {link.peer: link}
                self.lost.pop(link.peer, None)
        if lasting:
            link.send("hosts", self._hosts)  # with whatever was learned since the first message
        else:
            link.finish()

    def _drop(self, link: Link) -> None:
        if self.links.get(link.peer) is link:
            self.links = {peer: each for peer, each in self.links.items() if each is not link}
            if link.status.phase != Phase.LEAVING and not self._closing.is_set():
                self.lost[link.peer] = time.monotonic()
                self.journal.lose(link)

    def _learn(self, _: Link, hosts: dict[int, tuple[float, str]]) -> None:
        with self._lock:
            newer = {peer: entry for peer, entry in hosts.items() if entry > self._hosts.get(peer, (0, ""))}
            self._hosts = self._hosts | newer
        for link in self.links.values() if newer else ():
            link.send("hosts", newer)

    def _hold(self, connection: socket.socket) -> None:
        with self._lock:
            _sockets.add(connection)
            self._open.add(connection)
        if self._closing.is_set():
            raise ConnectionError

    def _release(self, connection: socket.socket) -> None:
        with self._lock:
            self._open.discard(connection)
            connection.close()


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _close_inherited() -> None:
    """A DataLoader's worker would keep a dead rank's links open, and its port taken."""
    for each in list(_sockets):
        each.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)

"""A proved connection to one peer. One thread writes and another reads, so the training loop never waits."""

import queue
import socket
import struct
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from torchdec.network.elastic import packing

BEAT = 0.25  # seconds, after which an idle link carries the status alone
_LENGTH = struct.Struct("!I")


class Phase(IntEnum):
    SETTING_UP = 0
    READY = 1  # at the loop, without the job's weights yet
    TRAINING = 2
    MEETING = 3  # past the loop, in or after a call that all ranks make
    LEAVING = 4


@dataclass
class Status:
    """What every message says of its sender.

    Attributes:
        birth: differs between two processes of one rank.
        lineage: is shared by all whose weights descend from one start.
        stuck: whether the process lives, but has not stepped for long.
        results: how many of the calls after the loop it knows the result of.
    """

    birth: str = ""
    phase: int = Phase.SETTING_UP
    clock: int = 0
    lineage: str = ""
    stuck: bool = False
    results: int = 0


class Link:
    """Messages arrive whole and in order, or the link closes for good.

    Attributes:
        status: the peer's latest.
        inbox: by kind, the messages that nobody has taken yet.
        since, heard: when the link was made, and when bytes last came.
    """

    def __init__(self, connection: socket.socket, peer: int, own: Status, timeout: float) -> None:
        self.peer, self.host, self.status = peer, connection.getpeername()[0], Status()
        self.inbox: defaultdict[str, deque[Any]] = defaultdict(deque)
        self.since = self.heard = time.monotonic()
        self.closed = self.fell_silent = self.receiving = False
        self._connection, self._own, self._timeout = connection, own, timeout
        self._outbox: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        # With the kernel's timeout in place of Python's, one call moves a whole model without the GIL.
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, int(BEAT * 1e6)))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, kind: str = "beat", content: Any = None) -> None:
        """Returns at once. Tensors in `content` must never change again."""
        self._outbox.put((kind, content))

    def take(self, kind: str) -> Any:
        """The oldest message of a kind, or None."""
        with suppress(IndexError):
            return self.inbox[kind].popleft()

    def run(self, deliver: Callable[["Link", str, Any], None]) -> None:
        """Carry messages until the connection fails or is closed."""
        writer = threading.Thread(target=self._write, name=f"torchdec-to-{self.peer}", daemon=True)
        writer.start()
        try:
            while True:
                deliver(self, *self._read())
        except (OSError, ValueError, TypeError, KeyError, RuntimeError):  # all but the first are bad messages
            return
        finally:
            self.close()
            writer.join()

    def close(self) -> None:
        self.closed = True
        self.send()
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)

    def finish(self) -> None:
        """Close once all that waits has been sent, and the peer has read it."""
        self.send("last")

    def _write(self) -> None:
        try:
            while not self.closed:
                try:
                    kind, content = self._outbox.get(timeout=BEAT)
                except queue.Empty:
                    kind, content = "beat", None
                description, buffers = packing.pack([kind, content, vars(self._own).copy()])
                self._connection.sendall(_LENGTH.pack(len(description)) + description)
                for buffer in buffers:
                    self._connection.sendall(buffer.data)
        except OSError:
            return  # the reader learns of it too, after the messages that have arrived
        except BaseException:
            self.close()
            raise

    def _read(self) -> tuple[str, Any]:
        self._fill(length := bytearray(_LENGTH.size))
        self._fill(description := bytearray(*_LENGTH.unpack(length)))
        self.receiving = True
        kind, content, status = packing.unpack(bytes(description), self._fill)
        self.status, self.receiving = Status(**status), False
        if kind == "last":
            raise ConnectionError
        return kind, content

    def _fill(self, buffer: bytearray | np.ndarray) -> None:
        rest, silence = memoryview(buffer), 0.0  # type: ignore[arg-type]
        while len(rest):
            try:
                size = self._connection.recv_into(rest, len(rest), socket.MSG_WAITALL)
            except BlockingIOError:
                silence += BEAT  # not by the clock, which runs on while this process is frozen
                self.fell_silent = silence >= self._timeout
                if self.fell_silent:
                    raise
                continue
            if not size:
                raise ConnectionError
            rest, silence, self.heard = rest[size:], 0.0, time.monotonic()

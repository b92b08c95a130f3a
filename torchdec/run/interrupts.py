"""Stopping on Ctrl-C or SIGTERM at a step that all ranks agree on."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from torchdec.network.transport import Transport

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(Exception):
    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.exit_status = 128 + number  # as a shell reports a process that a signal ended


@contextmanager
def deferred_signals(transport: Transport) -> Iterator[Callable[[], int]]:
    """Yields a call, for all ranks at once, that gives the signal which any of them has received, or 0.

    A second Ctrl-C stops at once.
    """
    received = [0]

    def note(number: int, frame: object) -> None:
        if received[0] == number == signal.SIGINT:
            raise KeyboardInterrupt
        received[0] = number

    def poll() -> int:
        return received[0] if transport.ranks == 1 else int(transport.reduce(torch.tensor(received), "max"))

    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in SIGNALS if in_main_thread}
    try:
        yield poll
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

"""Telling which rank died or froze. A backend's error says only that some exchange failed."""

import threading
import time
from contextlib import suppress
from typing import Any

BEAT = 0.5  # seconds
_GAVE_UP = b"gave up"


class Heartbeat:
    """Each rank keeps changing its key in the process group's store, from a thread."""

    def __init__(self, store: Any, rank: int, ranks: int) -> None:
        self._store, self._rank = store, rank
        self._keys = [f"heartbeat/{each}" for each in range(ranks)]
        self._stopped = threading.Event()
        store.set(self._keys[rank], "")
        self._thread = threading.Thread(target=self._beat, name="torchdec-heartbeat", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join(2 * BEAT)

    def silent_ranks(self) -> list[int]:
        """The ranks whose beat has stopped, but for those that gave up on a lost peer as this one does."""
        self.stop()
        silent: list[int] = []
        over = threading.Event()

        def listen() -> None:
            with suppress(RuntimeError):
                self._store.set(self._keys[self._rank], _GAVE_UP)
                before = self._store.multi_get(self._keys)
                time.sleep(3 * BEAT)
                after = self._store.multi_get(self._keys)
                silent.extend(rank for rank, beat in enumerate(after) if beat == before[rank] != _GAVE_UP)
                self._store.add("heartbeat/listened", 1)
                # Without torchrun the store lives in rank 0, which must outlast the others' listening.
                while self._rank == 0 and self._store.add("heartbeat/listened", 0) + len(silent) < len(after):
                    if over.wait(BEAT / 5):
                        break

        # The store may live in the frozen process, and then it never answers.
        listener = threading.Thread(target=listen, daemon=True)
        listener.start()
        listener.join(8 * BEAT)
        over.set()
        listener.join(BEAT)
        return silent

    def _beat(self) -> None:
        with suppress(RuntimeError):  # the store has gone, which the next exchange will report
            while not self._stopped.wait(BEAT):
                self._store.set(self._keys[self._rank], str(time.monotonic()))

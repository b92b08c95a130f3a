"""TensorBoard's event files. Its own writer has a thread, which would take a core from small, fast steps."""

import os
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter


class EventFile:
    """A new file in `folder`. TensorBoard hides what earlier files there hold after `resume_step`.

    A process that is `restarted` does not know that step yet, so it resumes with its first record.
    """

    def __init__(self, folder: Path, resume_step: int | None = None, *, restarted: bool = False) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"events.out.tfevents.{time.time_ns()}.{os.getpid()}"
        self._writer, self._restarted = RecordWriter(path.open("xb", buffering=0)), restarted
        self._write(0, file_version="brain.Event:2")
        if resume_step is not None:
            self._hide_from(resume_step + 1)

    def record(self, step: int, summary: Summary) -> None:
        if self._restarted:
            self._restarted = False
            self._hide_from(step)
        self._write(step, summary=summary)

    def close(self) -> None:
        self._writer.close()

    def _hide_from(self, step: int) -> None:
        for _ in range(2):  # TensorBoard's Python reader takes a folder's first START for the beginning
            self._write(step, session_log={"status": "START"})

    def _write(self, step: int, **content: Any) -> None:
        self._writer.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

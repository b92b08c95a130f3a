"""TensorBoard curves for any training loop."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import torch
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from torchdec.network.network import Network
from torchdec.optim.flat import Flat
from torchdec.problems.base import average_and_spread


class Monitor:
    """Writes loss, consensus error, rounds and bytes to `logdir`, from rank 0 alone. It adds no rounds.

    Args:
        resume_step: where a resumed run goes on; TensorBoard then hides what was logged after it.
    """

    def __init__(
        self, logdir: str | os.PathLike[str], net: Network, *, resume_step: int | None = None
    ) -> None:
        self.net = net
        self._writer = None
        if net.transport.rank == 0:
            # TensorBoard's own writer has a thread, which would take a core from small, fast steps.
            Path(logdir).mkdir(parents=True, exist_ok=True)
            name = f"events.out.tfevents.{time.time_ns()}.{os.getpid()}"
            self._writer = RecordWriter(Path(logdir, name).open("xb", buffering=0))  # noqa: SIM115
        self._write(0, file_version="brain.Event:2")
        if resume_step is not None:
            self._write(resume_step + 1, session_log={"status": "START"})

    def log(
        self, step: int, *, params: Iterable[Tensor] | None = None, **scalars: Tensor | float
    ) -> dict[str, float]:
        """Record and return the scalars, such as `loss=`. Every rank must call this alike.

        A tensor is averaged over the network: it holds a value per local node, or the mean of those.
        A number is recorded as rank 0 has it. With `params`, their consensus error is recorded too.
        """
        values = {name: self._mean(name, value) for name, value in scalars.items()}
        if params is not None:
            rows = Flat(list(params), len(self.net.local_nodes)).values()
            values["consensus_error"] = average_and_spread(rows, self.net)[1]
        values |= {"rounds": self.net.rounds, "bytes_sent": self.net.bytes_sent}
        entries = [Summary.Value(tag=name, simple_value=value) for name, value in values.items()]
        self._write(step, summary=Summary(value=entries))
        return values

    def image(self, step: int, name: str, image: Tensor) -> None:
        """Record rank 0's (height, width) or (channels, height, width) picture, with values in [0, 1]."""
        from torch.utils.tensorboard.summary import image as encoded

        self._write(step, summary=encoded(name, image.detach().cpu(), dataformats="CHW"[-image.ndim :]))

    def close(self) -> None:
        if self._writer:
            self._writer.close()
        self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _mean(self, name: str, value: Tensor | float) -> float:
        if not isinstance(value, Tensor):
            return float(value)
        local = len(self.net.local_nodes)
        if value.numel() not in (1, local):
            raise ValueError(f"{name} needs one value for each of {local} local nodes, got {value.numel()}")
        return float(self.net.average(value.to(torch.float64).flatten().expand(local)))

    def _write(self, step: int, **content: Any) -> None:
        if self._writer:
            self._writer.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

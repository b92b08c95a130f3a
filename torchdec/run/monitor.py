"""TensorBoard curves for any training loop."""

import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import numpy as np
import torch
from tensorboard.compat.proto.summary_pb2 import Summary
from torch import Tensor

from torchdec.network import marks
from torchdec.network.checksums import same_everywhere
from torchdec.network.elastic.transport import ElasticTransport
from torchdec.network.network import Network
from torchdec.network.stacked import held, is_stacked
from torchdec.network.transport import Transport
from torchdec.nn import shared
from torchdec.optim.flat import Flat
from torchdec.problems.base import average_and_spread
from torchdec.run.events import EventFile

BINS = 30


class Monitor:
    """Writes loss, consensus error, rounds and bytes to `logdir`, from rank 0 alone. It adds no rounds.

    On an elastic network nothing is averaged. Each rank writes its own values to `logdir/rank-N` when it
    likes, with `alive` (the number of live nodes), `delay` (the steps that its slowest link's last swap took)
    and `consensus_error` (the distance to its farthest neighbour, over the norm of its weights).

    Args:
        logdir: the folder to write to, which `tensorboard --logdir` shows.
        net: the `td.Network` whose nodes and counters are recorded.
        resume_step: where a resumed run goes on; TensorBoard then hides what was logged after it.

    Examples:
        >>> with td.Monitor("runs/example", td.Network("ring", nodes=4)) as monitor:
        ...     monitor.log(0, loss=torch.tensor([1.0, 2.0, 3.0, 4.0]))
        {'loss': 2.5, 'rounds': 0, 'bytes_sent': 0}
    """

    def __init__(
        self, logdir: str | os.PathLike[str], net: Network, *, resume_step: int | None = None
    ) -> None:
        self.net = net
        self._elastic = net.transport if isinstance(net.transport, ElasticTransport) else None
        self._pool = Transport() if self._elastic else net.transport  # the ranks that share the curves
        self._file = None
        if self._elastic:
            self._elastic.measure_swaps()
            folder = Path(logdir, f"rank-{net.transport.rank}")
            self._file = EventFile(folder, restarted=folder.exists())
        elif net.transport.rank == 0:
            self._file = EventFile(Path(logdir), resume_step)

    def log(
        self, step: int, *, params: Iterable[Tensor] | None = None, **scalars: Tensor | float
    ) -> dict[str, float]:
        """Record the `scalars`, such as `loss=`, at `step` and return them. Every rank must call this alike.

        A tensor is averaged over the network. It holds a value for each local node, or for each that computed
        last (the sampled clients, even if there are none here), or the mean of those.
        A number is recorded as rank 0 has it. With `params`, their consensus error is recorded too.
        """
        means = self._means({name: value for name, value in scalars.items() if isinstance(value, Tensor)})
        values = {name: means[name] if name in means else float(value) for name, value in scalars.items()}
        unknown = {}
        if self._elastic:
            values |= {"alive": len(self.net.alive), **self._elastic.worst_swaps()}
            unknown = {name: math.nan for name in ("delay", "consensus_error") if name not in values}
        elif params is not None:
            values["consensus_error"] = self._consensus_error(params)
        values |= {"rounds": self.net.rounds, "bytes_sent": self.net.bytes_sent}
        self._record(step, Summary(value=[Summary.Value(tag=k, simple_value=v) for k, v in values.items()]))
        return values | unknown

    def histogram(self, step: int, name: str, values: Tensor) -> None:
        """Record how the value `name` is spread over the nodes at `step`. Every rank must call this.

        `values` has an entry for some or all of the local nodes, or for all m, as `td.evaluate` gives them.
        """
        from torch.utils.tensorboard.summary import histogram as encoded

        ranks = self._pool.gather_objects(torch.as_tensor(values).detach().flatten().tolist())
        whole = ranks[:1] if all(len(own) == self.net.nodes for own in ranks) else ranks
        entries = np.array([value for own in whole for value in own], dtype=np.float64)
        if len(finite := entries[np.isfinite(entries)]) < len(entries):
            warnings.warn(
                f"{name} is not finite on {len(entries) - len(finite)} nodes, which are not shown",
                stacklevel=2,
            )
        if len(finite):
            self._record(step, encoded(name, finite, BINS))

    def image(self, step: int, name: str, image: Tensor) -> None:
        """Record rank 0's `image` under `name` at `step`.

        Its shape is (height, width) or (channels, height, width), and its values lie in [0, 1].
        """
        from torch.utils.tensorboard.summary import image as encoded

        self._record(step, encoded(name, image.detach().cpu(), dataformats="CHW"[-image.ndim :]))

    def close(self) -> None:
        """Write out what is pending. The end of a `with` block does so too."""
        if self._file:
            self._file.close()
        self._file = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _means(self, tensors: dict[str, Tensor]) -> dict[str, float]:
        if not tensors:
            return {}
        net, local, active = self.net, len(self.net.local_nodes), marks.computing(self.net)
        with net.transport.together():
            own = {name: self._checked(name, value, active) for name, value in tensors.items()}
        summaries = {name: (float(v.sum()), len(v) if v.ndim else None) for name, v in own.items()}
        ranks = self._pool.gather_objects((local, active, summaries))
        net.collectives += 0 if self._elastic else len(tensors)
        means = {}
        for name in tensors:
            parts = [(nodes, active, *summary[name]) for nodes, active, summary in ranks]
            # A rank without a sampled node has NaN for their mean. Any other value is not about them.
            sampled = all(active or math.isnan(total) for _, active, total, _ in parts)
            total = count = 0.0
            for nodes, active, value, values in parts:
                weight = 1 if values is not None else active if sampled else nodes
                total += value * weight if weight else 0
                count += weight if values is None else values
            means[name] = total / count if count else math.nan
        return means

    def _checked(self, name: str, value: Tensor, active: int) -> Tensor:
        """In float64 on the CPU: with an entry for each node, or without axes for the mean of those."""
        local = len(self.net.local_nodes)
        if value.is_complex():
            raise ValueError(f"{name} is complex: log its abs(), or its real and imaginary parts")
        values = value.detach().cpu().double()
        if values.numel() == 1 and (not values.ndim or active != 1):
            return values.reshape(())
        if values.numel() not in (0, local, active, self.net.nodes):
            raise ValueError(
                f"{name} needs one value for each of {local} local nodes, or for each that computed last, "
                f"got {values.numel()}"
            )
        return values.flatten()

    def _consensus_error(self, params: Iterable[Tensor]) -> float:
        """The worst node's distance from the mean, over the mean's norm. Personal layers do not count."""
        local = len(self.net.local_nodes)
        common = [p for p in params if not marks.is_personal(p)]
        marks.refuse_unnoised(common)
        frozen = [p for p in common if not p.requires_grad]
        same = same_everywhere(
            [shared.plain(p) if is_stacked(p) else held(p)[None] for p in frozen], self.net
        )
        constant = {p for p, equal in zip(frozen, same, strict=True) if equal}  # need not travel
        moving = [torch.view_as_real(p) if p.is_complex() else p for p in common if p not in constant]
        if not moving:
            return 0.0
        mean, error = average_and_spread(Flat(moving, local).values(), self.net)
        if not constant:
            return error
        rows = [shared.plain(p)[0] if is_stacked(p) else held(p) for p in constant]
        norm = float(torch.linalg.vector_norm(mean))
        whole = math.hypot(norm, *sorted(float(torch.linalg.vector_norm(row.abs().float())) for row in rows))
        return error * (norm or 1.0) / (whole or 1.0)

    def _record(self, step: int, summary: Summary) -> None:
        if self._file:
            self._file.record(step, summary)

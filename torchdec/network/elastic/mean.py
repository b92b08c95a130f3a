"""The mean of a model over the live ranks, in one meeting, so that every tensor has the same roster."""

import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.network import buffers
from torchdec.network.checksums import fingerprints
from torchdec.network.elastic.transport import ElasticTransport


def live_means(
    model: nn.Module, tensors: dict[str, Tensor], fixed: list[str], transport: ElasticTransport
) -> Iterator[tuple[Tensor, Tensor]]:
    """The model's `tensors` but the `fixed` ones, each with its mean. Whole numbers are the lowest rank's."""
    frozen = {name: tensors[name] for name in fixed}
    moving = {name: t for name, t in tensors.items() if name not in frozen}
    # A restarted rank's running statistics begin anew, so each rank's count as far as it has batches.
    norms = map(buffers.statistics, buffers.norm_layers(model))
    batches = {t: max(int(count), 1) for *statistics, count in norms for t in statistics}
    part = {
        "tensors": [(t.detach().to("cpu", copy=True), batches.get(t, 1)) for t in moving.values()],
        "frozen": fingerprints(frozen.values()),
    }
    layout = repr([(name, t.shape, t.dtype, name in frozen) for name, t in tensors.items()])
    result = transport.hold(f"the mean of model {zlib.crc32(layout.encode()):08x}", part, _combined)
    if left := [name for name, same in zip(frozen, result["same"], strict=True) if not same]:
        warnings.warn(
            f"{left[0]} is frozen and so is not averaged, but it differs between the nodes: seed all ranks "
            "alike, or give it to the optimizer too",
            stacklevel=2,
        )
    yield from zip(moving.values(), result["means"], strict=True)


def _combined(parts: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "means": [_mean(each) for each in zip(*(part["tensors"] for part in parts), strict=True)],
        "same": [len(set(each)) == 1 for each in zip(*(part["frozen"] for part in parts), strict=True)],
    }


def _mean(weighted: tuple[tuple[Tensor, int], ...]) -> Tensor:
    first = weighted[0][0]
    if not (first.is_floating_point() or first.is_complex()):
        return first
    total = torch.zeros_like(first, dtype=torch.promote_types(first.dtype, torch.float64))
    for tensor, weight in weighted:
        total += tensor.to(total.dtype) * weight
    return total.div_(sum(weight for _, weight in weighted)).to(first.dtype)

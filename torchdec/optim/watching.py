"""Noticing what a user does to the parameters that an optimizer would otherwise get wrong in silence."""

import functools
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdec.network.marks import modules_of
from torchdec.network.stacked import held, is_stacked

PROBED = 16  # entries of each parameter


class Trainable:
    """For whatever fixes its parameters once: refuses to go on if one has been frozen or unfrozen since."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._all = list(parameters)
        self._flags = [p.requires_grad for p in self._all]

    def changed(self) -> bool:
        return [p.requires_grad for p in self._all] != self._flags

    def check(self, user: str, *, may_freeze: bool = False) -> None:
        for i, (p, before) in enumerate(zip(self._all, self._flags, strict=True)):
            if (now := p.requires_grad) != before and (now or not may_freeze):
                raise ValueError(
                    f"parameter {i} was {'unfrozen' if now else 'frozen'} after {user} was built, which it "
                    f"cannot follow: build a new {user} on every rank"
                )


class Probe:
    """A few entries of each parameter, by which to tell that new weights were loaded."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._parameters, self._versions = parameters, [p._version for p in parameters]
        self._entries = torch.cat(self._read())

    def touched(self) -> bool:
        """Whether any was written to in the usual ways. Unlike `replaced`, this never waits for a device."""
        return [p._version for p in self._parameters] != self._versions

    def replaced(self) -> bool:
        """Whether a whole parameter has new values. Clamping or pruning changes only some."""
        now = self._read()
        changed = (torch.cat(now).to(self._entries) != self._entries) & ~self._entries.isnan()
        parts = changed.cpu().split([len(part) for part in now])
        return bool(len(changed) and changed.all()) or any(
            2 * len(part) >= PROBED and part.all() for part in parts
        )

    def _read(self) -> list[Tensor]:
        return [t.as_strided((min(PROBED, t.numel()),), (1,)) for t in map(held, self._parameters)]


def warn_of_grouping(groups: list[dict[str, Any]]) -> None:
    """Groups that were chosen by `p.ndim < 2` miss every bias and norm, since the node axis counts too."""

    def is_vector(p: Tensor) -> bool:
        return is_stacked(p) and p.ndim <= 2

    def has(test: Any, among: list[dict[str, Any]]) -> bool:
        return any(test(p) for group in among for p in group["params"])

    decayed = [group for group in groups if group.get("weight_decay")]
    spared = [group for group in groups if not group.get("weight_decay")]
    modules = modules_of(p for group in decayed for p in group["params"])
    biases = {p for module in modules for name, p in module.named_parameters() if "bias" in name}
    gains = has(
        lambda p: is_vector(p) and p not in biases, decayed
    )  # to decay biases alone is a known recipe
    emptied = has(is_vector, groups) and not all(group["params"] for group in groups)
    if emptied or (spared and gains and not has(lambda p: not is_vector(p), spared)):
        warnings.warn(
            "the parameter groups look as if they were chosen by p.ndim, which counts the node axis, so that "
            "biases or norms are in the matrices' group: test p[0].ndim instead",
            stacklevel=5,
        )


@functools.cache
def guard_torchs_clipping() -> None:
    """torch's `clip_grad_norm_` takes one norm over all the nodes of a process. Have it say so."""
    module: Any = torch.nn.utils.clip_grad
    scale = getattr(module, "_clip_grads_with_norm_", None)

    def warned(parameters: Any, *args: Any, **kwargs: Any) -> Any:
        parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        if any(is_stacked(p) and len(p) > 1 for p in parameters):
            warnings.warn(
                "torch's clip_grad_norm_ takes one norm over all local nodes: to clip each node's gradient, "
                "use td.clip_grad_norm_(params, net, max_norm)",
                stacklevel=4,
            )
        return scale(parameters, *args, **kwargs)  # type: ignore[misc]

    if scale is not None:
        module._clip_grads_with_norm_ = warned

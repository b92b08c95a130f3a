"""Opacus around one of our optimizers.

It draws its noise and its batches from torch's global seed, which the ranks of a job usually share, and it
offers no hook. So two of its methods are patched. They change nothing for other optimizers.
"""

import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from torchdec.network.stacked import is_stacked
from torchdec.trust import entropy

OUTSIDE = "put Opacus outside, as in make_private(optimizer=td.optim.Gossip(sgd, net), ...)"

_noised: WeakSet[Any] = WeakSet()  # our optimizers whose present gradients have been clipped and noised
_vetted: WeakSet[Any] = WeakSet()  # Opacus's


def guard(inner: Any, ours: type) -> None:
    """For the constructor of one of `ours` around an `inner` optimizer."""
    if isinstance(getattr(inner, "original_optimizer", None), ours):
        raise ValueError(
            "Opacus's optimizer holds one of ours already, and nothing may wrap it again, not even a "
            "framework's strategy: step it in a plain loop"
        )
    if any(kind.__name__ == "DPOptimizer" for kind in type(inner).__mro__):
        raise ValueError(
            "Opacus is inside, where it would clip and noise the gradients only after they may have been "
            f"sent: {OUTSIDE}"
        )
    if "opacus" in sys.modules:
        _patch(sys.modules["opacus"], ours)


def check_step(optimizer: Any, parameters: Sequence[Tensor]) -> None:
    """Refuse gradients that have gone round Opacus. An idle client, which uses none, needs no Opacus."""
    if optimizer in _noised:
        _noised.discard(optimizer)
    elif is_hooked(parameters[0]) and len(getattr(optimizer, "active_nodes", [0])):
        raise RuntimeError(
            f"Opacus holds these parameters, but {type(optimizer).__name__} got gradients that it has not "
            "noised in secret. Step the optimizer that make_private returned, and import opacus before "
            "building ours. To train on without privacy, call model.to_standard_module()"
        )


def holds(optimizer: Any) -> bool:
    """Whether Opacus clips and noises this optimizer's gradients."""
    return any(is_hooked(p) for group in optimizer.param_groups for p in group["params"])


def is_hooked(parameter: Tensor) -> bool:
    return hasattr(parameter, "summed_grad") and hasattr(parameter, "grad_sample")


@functools.cache
def _patch(opacus: Any, ours: type) -> None:
    engine, kinds = opacus.PrivacyEngine, [opacus.optimizers.DPOptimizer]
    engine.make_private = _with_secret_batches(engine.make_private, ours)
    for kind in kinds:
        kinds += kind.__subclasses__()
        if "pre_step" in vars(kind):
            kind.pre_step = _with_secret_noise(kind.pre_step, ours)


def _with_secret_batches(make_private: Any, ours: type) -> Any:
    @functools.wraps(make_private)
    def made_private(engine: Any, **given: Any) -> Any:
        optimizer = getattr(given.get("optimizer"), "original_optimizer", given.get("optimizer"))
        if not isinstance(optimizer, ours):
            return make_private(engine, **given)
        if any(is_stacked(p) for p in given["module"].parameters()):
            raise ValueError("Opacus cannot follow the node axis of Replicas: use td.private_backward")
        if given.get("noise_multiplier") and not given.get("poisson_sampling", True):
            raise ValueError("Opacus's ε holds for Poisson batches alone: leave out poisson_sampling=False")
        made = make_private(engine, **given)
        if given.get("poisson_sampling", True) and not engine.secure_mode:
            made[-1].batch_sampler.generator = entropy.generator(torch.device("cpu"))
        _vet(made[1])
        return made

    return made_private


def _with_secret_noise(pre_step: Any, ours: type) -> Any:
    @functools.wraps(pre_step)
    def prepared(private: Any, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(private.original_optimizer, ours):
            return pre_step(private, *args, **kwargs)
        _vet(private)
        if steps := pre_step(private, *args, **kwargs):
            _noised.add(private.original_optimizer)
        return steps

    return prepared


def _vet(private: Any) -> None:
    """Give it a generator that nobody knows, unless the user has chosen one."""
    if private.generator is None:
        private.generator = entropy.generator(private.params[0].device)
    elif private not in _vetted and private.noise_multiplier and not private.secure_mode:
        remedy = "leave out noise_generator=, and the noise comes from the operating system's entropy"
        if private.generator.initial_seed() in (torch.initial_seed(), private.original_optimizer.net.seed):
            raise ValueError(
                f"Opacus's noise has the job's own seed, so the other ranks can subtract it: {remedy}"
            )
        warnings.warn(f"whoever guesses the seed of Opacus's noise can subtract it: {remedy}", stacklevel=3)
    _vetted.add(private)

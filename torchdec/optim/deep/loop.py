"""The loop of `Gossip.until`, which follows the optimizer's count of steps rather than one of its own."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

from torchdec.optim.deep.elastic import Member
from torchdec.optim.deep.schedulers import Schedulers
from torchdec.optim.wrapper import Wrapper

IDLE_PASSES = 1000  # in a row, without a step


def until(
    gossip: Wrapper, steps: int, scheduler: Any, schedulers: Schedulers, member: Member | None
) -> Iterator[int]:
    """Check and join at once, and leave the rest to the passes."""

    def passes() -> Iterator[int]:
        with member.looping() if member else nullcontext():
            idle = 0
            while idle < IDLE_PASSES:
                goes_on = not member or member.catch_up()
                if scheduler is not None:
                    schedulers.advance(scheduler, min(gossip.steps, steps))
                if (step := gossip.steps) >= steps or not goes_on:
                    return
                yield step
                idle = idle + 1 if gossip.steps == step else 0
            raise RuntimeError("this loop over until() would never end: call opt.step() in it")

    if scheduler is not None:
        schedulers.admit(scheduler, gossip.optimizer, gossip.steps)
    if member:
        member.join(scheduled=bool(schedulers))
    schedulers.begin = max(schedulers.begin, steps)
    return passes()

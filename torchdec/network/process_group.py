"""Starting the process group under torchrun, and leaving it cleanly."""

import atexit
import os
import sys
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from torchdec.network.heartbeat import Heartbeat
from torchdec.network.transport import Transport

ARRIVAL = timedelta(minutes=2)  # ranks start further apart than a short timeout allows
FAREWELL = timedelta(seconds=10)  # bounded, since a peer may have left by sys.exit

busy: set[Transport] = set()  # those with exchanges under way
_heartbeat: Heartbeat | None = None  # of a group that was started here
_abandoned = False


def start(timeout: timedelta) -> bool:
    """Whether there is a process group, after starting one if torchrun's variables are set."""
    global _heartbeat
    if not dist.is_available():
        return False
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
            return False
        _heartbeat = _initialize(timeout)
    atexit.unregister(_leave)
    atexit.register(_leave)
    return True


def abandon() -> None:
    """Note a failure, so that this process exits without waiting for any other."""
    global _abandoned
    _abandoned = True


def lost_ranks() -> list[int]:
    """After a failure: the global ranks that are known to have died or frozen."""
    abandon()
    return _heartbeat.silent_ranks() if _heartbeat else []


def _initialize(timeout: timedelta) -> Heartbeat:
    backend, device = "gloo", None
    if torch.cuda.is_available() and dist.is_nccl_available():
        backend, device = "cpu:gloo,cuda:nccl", torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    store, rank, ranks = next(dist.rendezvous("env://", timeout=max(timeout, ARRIVAL)))
    # After a restart the store still holds the addresses of the attempt before.
    attempt = dist.PrefixStore(f"torchdec/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", store)
    attempt.set(f"arrived/{rank}", "")
    attempt.wait([f"arrived/{each}" for each in range(ranks)], max(timeout, ARRIVAL))
    dist.init_process_group(
        backend, store=attempt, rank=rank, world_size=ranks, timeout=timeout, device_id=device
    )
    return Heartbeat(attempt, rank, ranks)


def _leave() -> None:
    if _heartbeat:
        _heartbeat.stop()
    if _abandoned or hasattr(sys, "last_value") or not dist.is_initialized():
        return
    with suppress(ConnectionError, RuntimeError):
        for transport in list(busy):
            transport.drain()
        if _heartbeat:
            dist.barrier(async_op=True).wait(FAREWELL)
            dist.destroy_process_group()

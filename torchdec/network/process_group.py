"""Starting the process group under torchrun, and leaving it cleanly."""

import atexit
import os
import sys
from contextlib import suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from torchdec.network import machine
from torchdec.network.heartbeat import Heartbeat
from torchdec.network.meeting import Meeting
from torchdec.network.transport import Transport

ARRIVAL = timedelta(minutes=2)  # ranks start further apart than a short timeout allows
FAREWELL = timedelta(seconds=10)  # bounded, since a peer may have left by sys.exit

busy: set[Transport] = set()  # those with exchanges under way
_meeting: Meeting | None = None  # of a group that was started here
_heartbeat: Heartbeat | None = None
_abandoned = False


def start(timeout: timedelta) -> bool:
    """Whether there is a process group, after starting one if torchrun's variables are set."""
    global _meeting, _heartbeat
    if not dist.is_available():
        return False
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
            return False
        _meeting = _initialize(timeout)
        _heartbeat = Heartbeat(_meeting.store, _meeting.rank, _meeting.ranks)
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


def _initialize(timeout: timedelta) -> Meeting:
    if (gpu := machine.own_gpu()) is not None:
        torch.cuda.set_device(torch.device("cuda", gpu))
    patience = max(timeout, ARRIVAL)
    store, rank, ranks = next(dist.rendezvous("env://", timeout=patience))
    meeting = Meeting(store, rank, ranks, patience)
    addresses = meeting.share("address", machine.address_towards(os.environ["MASTER_ADDR"]))
    _choose_interface(addresses, rank)
    # NCCL needs a GPU for each rank. Otherwise gloo carries everything, through the host's memory.
    usable = gpu is not None and dist.is_nccl_available()
    gpus = meeting.share("gpu", f"{addresses[rank]} {machine.gpu_name(gpu or 0)}" if usable else None)
    nccl = None not in gpus and len(set(gpus)) == ranks
    try:
        dist.init_process_group(
            "cpu:gloo,cuda:nccl" if nccl else "gloo",
            store=meeting.store,
            rank=rank,
            world_size=ranks,
            timeout=timeout,
            device_id=torch.device("cuda", gpu) if nccl and gpu is not None else None,
        )
    except RuntimeError as error:
        if not any(words in str(error) for words in ("connectFullMesh", "Unable to find address")):
            raise
        used = os.environ.get(machine.INTERFACE) or machine.advertised_address()
        raise ConnectionError(
            f"rank {rank} met the others at {os.environ['MASTER_ADDR']}, but cannot connect to them "
            f"from {used}: set {machine.INTERFACE} on each host to an interface that the others reach, and "
            "let its firewall pass all TCP ports among them"
        ) from error
    return meeting


def _choose_interface(addresses: list[str | None], rank: int) -> None:
    """Debian and Ubuntu map a host's name to 127.0.1.1, and gloo would tell other hosts to connect there."""
    outside = [address for address in addresses if address and not machine.is_loopback(address)]
    if (
        outside
        and not os.environ.get(machine.INTERFACE)
        and machine.is_loopback(machine.advertised_address())
    ):
        # The store's own host reaches it by loopback, so it takes its route to another host.
        own = machine.address_towards(outside[0]) if machine.is_loopback(addresses[rank]) else addresses[rank]
        if interface := machine.interface_of(own):
            os.environ[machine.INTERFACE] = interface


def _leave() -> None:
    if _heartbeat:
        _heartbeat.stop()
    if _abandoned or hasattr(sys, "last_value") or not dist.is_initialized():
        return
    with suppress(ConnectionError, RuntimeError):
        for transport in list(busy):
            transport.drain()
        if _meeting:
            with suppress(RuntimeError):  # the store has gone with rank 0
                _meeting.leave(FAREWELL)
            dist.destroy_process_group()

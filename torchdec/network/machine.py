"""What this process should use of its machine: which GPU, and which network interface."""

import ipaddress
import os
import socket
from contextlib import suppress

import psutil
import torch
import torch.distributed as dist

INTERFACE = "GLOO_SOCKET_IFNAME"


def own_gpu() -> int | None:
    """By the rank on this host. Ranks share GPUs if there are too few."""
    return (
        int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        if torch.cuda.is_available()
        else None
    )


def gpu_name(index: int) -> str:
    """The same for all processes of this host, even if a scheduler shows each a GPU 0 of its own."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return f"{socket.gethostname()}:{visible.split(',')[index].strip() if visible else index}"


def has_float64(device: torch.device | str) -> bool:
    """Apple's GPUs have none."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


def is_loopback(address: str | None) -> bool:
    return address is None or ipaddress.ip_address(address).is_loopback


def advertised_address() -> str | None:
    """Where gloo tells its peers to connect, unless given an interface: at the host's name."""
    try:
        return str(socket.getaddrinfo(socket.gethostname(), None, type=socket.SOCK_STREAM)[0][4][0])
    except OSError:
        return None


def address_towards(host: str) -> str | None:
    """This machine's address on the route to `host`. Nothing is sent."""
    with suppress(OSError):
        for family, kind, _, _, target in socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)
                return probe.getsockname()[0]
    return None


def interface_of(address: str | None) -> str | None:
    for name, entries in psutil.net_if_addrs().items():
        if address and any(entry.address.partition("%")[0] == address.partition("%")[0] for entry in entries):
            return name
    return None


def backends() -> list[str]:
    """Those that this machine could use."""
    if not dist.is_available():
        return []
    return ["gloo"] * dist.is_gloo_available() + ["NCCL"] * (
        dist.is_nccl_available() and torch.cuda.is_available()
    )

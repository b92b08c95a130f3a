"""What this machine and job have, and the remedy for what is wrong with them."""

import os
import platform
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import metadata
from itertools import groupby
from pathlib import Path
from typing import Any

import psutil
import torch

import torchdec
from torchdec.network import machine
from torchdec.network.network import Network

NEWEST_TORCH = (2, 14)  # that the tests have run on
OPTIONAL = (
    "transformers",
    "accelerate",
    "lightning",
    "torchvision",
    "torch-geometric",
    "pyarrow",
    "openpyxl",
    "dp-accounting",
)
LEAST_SPACE = 100e6  # bytes
LARGEST_MESSAGE, LONG_ENOUGH = 2**26, 0.2  # bytes and seconds, for measuring a link


@dataclass(frozen=True)
class Finding:
    """A fact, with advice if something could be better. `wrong` if a job would fail or lose its results."""

    name: str
    found: str
    advice: str | None = None
    wrong: bool = False


def examine(out: Path, timeout: float) -> list[Finding]:
    """Every rank must call this, and gets the same answer unless the ranks cannot meet."""
    try:
        net = Network("directed-ring", timeout=timeout)
        ranks = net.transport.gather_objects(_own_facts())
        return [*_machines(ranks), *_job(net, ranks), _folder(out, net, ranks), *_links(net, ranks)]
    except ConnectionError as error:
        return [
            *_machines([_own_facts()]),
            Finding("ranks", "cannot reach each other", str(error), wrong=True),
        ]


def _own_facts() -> dict[str, Any]:
    gpu, advertised = machine.own_gpu(), machine.advertised_address()
    optional = [f"{name} {version}" for name in OPTIONAL if (version := _version(name))]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    gpus = [torch.cuda.get_device_name(i) for i in range(0 if gpu is None else torch.cuda.device_count())]
    devices = [f"{cores} cores", f"{psutil.virtual_memory().total / 1e9:.0f} GB"]
    devices += [f"{gpus.count(name)} × {name}" for name in dict.fromkeys(gpus)]
    return {
        "host": socket.gethostname(),
        "versions": f"torchdec {torchdec.__version__}, torch {torch.__version__}, "
        f"Python {platform.python_version()}",
        "optional": ", ".join(optional) or "none",
        "devices": ", ".join(
            devices + ["mps"] * torch.backends.mps.is_available() + ["no CUDA GPU"] * (not gpus)
        ),
        "gpu": None if gpu is None else machine.gpu_name(gpu),
        "threads": torch.get_num_threads(),
        "cores": os.cpu_count() or 1,
        "interface": os.environ.get(machine.INTERFACE) or machine.interface_of(advertised) or "loopback",
        "interfaces": sorted(psutil.net_if_addrs()),
        "set interface": os.environ.get(machine.INTERFACE),
        "advertised": advertised,
    }


def _machines(ranks: list[dict[str, Any]]) -> Iterator[Finding]:
    mixed = len({rank["versions"].partition(", Python")[0] for rank in ranks}) > 1
    untested = tuple(map(int, torch.__version__.split(".")[:2])) > NEWEST_TORCH
    advice = (
        "this torch is newer than the tests have seen: run `make test` in the checkout" if untested else None
    )
    advice = "install the same torchdec and torch on every host" if mixed else advice
    yield Finding("versions", _by_host(ranks, "versions"), advice, wrong=mixed)
    yield Finding("optional", _by_host(ranks, "optional"))
    hosts = [list(group) for _, group in groupby(ranks, lambda rank: rank["host"])]
    crowded = any(sum(rank["threads"] for rank in host) > max(host[0]["cores"], len(host)) for host in hosts)
    advice = "the ranks' threads outnumber the cores: set OMP_NUM_THREADS=1" if crowded else None
    yield Finding("devices", _by_host(ranks, "devices"), advice)
    yield _interface(ranks)


def _interface(ranks: list[dict[str, Any]]) -> Finding:
    found = _by_host(ranks, "interface")
    for rank in ranks:
        if rank["set interface"] and not set(rank["set interface"].split(",")) <= set(rank["interfaces"]):
            names = ", ".join(rank["interfaces"])
            advice = f"{rank['host']} has no such interface: set {machine.INTERFACE} to one of {names}"
            return Finding("interface", found, advice, wrong=True)
    if any(machine.is_loopback(rank["advertised"]) for rank in ranks):
        advice = (
            "a host's name stands for no address that others reach. td.Network then finds the interface, "
            f"but a framework that starts the processes' group on several hosts needs {machine.INTERFACE}"
        )
        return Finding("interface", found, advice)
    return Finding("interface", found)


def _job(net: Network, ranks: list[dict[str, Any]]) -> Iterator[Finding]:
    transport = net.transport
    if transport.ranks == 1:
        yield Finding(
            "ranks", "one process", "to examine a job, start `-m torchdec doctor` with its torchrun line"
        )
        yield Finding("backend", ", ".join(machine.backends()) or "none")
        return
    sizes = " + ".join(map(str, transport.hosts))
    yield Finding(
        "ranks", f"{transport.ranks}, as {sizes} on {len(transport.hosts)} host(s); all reach each other"
    )
    if transport.gpu is None and any(rank["gpu"] for rank in ranks):
        advice = (
            "NCCL needs a GPU for each rank, so CUDA tensors pass through the host: lower --nproc-per-node"
        )
        yield Finding("backend", "gloo", advice)
    else:
        yield Finding("backend", "NCCL for CUDA tensors, gloo for the rest" if transport.gpu else "gloo")


def _folder(out: Path, net: Network, ranks: list[dict[str, Any]]) -> Finding:
    """Each rank leaves a file in the nearest folder that exists, and looks for the others'."""
    place = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    with ExitStack() as files:
        name, space = None, 0
        with suppress(OSError):
            name = Path(
                files.enter_context(tempfile.NamedTemporaryFile(dir=place, prefix=".doctor-")).name
            ).name
            space = shutil.disk_usage(place).free
        names, spaces = zip(*net.transport.gather_objects((name, space)), strict=True)
        shared = all(net.transport.gather_objects(all(each and (place / each).exists() for each in names)))
    if None in names:
        host = ranks[names.index(None)]["host"]
        return Finding(
            "output", f"{out} cannot be written on {host}", "name another folder with --out", wrong=True
        )
    found = f"{out} has {min(spaces) / 1e9:.1f} GB free"
    if min(spaces) < LEAST_SPACE:
        return Finding("output", found, "free some space, or name another folder with --out", wrong=True)
    if not shared:
        advice = (
            f"results will be on {ranks[0]['host']}, and checkpoints resume only with the same ranks on each "
            "host: to lift that, name a folder on a shared file system"
        )
        return Finding("output", f"{found}, and is not shared", advice)
    return Finding("output", found + ", and all ranks share it" * (len(ranks) > 1))


def _links(net: Network, ranks: list[dict[str, Any]]) -> Iterator[Finding]:
    """All ranks send to a neighbour at once, as they do in gossip."""
    if len(ranks) == 1:
        return
    size, device = 2**14, net.transport.gpu or torch.device("cpu")
    while True:
        message = torch.zeros(1, size, dtype=torch.uint8, device=device)
        net.transport.gather_objects(None)
        started = time.perf_counter()
        net.post([message]).halos()[0][0, 0].item()  # which waits for a GPU too
        seconds = max(net.transport.gather_objects(time.perf_counter() - started))
        if size >= LARGEST_MESSAGE or (seconds >= LONG_ENOUGH and size > 2**14):  # the first sets the link up
            break
        size *= 4
    rate = size / seconds
    advice = "a large model will wait for this link: gossip with stream=True, period='auto' and int8"
    found = f"{8 * rate / 1e6:,.0f} Mbit/s to a neighbour, on the slowest link of a ring"
    yield Finding("bandwidth", found, advice if 8 * rate < 500e6 else None)


def _by_host(ranks: list[dict[str, Any]], key: str) -> str:
    hosts: dict[str, dict[str, None]] = {}
    for rank in ranks:
        hosts.setdefault(rank[key], {})[rank["host"]] = None
    if len(hosts) == 1:
        return ranks[0][key]
    return "; ".join(f"{value} on {', '.join(names)}" for value, names in hosts.items())


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None

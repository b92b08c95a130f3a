"""Sizes past which input is refused, before anything is allocated for it."""

import math
import os
from contextlib import suppress
from pathlib import Path

FEATURES = 50_000_000
NODES = 1_000_000
EDGES = 12_500_000  # of a named graph
CATEGORIES = 100_000  # of one text column
CLASSES = 10_000
UNPACKED_BYTES = 2**32  # of one compressed file


def at_most(limit: int, count: float, what: str, remedy: str) -> None:
    """`what` has a {} for the count, at its end or before a unit."""
    if count > limit:
        before, _, after = what.rpartition("{}")  # not format(): a file's name may hold braces
        raise ValueError(f"{before}{count:,}{after}, above the limit of {limit:,}: {remedy}")


def fits_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a number of bytes that this process cannot hold."""
    if size > (room := _memory()):
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB, and this process can have {room / 1e9:,.1f} GB: "
            + remedy
        )


def _memory() -> float:
    """The least of the machine's memory, the container's, and what `ulimit -v` and `ulimit -d` leave."""
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource  # which Windows lacks

    page, mapped, data = os.sysconf("SC_PAGE_SIZE"), 0, 0
    bounds = [os.sysconf("SC_PHYS_PAGES") * page]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with suppress(OSError):
        mapped, *_, data, _ = map(int, Path("/proc/self/statm").read_text().split())
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            bounds.append(max(0, cap - used * page))
    return min(bounds)

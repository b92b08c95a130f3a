"""Sizes past which input is refused, before anything is allocated for it."""

import os

FEATURES = 50_000_000
NODES = 1_000_000
CATEGORIES = 100_000  # of one text column
CLASSES = 10_000
UNPACKED_BYTES = 2**32  # of one compressed file


def at_most(limit: int, count: float, what: str, remedy: str) -> None:
    """`what` has a {} for the count, at its end or before a unit."""
    if count > limit:
        before, _, after = what.rpartition("{}")  # not format(): a file's name may hold braces
        raise ValueError(f"{before}{count:,}{after}, above the limit of {limit:,}: {remedy}")


def fits_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a number of bytes that this machine cannot hold."""
    if hasattr(os, "sysconf") and size > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise ValueError(
            f"{what} would need {size / 1e9:,.0f} GB, and this machine has {memory / 1e9:,.0f} GB: {remedy}"
        )

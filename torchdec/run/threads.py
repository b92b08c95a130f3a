"""How many of torch's threads a job uses.

Threads spin while they wait for each other, so one that has no core to itself holds up all the others.
"""

import math
import os
import time
from pathlib import Path
from typing import Self

import psutil
import torch

VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
WORK_PER_THREAD = 500_000  # multiply-adds in a step; less is done before another thread has woken
WINDOW = 0.1  # seconds over which the load is measured, at least: the system counts in hundredths
NOISE = 0.3  # cores' worth of other processes' work that takes no core away


class Threads:
    """Inside this block torch has the threads that the work can feed and the free cores can run.

    It has one until `expect` is called, and afterwards those that it had before. A number that the user
    has set is left alone. The block may be entered again.
    """

    def __init__(self) -> None:
        self._before = torch.get_num_threads()
        self._managed = self._before > 1 and not _set_by_user(self._before)
        self._wanted, self._free = 1, _free_now() if self._managed else 1
        self._since = _clocks() if self._managed else (0.0, 0.0)

    def __enter__(self) -> Self:
        self.adjust()
        return self

    def __exit__(self, *error: object) -> None:
        self._use(self._before)

    def expect(self, work: float) -> None:
        """Say how many multiply-adds a step takes."""
        self._wanted = int(max(1, min(self._before, work // WORK_PER_THREAD)))
        self.adjust()

    def adjust(self) -> None:
        """Follow the machine's load. Cheap enough to call every few steps."""
        if self._managed and self._wanted > 1 and time.monotonic() - self._since[0] >= WINDOW:
            now = _clocks()
            taken = (now[1] - self._since[1]) / (now[0] - self._since[0])
            self._free, self._since = max(1, len(_cpus()) - math.ceil(taken - NOISE)), now
        self._use(min(self._wanted, self._free))

    def _use(self, threads: int) -> None:
        if self._managed and threads != torch.get_num_threads():
            torch.set_num_threads(threads)


def _cpus() -> set[int]:
    """Those on which this process may run."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _free_now() -> int:
    """A first guess, for runs shorter than a window, from the threads that Linux says are running."""
    try:
        tasks = Path("/proc/self/task").glob("*/stat")  # torch's own spin for a while after their last work
        ours = sum(task.read_text().rpartition(") ")[2].startswith("R") for task in tasks)
        running = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
    except (OSError, ValueError, IndexError):
        return 1
    return max(1, len(_cpus()) - max(0, running - ours)) if running else 1


def _clocks() -> tuple[float, float]:
    """The time, and the seconds that other processes have spent on our CPUs."""
    ours = _cpus()
    times = [each for cpu, each in enumerate(psutil.cpu_times(percpu=True)) if cpu in ours]
    busy = sum(each.user + each.system + getattr(each, "nice", 0) for each in times)
    return time.monotonic(), busy - time.process_time()


def _set_by_user(threads: int) -> bool:
    """torch does not say. Left alone, it takes a thread for each CPU, or for each core, that it can use."""
    siblings = (Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list") for cpu in _cpus())
    cores = {path.read_text() for path in siblings if path.exists()}
    defaults = len(_cpus()), len(cores), psutil.cpu_count(logical=False), torch.get_num_interop_threads()
    return any(map(os.environ.get, VARIABLES)) or threads not in defaults

"""An elastic job under 100 kills and freezes

Six ranks on a ring train a small perceptron on scikit-learn's digits with Adam, under torchrun, for 1,500
steps that each include a pause of 0.05 s. At random moments, 0.6 s apart on average, a random rank is
killed or is frozen for up to 5 s, whether or not the last has recovered. The timeout is 3 s. Rank 3 is
spared, so that its threads, descriptors and memory can be compared before and after. The loss is that of
the final mean, on all rows, and is compared with the same job without faults.
"""

import os
import random
import signal
import statistics
import tempfile
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from benchmarks.common import Figure, report
from benchmarks.support.faults import Job, on_one_host

RANKS, SPARED, FAULTS, APART = 6, 3, 100, 0.6
SETTINGS = {"steps": 1500, "pause": 0.05, "lr": 2e-4}


def send(pid, number):
    with suppress(ProcessLookupError):
        os.kill(pid, number)
        return True


def storm(job):
    """How many faults of each kind struck a process."""
    draws, struck, thaws = random.Random(0), Counter(), []
    while struck.total() < FAULTS:
        time.sleep(draws.uniform(0, 2 * APART))
        pid = job.pid(draws.choice([rank for rank in job.ranks if rank != SPARED]))
        if draws.random() < 0.6:
            struck["kills"] += bool(send(pid, signal.SIGKILL))
        elif send(pid, signal.SIGSTOP):
            struck["freezes"] += 1
            thaws.append(threading.Timer(draws.uniform(0, 5), send, (pid, signal.SIGCONT)))
            thaws[-1].start()
    for thaw in thaws:
        thaw.join()
    return struck


def main():
    with tempfile.TemporaryDirectory() as folder:
        with Job(Path(folder, "calm"), RANKS, **SETTINGS) as calm:
            calm.launch(on_one_host(RANKS)).wait()
            unbroken = calm.result(SPARED)["loss"]
        with Job(Path(folder, "storm"), RANKS, **SETTINGS) as job:
            launch = job.launch(on_one_host(RANKS))
            job.running()
            time.sleep(2)
            before, struck = job.steps(SPARED)[-20:], storm(job)
            job.running()  # which fails unless the faults all fell within the training
            status, after, result = launch.wait(), job.steps(SPARED)[-20:], job.result(SPARED)
            # Any ending of a script but by our kills.
            failures = job.log.count("starts again") - job.log.count("signal 9, and starts again")

    def gained(what, key, unit="", scale=1, **bound):
        first, last = (statistics.median(step[key] for step in steps) / scale for steps in (before, after))
        detail = f"{last:.0f} against {first:.0f}"
        return Figure(f"{what} gained by the spared rank", last - first, unit, detail=detail, **bound)

    faults = f"{struck['kills']} kills and {struck['freezes']} freezes"
    losses = f"{result['loss']:.4f} against {unbroken:.4f}"
    figures = [
        Figure("Processes that failed by themselves", failures, "", at_most=0, detail=faults),
        Figure("Loss over the unbroken job's", result["loss"] / unbroken, "×", 0.95, 1.05, losses),
        Figure("Ranks in the final mean", len(result["alive"]), "", at_least=RANKS),
        gained("Threads", "threads", at_most=0),
        gained("Descriptors", "files", at_most=0),
        gained("Memory", "bytes", "MB", 1e6),
        Figure("Exit status of torchrun", status, "", 0, 0),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    main()

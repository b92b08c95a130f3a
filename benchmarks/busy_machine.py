"""A busy machine

The time of `td.train` with the threads that it chooses: beside a process that keeps one core busy, over the
time on one thread; and on the idle machine, over the time on all of torch's threads. Each is a median of 9
runs, taken in turns. "Large" is softmax regression on 8,000 random rows of 300 features, for 20 steps.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import numpy as np

from benchmarks.common import Figure, medians, report

for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):  # before torch reads them
    os.environ.pop(variable, None)


@contextmanager
def one_core_taken():
    spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        spinner.kill()
        spinner.wait()


def main():
    import torch

    import torchdec as td

    def on(threads, train):
        """As a user who has set them."""
        os.environ["OMP_NUM_THREADS"] = str(threads)
        torch.set_num_threads(threads)
        train()
        torch.set_num_threads(most)
        del os.environ["OMP_NUM_THREADS"]

    def ratio(what, train, threads, at_most):
        chosen, fixed = medians(train, partial(on, threads, train), repeats=9)
        return Figure(what, chosen / fixed, at_most=at_most, detail=f"{chosen:.2f} s against {fixed:.2f} s")

    most, rows = torch.get_num_threads(), np.random.default_rng(0).normal(size=(8000, 300))
    train = partial(td.train, progress=False)
    cases = {
        "Digits": partial(train, "digits"),
        "Digits, 300 steps of APAPC": partial(train, "digits", method="APAPC", steps=300),
        "Large": partial(train, rows, rows[:, :10].argmax(1), steps=20, tol=0.0),
    }
    with one_core_taken():
        figures = [ratio(f"{name}: busy, over one thread", case, 1, 1.5) for name, case in cases.items()]
    figures += [ratio(f"{name}: idle, over all threads", case, most, 1.1) for name, case in cases.items()]
    report(__file__, figures)


if __name__ == "__main__":
    main()

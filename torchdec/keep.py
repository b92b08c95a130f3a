"""Run a script as one rank of an elastic job, and start it again whenever it dies.

    torchrun --nproc-per-node 4 -m torchdec.keep train.py

torchrun sees only this keeper, so one death ends nothing else. Without torchrun, set RANK, WORLD_SIZE and
MASTER_ADDR.
"""

import argparse
import ctypes
import gc
import importlib
import os
import runpy
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import FrameType

import numpy as np
import psutil
import torch

from torchdec.network.elastic import job as jobs
from torchdec.network.elastic import transport
from torchdec.network.elastic.journal import Progress, say

TRIES = 5
KILLS_PER_TRY = 4  # a kill may be the script's fault too, as when it runs out of memory
HEALTHY = 60.0  # seconds, after which a try that has come further than all before it clears the count
GRACE = 5.0  # seconds that the script is given to end by itself
POLL = 0.02
PRELOADED = ("torch._dynamo", "torchdec.optim.deep.gossip", "torchdec.run.checkpoint", "torchdec.run.monitor")
ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
KILLS = (-signal.SIGKILL, -signal.SIGTERM)
_DEATH_SIGNAL, _NAME, _SUBREAPER = 1, 15, 36  # options of Linux's prctl


class Keeper:
    def __init__(self, job: jobs.Job, tries: int) -> None:
        self.job, self.tries, self.born = job, tries, time.time()
        self.errors = self.kills = self.furthest = self.failure = 0
        self.signalled: int | None = None

    def keep(self) -> int | None:
        """The exit status in the keeper, and None in each new process that is to run the script."""
        handlers = {number: signal.getsignal(number) for number in ENDING}
        handlers = {number: old for number, old in handlers.items() if old != signal.SIG_IGN}  # as by nohup
        for number in handlers:
            signal.signal(number, self._note_signal)
        _prctl(_SUBREAPER, 1)  # so that the script's own children can be ended after it
        self.job.write(f"keeper-{self.job.rank}", str(os.getpid()))
        news, status = "runs as", None
        while status is None:
            self.job.remove(f"progress-{self.job.rank}")
            began, keeper = time.monotonic(), os.getpid()
            if not (child := os.fork()):
                for number, old in handlers.items():
                    signal.signal(number, old)
                _prctl(_DEATH_SIGNAL, signal.SIGKILL)
                if os.getppid() != keeper or self.signalled:
                    os._exit(1)
                return None
            say(f"rank {self.job.rank} {news} process {child}")
            code = self._await(child)
            _end_descendants()
            status = self._verdict(code, time.monotonic() - began)
            news = f"{_described(code)}, and starts again as"
        self.job.leave()
        return status

    def _await(self, child: int) -> int:
        deadline, steps = None, [signal.SIGCONT, signal.SIGTERM, signal.SIGKILL]
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            now = time.monotonic()
            if not (self.signalled or self._is_left_behind(child)):
                deadline = None
            elif not self.signalled:
                if now > (deadline := deadline or now + GRACE):
                    os.kill(child, signal.SIGKILL)
            elif steps and now >= (deadline or now):
                # Ctrl-C has reached the whole process group, and a second would break into its clean-up.
                os.kill(child, sent := steps.pop(0))
                deadline = now + GRACE * (sent != signal.SIGCONT or self.signalled == signal.SIGINT)
            time.sleep(POLL)
        return os.waitstatus_to_exitcode(ended[1])

    def _verdict(self, code: int, seconds: float) -> int | None:
        """The keeper's exit status, or None to try again."""
        rank, progress = self.job.rank, Progress.of(self.job)
        if self.signalled:
            return 128 + self.signalled
        if code == 0:
            if progress.saw_the_end:
                self.job.write("ended", repr(time.time()))
            return 0
        if progress.clock > self.furthest:
            self.furthest, self.kills = progress.clock, 0
            self.errors *= seconds < HEALTHY
        if code in KILLS:
            self.kills += 1
            self.failure *= not progress.clock  # it had got over the error
        elif not progress.hopeless:
            self.errors, self.failure = self.errors + 1, _status(code)
        if self._job_has_ended():
            say(f"the job has ended without rank {rank}, which {_described(code)}")
            return self.failure
        if progress.hopeless:
            say(f"rank {rank} stops, since it cannot reach enough of the others")
        elif self.errors >= self.tries:
            say(f"rank {rank} stops after {self.errors} tries that failed; the last {_described(code)}")
        elif self.kills >= KILLS_PER_TRY * self.tries:
            say(f"rank {rank} stops after {self.kills} tries that were killed without coming further")
        else:
            return None
        return _status(code)

    def _job_has_ended(self) -> bool:
        return float(self.job.read("ended") or 0) > self.born

    def _is_left_behind(self, child: int) -> bool:
        """Whether it is frozen, or still trains, although a rank of this host has seen the job's end."""
        return self._job_has_ended() and (
            Progress.of(self.job).needs_others or psutil.Process(child).status() == psutil.STATUS_STOPPED
        )

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        self.signalled = self.signalled or number


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torchdec.keep", description=__doc__.partition("\n")[0])
    parser.add_argument("--tries", type=int, default=TRIES, help=f"before giving up (default: {TRIES})")
    parser.add_argument("-m", dest="module", action="store_true", help="the script is a module's name")
    parser.add_argument("script")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the script's own")
    args = parser.parse_args()
    if args.tries < 1:
        parser.error(f"--tries must be at least 1, got {args.tries}")
    if not args.module and not Path(args.script).exists():
        parser.error(f"the script {args.script} does not exist: check the path, or put -m before a module")
    try:
        transport.kept = job = jobs.from_environment()
    except (ValueError, OSError) as error:
        sys.exit(f"torchdec: {error}")
    os.environ.setdefault("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # torch's other check spoils CUDA for a fork
    for name in PRELOADED:
        importlib.import_module(name)
    gc.freeze()  # or each try's first collection would copy all these objects' pages
    if (status := Keeper(job, args.tries).keep()) is not None:
        os._exit(status)  # it has nothing to flush, and unloading torch takes a second
    _prctl(_NAME, f"torchdec-{job.rank}".encode())
    np.random.seed()  # or every try would draw the same numbers
    torch.default_generator.seed()
    sys.argv = [args.script, *args.arguments]
    if args.module:
        runpy.run_module(args.script, run_name="__main__", alter_sys=True)
    else:
        sys.path[0] = str(Path(args.script).resolve().parent)
        runpy.run_path(args.script, run_name="__main__")


def _end_descendants() -> None:
    left = psutil.Process().children(recursive=True)
    for process in left:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(left, GRACE)


def _described(code: int) -> str:
    return f"was ended by signal {-code}" if code < 0 else f"exited with status {code}"


def _status(code: int) -> int:
    return 128 - code if code < 0 else code


def _prctl(option: int, value: int | bytes) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


if __name__ == "__main__":
    main()

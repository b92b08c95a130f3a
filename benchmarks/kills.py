"""Recovery from kills

`torchdec run --resume` on two ranks under `torchrun --max-restarts`. After each restart has made progress, a
random worker gets SIGKILL: in turn at a random moment, and while a checkpoint is half written. The final
model is compared with that of an unbroken run.
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import torch

from benchmarks.common import Figure, report
from torchdec.run.config import dump_config, load_config
from torchdec.run.job import Run

PATIENCE = 180  # seconds to wait for a restart


def survive(kills, folder):
    """The restarts that took place, how many kills left a half-written save, and the model's distance."""
    settings = {"nodes": 5, "method": "NIDS", "batch_size": 16, "tol": 0.0, "steps": 250 * (kills + 1)}
    Run(load_config(out=str(folder / "unbroken"), **settings)).execute()
    config, saves = folder / "run.toml", folder / "killed" / "checkpoints"
    config.write_text(dump_config(load_config(out=str(saves.parent), checkpoint_every=20, **settings)))
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", f"--max-restarts={kills}"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += ["-m", "torchdec", "run", config, "--resume"]

    def steps(*, whole):
        return {path.name for path in saves.glob("step-*") if (path / "manifest.json").exists() == whole}

    generator, seen, torn = random.Random(0), set(), 0
    with (folder / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as job:

        def until(condition, pause=0.01):
            deadline = time.monotonic() + PATIENCE
            while not (outcome := condition()):
                if job.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError((folder / "log").read_text()[-3000:])
                time.sleep(pause)
            return outcome

        try:
            for kill in range(kills):
                workers = until(lambda: len(new := _children(job.pid) - seen) == 2 and sorted(new))
                seen.update(workers)
                known = steps(whole=True)
                newest = until(lambda known=known: max(steps(whole=True) - known, default=""))
                if kill % 2:
                    until(lambda newest=newest: max(steps(whole=False), default="") > newest, 0.0002)
                else:
                    time.sleep(generator.uniform(0, 0.05))
                os.kill(generator.choice(workers), signal.SIGKILL)
                until(lambda: not _children(job.pid) & seen)
                torn += max(steps(whole=False), default="") > max(steps(whole=True))
            status = job.wait(PATIENCE)
        finally:
            job.terminate()
    if status:
        raise RuntimeError((folder / "log").read_text()[-3000:])
    killed, unbroken = (
        torch.load(folder / name / "model.pt")["state_dict"] for name in ("killed", "unbroken")
    )
    return len(seen) // 2, torn, float((killed["weight"] - unbroken["weight"]).abs().max())


def _children(pid):
    return {child.pid for child in psutil.Process(pid).children()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        restarts, torn, distance = survive(20, Path(scratch))
    figures = [
        Figure("Kills survived", restarts, "", at_least=20),
        Figure("Of those, during a save", torn, "", at_least=1),
        Figure("Largest difference from the unbroken run's weights", distance, "", at_most=1e-10),
    ]
    report(__file__, figures)

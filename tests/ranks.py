"""Run a test module's `ranks_*` functions under torchrun, all in one launch.

def ranks_mix():                       # runs on every rank; returns anything picklable
    ...
def test_mix():
    per_rank = on_ranks(ranks_mix)     # the first call launches, the later ones look up
"""

import functools
import importlib
import pickle
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[1]


def torchrun(ranks, *arguments, **options):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", str(ranks)]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 600, **options}
    return subprocess.run([*command, *map(str, arguments)], check=False, **options)


def on_ranks(function, ranks=3):
    """What `function` returned on each rank. Fails with the traceback if it raised."""
    outcomes = [results[function.__name__] for results in _launch(function.__module__, ranks)]
    for rank, (failure, _) in enumerate(outcomes):
        assert failure is None, f"on rank {rank}:\n{failure}"
    return [value for _, value in outcomes]


@functools.cache
def _launch(module, ranks):
    with tempfile.TemporaryDirectory() as folder:
        done = torchrun(ranks, "-m", "tests.ranks", module, folder)
        assert done.returncode == 0, done.stderr[-5000:]
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def _work(module, folder):
    import torchdec as td

    rank = td.Network("ring", timeout=120).transport.rank
    results = {}
    for name, function in list(vars(importlib.import_module(module)).items()):
        if name.startswith("ranks_"):
            try:
                results[name] = None, function()
            except Exception:
                results[name] = traceback.format_exc(), None
    Path(folder, str(rank)).write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    _work(*sys.argv[1:])

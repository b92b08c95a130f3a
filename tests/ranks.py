"""Run a test module's `ranks_*` functions under torchrun, all in one launch.

def ranks_mix():                       # runs on every rank; returns anything picklable
    ...
def test_mix():
    per_rank = on_ranks(ranks_mix)     # the first call launches, the later ones look up

While working on a few of them, set RANKS_ONLY to a pattern of their names.
"""

import functools
import gc
import importlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
import traceback
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]


def torchrun(ranks, *arguments, **options):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", str(ranks)]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1"]
    options = {"cwd": ROOT, "capture_output": True, "text": True, "timeout": 2400, **options}
    return subprocess.run([*command, *map(str, arguments)], check=False, **options)


def on_ranks(function, ranks=3):
    """What `function` returned on each rank. Fails with the traceback if it raised."""
    launched = _launch(function.__module__, ranks)
    assert not isinstance(launched, str), launched
    outcomes = [results[function.__name__] for results in launched]
    for rank, (failure, _) in enumerate(outcomes):
        assert failure is None, f"on rank {rank}:\n{failure}"
    return [value for _, value in outcomes]


@functools.cache
def _launch(module, ranks):
    with tempfile.TemporaryDirectory() as folder:
        done = torchrun(ranks, "-m", "tests.ranks", module, folder)
        if done.returncode:  # an exception would not be cached, and each test would launch again
            return done.stderr[-5000:]
        return [pickle.loads(Path(folder, str(rank)).read_bytes()) for rank in range(ranks)]


def shared_folder():
    """A new folder that all ranks of the launch see, and that goes when it ends."""
    import torchdec as td

    return Path(td.Network("complete").transport.gather_objects(tempfile.mkdtemp(dir=sys.argv[2]))[0])


@contextmanager
def lasting_objects():
    """Keep the garbage collector off what is imported here: it would search all that again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _work(module, folder):
    with lasting_objects():
        import torchdec as td

        rank = td.Network("ring", timeout=300).transport.rank
        results, functions = {}, vars(importlib.import_module(module))
    for name, function in list(functions.items()):
        if name.startswith("ranks_") and re.search(os.environ.get("RANKS_ONLY", ""), name):
            try:
                results[name] = None, function()
            except Exception:
                results[name] = traceback.format_exc(), None
    Path(folder, str(rank)).write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    _work(*sys.argv[1:])

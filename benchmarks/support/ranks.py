"""Four ranks of one thread each, optionally in a network namespace of their own with a slow loopback."""

import os
import shlex
import sys
import sysconfig

from benchmarks.common import last_json

RANKS = 4


def shaping(verb, rate, burst="256kb", queue="100ms"):
    """The command that adds or changes the limit, inside the namespace."""
    return f"tc qdisc {verb} dev lo root tbf rate {rate} burst {burst} latency {queue}"


def launch(module, *arguments, rate=None, python=sys.executable):
    """Run a module under torchrun, and parse the last line printed. `rate` is in tc's words, as "2gbit"."""
    command = [python, "-m", "torch.distributed.run", "--nproc-per-node", RANKS, "--rdzv-backend", "c10d"]
    command += ["--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1", "-m", module, *arguments]
    if rate:  # the namespace, and the limit with it, ends with the command
        script = f"ip link set lo up && {shaping('add', rate)} && exec {shlex.join(map(str, command))}"
        command = ["unshare", "--net", *(["--map-root-user"] if os.getuid() else []), "sh", "-c", script]
    # A peer's interpreter borrows this one's torch, which is gigabytes and must be the same for both.
    variables = {
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": sysconfig.get_path("purelib"),
    }
    return last_json(command, env={**os.environ, **variables, "LOGURU_LEVEL": "WARNING"})

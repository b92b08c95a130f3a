"""An elastic job on two hosts that lose each other

The hosts are network namespaces with three ranks each, which train a small perceptron on scikit-learn's
digits on a ring, with a pause of 0.05 s in each step and a timeout of 3 s. First the link is cut for 20 s.
Then the second host vanishes, link and processes, and is relaunched by torchrun. Then the first vanishes,
and its keepers are started by hand. Speed is that of the slowest rank that is left, over its speed before
the faults. The distance is that of two ranks on different hosts, in one row of the last layer and over its
norm. It needs root and iproute2.
"""

import math
import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.common import ROOT, Figure, report
from benchmarks.support.faults import KEPT, TORCHRUN, Job, lasting

HOSTS = {"a": range(3), "b": range(3, 6)}
CUT, GONE, SETTLE = 20, 8, 3


def on(host, *command):
    return ["bash", "-c", 'on "$@"', "bash", host, *command]


def link(host, state):
    subprocess.run(["ip", "-n", host, "link", "set", f"v{host}", state], check=True)


def by_torchrun(job, host):
    options = [
        "--nnodes",
        2,
        "--node-rank",
        "ab".index(host),
        "--master-addr",
        "host-a",
        "--nproc-per-node",
        3,
    ]
    return [job.launch(on(host, *TORCHRUN, *options, *KEPT))]


def by_hand(job, host):
    common = {"WORLD_SIZE": "6", "MASTER_ADDR": "host-a", "TORCHDEC_PEERS": "host-b"}
    return [job.launch(on(host, sys.executable, *KEPT), RANK=str(rank), **common) for rank in HOSTS[host]]


def vanish(host, launches):
    link(host, "down")
    for launch in launches:
        for process in [psutil.Process(launch.pid), *psutil.Process(launch.pid).children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def distance(job):
    ours, theirs = (job.steps(rank)[-1]["weights"] for rank in (1, 4))
    return math.dist(ours, theirs) / math.hypot(*ours)


def measure(job):
    launches = {host: by_torchrun(job, host) for host in HOSTS}
    job.running()
    time.sleep(SETTLE)
    speed, near = job.speed(job.ranks, *lasting(5)), distance(job)

    def recovery(name, ranks, window, apart=""):
        yield Figure(f"{name}: speed meanwhile", 100 * job.speed(ranks, *window) / speed, "%", at_least=90)
        job.running()
        time.sleep(SETTLE)
        what, detail = (
            f"{name}: distance {SETTLE} s after all have rejoined",
            f"{100 * near:.2f}% before{apart}",
        )
        yield Figure(what, 100 * distance(job), "%", at_most=1, detail=detail)

    link("b", "down")
    window, far = lasting(CUT), distance(job)
    link("b", "up")
    yield from recovery("Link cut", job.ranks, window, f", {100 * far:.1f}% at the end of the cut")
    for host, other, name, start in (("b", "a", "Second", by_torchrun), ("a", "b", "First", by_hand)):
        vanish(host, launches[host])
        window = lasting(GONE)
        link(host, "up")
        launches[host] = start(job, host)
        yield from recovery(f"{name} host gone", HOSTS[other], window)
    (job.folder / "stop").touch()
    statuses = [launch.wait() for host in HOSTS for launch in launches[host]]
    yield Figure(
        "Different final means", len({job.result(rank)["loss"] for rank in job.ranks}), "", at_most=1
    )
    yield Figure("Launches that exit with an error", sum(map(bool, statuses)), "", at_most=0)


def main():
    if "WORK" in os.environ and "INSIDE" in os.environ:  # as the rig sets them
        os.environ.pop("GLOO_SOCKET_IFNAME", None)
        os.environ["TORCHDEC_SECRET"] = secrets.token_hex(16)
        with Job(Path(os.environ["WORK"], "job"), 6, pause=0.05, weights=True) as job:
            report(__file__, list(measure(job)))
        return
    with tempfile.TemporaryDirectory() as folder:
        script = 'export -f on; "$PYTHON" -m benchmarks.elastic_hosts'
        command = ["bash", ROOT / "tests" / "network" / "two_hosts.sh", folder, script]
        subprocess.run(
            command, cwd=ROOT, env=os.environ | {"PYTHON": sys.executable, "TMPDIR": folder}, check=True
        )


if __name__ == "__main__":
    main()

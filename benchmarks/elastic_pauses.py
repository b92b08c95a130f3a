"""Elastic training beside torchft

Four ranks train a small perceptron on scikit-learn's digits with Adam, and each step includes a pause of
0.1 s, which stands for a device's work. After 8 s without a fault, one rank is slowed five times for 8 s.
Then each rank in turn is killed, and each is frozen for 4 s. A killed rank is forked again at once from a
process that has made the imports, and has rejoined when it has taken a step with the others' weights.

torchdec runs a ring under torchrun, with a timeout of 3 s. torchft 0.2.0 averages by `Manager.allreduce`,
with timeouts of 3 s and a heartbeat timeout of 1 s, in a network namespace that has only a loopback. It
averages exact gradients in every step, which is a stronger guarantee. Its lighthouse is spared.
"""

import os
import signal
import statistics
import sysconfig
import tempfile
import time
from pathlib import Path

from benchmarks.common import ROOT, Figure, peer_python, report
from benchmarks.support.faults import Job, lasting, on_one_host

RANKS, WINDOW, FREEZE = 4, 8, 4
# torchft borrows this environment's torch, so its other needs are listed. It fails with later telemetry.
TELEMETRY = ("api", "sdk", "proto", "exporter-otlp-proto-http", "exporter-otlp-proto-common")
NEEDS = [f"opentelemetry-{name}==1.39.1" for name in TELEMETRY]
NEEDS += [
    "opentelemetry-semantic-conventions==0.60b1",
    "googleapis-common-protos",
    "importlib-metadata==8.7.0",
]
NEEDS += ["zipp==3.23.0", "protobuf<7", "requests", "urllib3", "idna", "certifi"]


def fault(job, rank, kind):
    """The survivors' longest step, and the seconds until the rank is back."""
    old, start = job.pid(rank), time.monotonic()
    os.kill(old, signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
    others, free = [other for other in job.ranks if other != rank], start
    if kind == "freeze":
        free = lasting(FREEZE)[1]
    reached = max(job.steps(other)[-1]["step"] for other in others)
    if kind == "freeze":
        os.kill(old, signal.SIGCONT)
    back = job.next_step(rank, free, lambda s: s["step"] >= reached and (kind == "freeze" or s["pid"] != old))
    job.running()
    return job.longest(others, start, lasting(0.5)[1]), back["time"] - free


def measure(folder, command, **variables):
    with Job(folder, RANKS, pause=0.1) as job:
        job.launch(command, **variables)
        job.running()
        time.sleep(2)
        calm = lasting(WINDOW)
        (job.folder / "slow-0").touch()
        time.sleep(1)
        slowed = lasting(WINDOW)
        (job.folder / "slow-0").unlink()
        time.sleep(1)
        faults = {kind: [fault(job, rank, kind) for rank in job.ranks] for kind in ("kill", "freeze")}
        speeds = [job.speed(job.ranks[1:], *window) for window in (calm, slowed)]
        return job.longest(job.ranks, *calm), speeds, faults


def figures(name, calm, speeds, faults, checked):
    def bound(**limit):
        return limit if checked else {}

    for kind, results in faults.items():
        longest = max(pause for pause, _ in results)
        what = f"{name}: time added to the survivors' longest step by a {kind}"
        detail = f"{longest:.2f} s against {calm:.2f} s"
        yield Figure(what, round(longest - calm, 3), "s", detail=detail, **bound(at_most=0.2))
    for kind, event in (("kill", "kill"), ("freeze", "thaw")):
        returns = [seconds for _, seconds in faults[kind]]
        what, detail = (
            f"{name}: slowest rejoining after a {event}",
            f"median {statistics.median(returns):.2f} s",
        )
        yield Figure(what, max(returns), "s", detail=detail, **bound(at_most=2))
    what = f"{name}: speed that the others keep beside the slow rank"
    detail = f"{speeds[1]:.2f} steps a second against {speeds[0]:.2f}"
    yield Figure(what, 100 * speeds[1] / speeds[0], "%", detail=detail, **bound(at_least=95))


def main():
    python = peer_python("torchft", "--no-deps", "torchft==0.2.0", *NEEDS)
    enclosed = ["unshare", "--net", "--uts", *(["--map-root-user"] if os.getuid() else []), "sh", "-c"]
    enclosed += ['ip link set lo up && hostname 127.0.0.1 && exec "$@"', "sh"]
    paths = [ROOT, *python.parents[1].glob("lib/*/site-packages"), sysconfig.get_path("purelib")]
    with tempfile.TemporaryDirectory() as folder:
        ours = measure(Path(folder, "ours"), on_one_host(RANKS))
        theirs = measure(
            Path(folder, "theirs"),
            [*enclosed, python, "-m", "benchmarks.support.torchft_side"],
            PYTHONPATH=os.pathsep.join(map(str, paths)),
            GLOO_SOCKET_IFNAME="lo",
        )
    pairs = zip(figures("torchdec", *ours, True), figures("torchft", *theirs, False), strict=True)
    report(__file__, [figure for pair in pairs for figure in pair])


if __name__ == "__main__":
    main()

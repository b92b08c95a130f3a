"""One rank of the benchmarks with faults."""

import json
import sys

import psutil
import torch

import torchdec as td
from benchmarks.support.fault_work import Work


def main():
    net = td.Network("ring", elastic=True, timeout=3)
    work, process = Work(sys.argv[1], net.transport.rank), psutil.Process()
    opt = td.optim.Gossip(work.optimizer, net)
    for step in opt.until(work.settings.get("steps", 10**9)):
        opt.zero_grad()
        work.backward(step)
        opt.step()
        held = {
            "threads": process.num_threads(),
            "files": process.num_fds(),
            "bytes": process.memory_info().rss,
        }
        if work.settings.get("weights"):
            held["weights"] = work.model[2].weight[0].tolist()
        work.log(step=step, alive=len(net.alive), **held)
        if work.flagged("stop"):
            break
    with torch.no_grad():
        result = {"loss": work.loss(net.averaged(work.model)).item(), "alive": net.alive}
    (work.folder / f"result-{work.rank}").write_text(json.dumps(result))


if __name__ == "__main__":
    main()

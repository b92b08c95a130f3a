"""torchft's lighthouse and replicas, for benchmarks/elastic_pauses.py. It runs in torchft's environment.

As under torchdec.keep, a replica is forked after the imports, and again whenever it dies.
"""

import importlib
import multiprocessing
import signal
import sys
import time
from datetime import timedelta

import torch
from torch.distributed import TCPStore
from torchft import Manager, ProcessGroupGloo
from torchft.coordination import LighthouseServer

from benchmarks.support.fault_work import Work

RANKS, TIMEOUT, PORT = 4, timedelta(seconds=3), 29510


def lighthouse():
    server = LighthouseServer(f"127.0.0.1:{PORT}", 2, join_timeout_ms=100, heartbeat_timeout_ms=1000)
    signal.pause()
    server.shutdown()


def replica(folder, rank):
    work, store = Work(folder, rank), TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    model, optimizer = work.model, work.optimizer

    def load(state):
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])

    manager = Manager(
        ProcessGroupGloo(TIMEOUT),
        load,
        lambda: {"model": model.state_dict(), "optimizer": optimizer.state_dict()},
        min_replica_size=2,
        timeout=TIMEOUT,
        rank=0,
        world_size=1,
        store_addr="127.0.0.1",
        store_port=store.port,
        lighthouse_addr=f"http://127.0.0.1:{PORT}",
        replica_id=str(rank),
        hostname="127.0.0.1",
    )
    while True:
        manager.start_quorum()
        optimizer.zero_grad()
        work.backward(manager.current_step())
        gradients = [p.grad for p in model.parameters()]
        manager.allreduce(flat := torch.cat([grad.flatten() for grad in gradients])).wait()
        if manager.should_commit():
            for grad, mean in zip(gradients, flat.split([g.numel() for g in gradients]), strict=True):
                grad.copy_(mean.view_as(grad))
            optimizer.step()
            work.log(step=manager.current_step(), alive=manager.num_participants())


def main():
    importlib.import_module("torch._dynamo")
    forks, replicas = multiprocessing.get_context("fork"), {}
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    (server := forks.Process(target=lighthouse)).start()
    try:
        while True:
            for rank in range(RANKS):
                if rank not in replicas or not replicas[rank].is_alive():
                    replicas[rank] = forks.Process(target=replica, args=(sys.argv[1], rank))
                    replicas[rank].start()
                    print(f"rank {rank} runs as process {replicas[rank].pid}", flush=True)
            time.sleep(0.02)
    finally:
        for process in (server, *replicas.values()):
            process.kill()


if __name__ == "__main__":
    main()

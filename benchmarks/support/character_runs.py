"""One rank's side of benchmarks/time_to_loss.py: curves of the held-out loss, or seconds per step."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchdec as td
from benchmarks.support.ranks import shaping
from recipes.slow_link import BATCH, WARM_UP, Transformer, read

TRAIN, HELD_OUT, CHARACTERS = read()
EVERY = 20  # steps between evaluations


def alone(model, adamw):
    return model, adamw


def ddp(model, adamw):
    model = DistributedDataParallel(model, init_sync=False)
    model.register_comm_hook(None, default_hooks.fp16_compress_hook)
    return model, adamw


def power_sgd(model, adamw, rank):
    model = DistributedDataParallel(model, init_sync=False)
    state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2)
    model.register_comm_hook(state, default_hooks.bf16_compress_wrapper(powerSGD_hook.powerSGD_hook))
    return model, adamw


def local_sgd(model, adamw, period):
    return model, PostLocalSGDOptimizer(adamw, PeriodicModelAverager(period, warmup_steps=period - 1))


def diloco(model, adamw, period, outer, compressor=None):
    nesterov = partial(torch.optim.SGD, lr=outer[0], momentum=outer[1], nesterov=True)
    options = {"local_steps": period, "server_optimizer": nesterov, "compressor": compressor}
    return model, td.optim.FedAvg(adamw, td.Network("server"), **options)


def gossip(model, adamw, **options):
    net = td.Network("one-peer-exponential")
    return model, td.optim.Gossip(adamw, net, stream=True, wire_dtype=torch.int8, **options)


METHODS = {method.__name__: method for method in (alone, ddp, power_sgd, local_sgd, diloco, gossip)}


class Run:
    """A seed gives every method the same start and the same batches."""

    def __init__(self, method, lr=0.001, seed=0, **options):
        torch.manual_seed(seed)
        self.model, self.mean = Transformer(CHARACTERS), Transformer(CHARACTERS)
        adamw = torch.optim.AdamW(self.model.parameters(), lr)
        self.schedule = torch.optim.lr_scheduler.LinearLR(adamw, 1 / WARM_UP, total_iters=WARM_UP)
        self.wrapped, self.opt = METHODS[method](self.model, adamw, **options)
        self.draws = torch.Generator().manual_seed(seed * dist.get_world_size() + dist.get_rank())

    def train(self, steps):
        for _ in range(steps):
            self.opt.zero_grad()
            self.wrapped(TRAIN[torch.randint(len(TRAIN), (BATCH,), generator=self.draws)]).backward()
            self.opt.step()
            self.schedule.step()

    @torch.no_grad()
    def loss(self):
        """Of the nodes' mean model. Each rank scores a part of the passages."""
        vector_to_parameters(mean(parameters_to_vector(self.model.parameters())), self.mean.parameters())
        return float(mean(self.mean(HELD_OUT.chunk(dist.get_world_size())[dist.get_rank()])))


def mean(tensor):
    dist.all_reduce(tensor)
    return tensor / dist.get_world_size()


def curve(steps, until=0.0, **settings):
    """Pairs of a step and its loss, for so many steps or until the loss is that low."""
    run = Run(**settings)
    points = [(0, run.loss())]
    while points[-1][0] < steps and points[-1][1] > until:
        run.train(EVERY)
        points.append((points[-1][0] + EVERY, run.loss()))
    if dist.get_rank() == 0:
        print(f"{settings}: loss {points[-1][1]:.3f} after {points[-1][0]} steps", file=sys.stderr)
    return points


def carried():
    """The bytes that have crossed the namespace's loopback, headers included."""
    return int(Path("/proc/net/dev").read_text().partition(" lo:")[2].split()[0])


def cost(work):
    """The seconds that the slowest rank takes, and the bytes of all."""
    dist.barrier()
    started, before = time.perf_counter(), carried()
    work()
    seconds = torch.tensor(time.perf_counter() - started)
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds), carried() - before


def step_costs(jobs, slowness, turns):
    """On a link that the nodes' bfloat16 models take `slowness` steps to cross. Jobs take turns."""
    runs = [(job.pop("steps"), Run(**job)) for job in jobs]
    for steps, run in runs:  # past PowerSGD's uncompressed steps, and to the end of a round
        run.train(steps * (3 if steps < 3 else 1))
    free = Run("alone")
    step = statistics.median(cost(partial(free.train, EVERY))[0] for _ in range(7)) / EVERY
    weights = sum(p.numel() for p in free.model.parameters())
    rate = 16 * weights * dist.get_world_size() / (slowness * step)
    if dist.get_rank() == 0:  # packets of Ethernet's size, and no burst that would carry a whole message
        limit = shaping("change", f"{rate:.0f}bit", burst="4kb", queue="2s")
        subprocess.run(f"ip link set lo mtu 1500 && {limit}", shell=True, check=True)
    costs = [[cost(partial(run.train, steps)) for steps, run in runs] for _ in range(turns)]
    each = [
        [statistics.median(values) / steps for values in zip(*samples, strict=True)]
        for (steps, _), samples in zip(runs, zip(*costs, strict=True), strict=True)
    ]
    net = td.Network("one-peer-exponential")
    return {"rate": rate, "steps": each, "averaging": cost(partial(net.averaged, free.model))[0]}


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("jobs", type=json.loads, help="a list of the keywords of Run, each with its steps")
    parser.add_argument("--slowness", type=float, help="time the steps, in place of scoring them")
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    td.Network("complete")  # starts the process group
    if args.slowness:
        result = step_costs(args.jobs, args.slowness, args.turns)
    else:
        result = [curve(**job) for job in args.jobs]
    dist.barrier()
    if dist.get_rank() == 0:
        print(json.dumps(result))


if __name__ == "__main__":
    main()

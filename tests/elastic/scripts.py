"""What the ranks of the tests' jobs run. A test steers them by files in their folder."""

import json
import math
import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import psutil
import torch
from torch import nn
from torch.utils.data import TensorDataset

import torchdec as td
from torchdec.optim.deep import elastic

LONG = 10**6  # steps: the test ends the loop


def tell(kind, **facts):
    with open(f"events-{os.environ['RANK']}", "a") as file:
        file.write(json.dumps({"kind": kind, "pid": os.getpid(), **facts}) + "\n")


def finish(**result):
    Path(f"result-{os.environ['RANK']}").write_bytes(pickle.dumps(result))


def flagged(name):
    return Path(name).exists() or Path(f"{name}-{os.environ['RANK']}").exists()


def wait_for(name):
    while not flagged(name):
        time.sleep(0.01)


class Point(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.x = nn.Parameter(10 * torch.randn(width).double())


def rate(step):
    return 0.05 * (1 + 0.5 * math.cos(step / 7))


def quadratic(
    graph="ring", steps=LONG, timeout=30, pause=0.01, slow=None, save=None, hold=False, adam=False, **gossip
):
    """Node i minimizes |x - i|²/2, from a random start."""
    net = td.Network(graph, elastic=True, timeout=timeout)
    rank, model = net.transport.rank, Point(4 if flagged("odd") else 3)
    inner = (torch.optim.Adam if adam else torch.optim.SGD)(model.parameters(), lr=rate(0))
    opt = td.optim.Gossip(inner, net, **gossip)
    # Each rate follows from the last, so a step too many or too few would show for ever.
    scheduler = torch.optim.lr_scheduler.MultiplicativeLR(opt, lambda step: rate(step) / rate(step - 1))
    if Path("checkpoint").exists():
        td.load("checkpoint", net, model=model, optimizer=opt)
    monitor, process = td.Monitor("curves", net), psutil.Process()
    for step in opt.until(steps, scheduler):
        facts = {"step": step, "x": model.x[0].item(), "lr": opt.param_groups[0]["lr"], "alive": net.alive}
        facts["counted"] = int(opt.state[model.x].get("step", 0))
        opt.zero_grad()
        (loss := (model.x - rank).square().sum() / 2).backward()
        opt.step()
        monitor.log(step, loss=loss)
        swaps = sorted(net.transport.measures["delay"])
        tell("step", **facts, swaps=swaps, threads=process.num_threads(), files=process.num_fds())
        if save and step % save == 0:
            td.save("checkpoint", net, model=model, optimizer=opt)
        if flagged("stop"):
            break
        while flagged("hang"):
            time.sleep(0.01)
        time.sleep(pause * (5 if rank == slow else 1))
    tell("ended")
    if hold:
        wait_for("average")
    mean = net.averaged(model).x.detach()
    tell("averaged")
    if hold:
        wait_for("export")
    finish(own=model.x.detach(), mean=mean, alive=net.alive, rounds=net.rounds, bytes=net.bytes_sent)


def mixing(wire_dtype, graph, period):
    """Nothing but swaps, of models that differ, in several dtypes and layouts."""
    elastic.BEHIND = LONG  # on a busy machine a rank stalls, and to take a neighbour's weights moves the mean
    net = td.Network(graph, elastic=True, timeout=30)
    model = nn.Sequential(nn.Conv2d(3, 5, 2).to(memory_format=torch.channels_last), nn.Linear(7, 3).double())
    opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.1), net, wire_dtype=wire_dtype, period=period)
    loop = opt.until(LONG)
    for p in model.parameters():
        p.data.normal_()
    first = torch.cat([p.detach().flatten() for p in model.parameters()])
    for step in loop:
        opt.step()
        tell("step", step=step, rounds=net.rounds)
        if flagged("stop"):
            break
        time.sleep(0.002)
    loop.close()
    last = torch.cat([p.detach().flatten() for p in model.parameters()])
    finish(first=first, last=last, rounds=net.rounds, bytes=net.bytes_sent, steps=opt.steps)
    net.average(torch.zeros(1))


def after_the_loop():
    """A model with buffers, a NodeLoader, and every call that all ranks make. Rank 1 is absent for them."""
    net = td.Network("complete", elastic=True, timeout=2)
    rank, rows = net.transport.rank, torch.arange(40.0)
    loader = td.data.NodeLoader(TensorDataset(rows[:, None].expand(40, 2), rows), net, 4)
    model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
    opt = td.optim.Gossip(torch.optim.SGD(model.parameters(), 0.01), net)
    for step in opt.until(LONG):
        model(loader.draw()[0][0]).sum().backward()
        opt.step()
        tell("step", step=step, alive=net.alive)
        if flagged("stop"):
            break
        time.sleep(0.01)
    model[1].running_mean.fill_(rank), model[1].num_batches_tracked.fill_(1 + 10 * rank)
    own = torch.tensor([[float(rank)]])
    finish(
        statistics=net.averaged(model)[1].running_mean,
        sums=[net.average(own).item(), net.total(own).item(), net.gather(own).flatten().tolist()],
        scores=td.evaluate(model, loader, lambda outputs, targets: targets)._asdict(),
        shards=loader.shards,
    )


def failing(where):
    tell("try")
    if where == "killed":
        os.kill(os.getpid(), 9)
    net = td.Network("ring", elastic=where != "synchronous", timeout=2)
    opt = td.optim.Gossip(torch.optim.SGD(Point().parameters(), 0.1), net)
    for step in opt.until(40):
        opt.step()
        if where == "loop" and step >= 30:
            raise ZeroDivisionError("in the loop")
        time.sleep(0.01)
    if net.transport.rank == 0:
        net.averaged(Point()) if where == "alone" else sys.exit(3)


def stubborn():
    """It has a child of its own, and cleans up after Ctrl-C."""
    child = subprocess.Popen(["sleep", "600"], start_new_session=True)
    tell("child", child=child.pid)
    try:
        quadratic()
    finally:
        time.sleep(0.2)
        tell("cleaned")

"""Time to a given loss on a very slow link

The transformer of `recipes/slow_link.py` (2 layers, 0.12 million weights) learns the characters of Python's
reference manual on 4 gloo ranks, each with 16 passages of 32 characters a step. AdamW's rate is constant
after 50 steps of warm-up. The loss is that of the nodes' mean model on 128 held-out passages, taken every 20
steps, for one seed. The loss to reach is DDP's after 400 steps, to two decimals.

The iterates do not depend on the link, so the losses come from an unlimited one, and a time is a number of
steps multiplied by the time of a step on the slow one. That is a loopback with packets of 1,500 bytes and no
added latency, which `tc tbf` limits so that the nodes' bfloat16 models take about 30 steps to cross it. There
the methods take turns, and each time is the median of 3 runs over whole periods. Bytes are counted by the
kernel. Gossip alone is charged for averaging the nodes at the end, and PowerSGD's two uncompressed steps are
free.

Gossip streams int8 with period 20. DiLoCo and post-local SGD have the periods at which they send as much.
DiLoCo uploads signs with error feedback, which lets it meet twice as often as in float32. Post-local SGD has
no opening phase of DDP, and PowerSGD sends bfloat16. Each method has the settings that took the fewest steps,
on another seed, among the few that `--tune` tries. PowerSGD of rank 1 did not get there in twice DDP's steps.
"""

import argparse
import json
import math

import numpy as np
from matplotlib import figure, ticker

from benchmarks.common import ROOT, Figure, report
from benchmarks.support.ranks import launch

SLOWNESS, TARGET_STEPS, STEPS, SEEDS, TUNING_SEED = 30, 400, 900, [1], 0
DDP, DILOCO, GOSSIP, ALONE = "DDP with its fp16 hook", "DiLoCo", "Streamed gossip", "alone"
POWER_SGD, LOCAL_SGD = "PowerSGD of rank 4", "Post-local SGD"
TUNED = {
    DDP: {"method": "ddp", "lr": 0.02},
    POWER_SGD: {"method": "power_sgd", "rank": 4, "lr": 0.01},
    LOCAL_SGD: {"method": "local_sgd", "period": 120, "lr": 0.01},
    DILOCO: {"method": "diloco", "period": 60, "compressor": "sign", "outer": (1, 0.3), "lr": 0.01},
    GOSSIP: {"method": "gossip", "period": 20, "outer_momentum": 0.4, "lr": 0.01},
}
GRID = {  # changes to those settings
    DDP: [{"lr": lr} for lr in (0.005, 0.01, 0.02, 0.04)],
    POWER_SGD: [{"lr": 0.005}, {"lr": 0.01}, {"rank": 1, "lr": 0.01}, {"rank": 1, "lr": 0.02}],
    LOCAL_SGD: [{"lr": lr} for lr in (0.005, 0.01, 0.02)],
    DILOCO: [
        *({"outer": outer} for outer in ((1, 0.3), (1, 0.5), (0.7, 0.9))),
        {"outer": (1, 0.5), "lr": 0.005},
        {"period": 70, "compressor": "top-k:10%"},
        {"period": 120, "compressor": None},
    ],
    GOSSIP: [
        {"outer_momentum": share, "lr": lr}
        for share, *rates in ((0, 0.01, 0.02), (0.2, 0.014), (0.4, 0.005, 0.01, 0.02), (0.7, 0.005, 0.01))
        for lr in rates
    ],
}


def on_ranks(jobs, *flags, rate=None):
    return launch("benchmarks.support.character_runs", json.dumps(jobs), *flags, rate=rate)


def loss_after(steps, curve):
    return dict(map(tuple, curve))[steps]


def steps_to(target, curve):
    return next((step for step, loss in curve if loss <= target), math.inf)


def tune():
    """Print the steps that each setting takes. A run ends once it is there."""

    def tried(name, **length):
        jobs = [TUNED[name] | changes | {"seed": TUNING_SEED} | length for changes in GRID[name]]
        return on_ranks(jobs)

    curves = {DDP: tried(DDP, steps=TARGET_STEPS)}
    target = round(min(loss_after(TARGET_STEPS, curve) for curve in curves[DDP]), 2)
    for name in TUNED:
        runs = curves.get(name) or tried(name, steps=STEPS, until=target)
        for changes, curve in zip(GRID[name], runs, strict=True):
            print(f"{name}, {changes}: {steps_to(target, curve)} steps to {target}, last {curve[-1][1]:.3f}")


def mean_curves():
    runs = [on_ranks([job | {"steps": STEPS, "seed": seed} for job in TUNED.values()]) for seed in SEEDS]
    return dict(zip(TUNED, np.mean(runs, 0), strict=True))


def costs():
    """The link's bits a second, each method's seconds and bytes a step, and the seconds of an average."""
    lengths = {"alone": 60, "gossip": 60, "ddp": 2, "power_sgd": 20}
    jobs = {ALONE: {"method": "alone"}} | TUNED
    timed = [job | {"steps": lengths.get(job["method"]) or job["period"]} for job in jobs.values()]
    found = on_ranks(timed, "--slowness", SLOWNESS, rate="10gbit")
    seconds, sizes = (dict(zip(jobs, column, strict=True)) for column in zip(*found["steps"], strict=True))
    return found["rate"], seconds, sizes, found["averaging"]


def plot(curves, clock, target, rate):
    picture = figure.Figure(figsize=(9.2, 3.8), dpi=110, layout="constrained")
    by_time, by_step = picture.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for name, curve in curves.items():
        steps, losses = curve[1:].T
        width = 2.5 if name == GOSSIP else 1.3
        by_time.semilogx(clock(name, steps), losses, linewidth=width)
        by_step.plot(steps, losses, linewidth=width, label=name)
    for axis in (by_time, by_step):
        axis.axhline(target, color="black", linestyle=":", linewidth=1, label="The loss to reach")
        axis.grid(alpha=0.3)
    by_time.set(xlabel=f"seconds, with 4 ranks sharing {rate / 1e6:.0f} Mbit/s", ylabel="held-out loss")
    by_time.xaxis.set_major_formatter(ticker.ScalarFormatter())
    by_step.set(xlabel="steps", ylim=(None, 2.4))
    by_step.legend()
    picture.savefig(ROOT / "docs" / "time-to-loss.png")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--tune", action="store_true", help="try the grid of settings; stores nothing")
    if parser.parse_args().tune:
        return tune()
    curves, (rate, seconds, sizes, averaging) = mean_curves(), costs()
    target = round(loss_after(TARGET_STEPS, curves[DDP]), 2)

    def clock(name, steps):
        return steps * seconds[name] + averaging * (name == GOSSIP)

    plot(curves, clock, target, rate)
    steps = {name: steps_to(target, curve) for name, curve in curves.items()}
    if math.isinf(steps[GOSSIP]):
        raise SystemExit(f"streamed gossip did not reach a loss of {target} in {STEPS} steps")

    def taken(name):
        reached = f"{steps[name]:.0f}" if steps[name] <= STEPS else f"not there after {STEPS}"
        return f"{reached} steps of {1e3 * seconds[name]:,.0f} ms and {sizes[name] / 1e3:,.0f} kB"

    ours = clock(GOSSIP, steps[GOSSIP])
    link = f"{rate / 1e6:.0f} Mbit/s; a step without communication takes {1e3 * seconds[ALONE]:.0f} ms"
    figures = [Figure(f"{GOSSIP}: time to a loss of {target}", ours, "s", detail=f"{taken(GOSSIP)}; {link}")]
    for name in [name for name in TUNED if name != GOSSIP]:
        theirs, least = clock(name, min(steps[name], STEPS)), {DDP: 4, DILOCO: 1.3}.get(name, 1)
        what = f"{name}: time over streamed gossip's" + ", at least" * math.isinf(steps[name])
        figures.append(Figure(what, theirs / ours, at_least=least, detail=taken(name)))
    equal = {"at_least": 0.9, "listed": False}
    figures.append(Figure("DiLoCo's bytes over streamed gossip's", sizes[DILOCO] / sizes[GOSSIP], **equal))
    for name in [name for name in TUNED if name != DDP]:
        (half, ddp_half), (last, ddp_last) = (
            [loss_after(step, curves[each]) for each in (name, DDP)] for step in (TARGET_STEPS, STEPS)
        )
        early = f"{100 * (half / ddp_half - 1):.1f}% after {TARGET_STEPS}"
        what, detail = f"{name}: loss above DDP's after {STEPS} steps", f"{last:.3f} against {ddp_last:.3f}"
        figures.append(Figure(what, 100 * (last / ddp_last - 1), "%", detail=f"{detail}; {early}"))
    report(__file__, figures)


if __name__ == "__main__":
    main()

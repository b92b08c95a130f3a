"""Gossip against DistributedDataParallel and Decent-DP

An MLP 784-1024-1024-10 with batches of 256 and SGD with momentum, on 4 gloo ranks of one thread each. The
slow link is the loopback of a network namespace, limited to 2 Gbit/s in all by `tc tbf`, so the benchmark
needs Linux and iproute2. DDP and Decent-DP 0.2.3 use 2 MB buckets; Gossip and Decent-DP use their one-peer
exponential graphs. The variants take turns, and each time is the median of 7 runs of 10 steps. "Slowed" adds
a pause of 100 ms to one rank, drawn anew in each step. Memory is the peak of all tensors, less that of
training alone.
"""

import argparse

from benchmarks.common import Figure, peer_python, report
from benchmarks.support.ranks import launch

LABELS = {
    "ddp": "DDP",
    "ddp-fp16": "DDP with its fp16 hook",
    "decent-dp": "Decent-DP",
    "gossip": "Gossip",
    "overlap": "Gossip with overlap",
    "overlap-bf16": "Gossip with overlap and bf16",
    "alone": "no communication",
}


def speedup(setting, times, variant, baseline="ddp", suffix="", **target):
    ours, theirs = times[variant + suffix], times[baseline + suffix]
    what = f"{setting}: {LABELS[variant]}, speed over {LABELS[baseline]}"
    return Figure(what, theirs / ours, detail=f"{1e3 * ours:.0f} ms against {1e3 * theirs:.0f} ms", **target)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="the slow link's targets only; stores nothing")
    quick = parser.parse_args().quick
    python = peer_python("decent-dp", "--no-deps", "decent-dp==0.2.3", "loguru")

    def measure(*arguments, rate=None):
        sizes = ["--steps", 10, "--runs", 5 if quick else 7]
        return launch("benchmarks.support.ddp_steps", *arguments, *sizes, rate=rate, python=python)

    rivals = ["ddp", "decent-dp", "overlap"]
    slowed = [f"{variant}/slowed" for variant in rivals]
    slow = measure(*([*rivals, "overlap-bf16", "alone"] if quick else [*LABELS, *slowed]), rate="2gbit")
    figures = [
        speedup("2 Gbit/s", slow, "overlap", at_least=1.8),
        speedup("2 Gbit/s", slow, "overlap", "decent-dp", at_least=1),
        speedup("2 Gbit/s", slow, "overlap-bf16", at_least=2.3, listed=False),
        speedup("2 Gbit/s", slow, "alone"),
    ]
    if quick:
        print("\n".join(figure.row() for figure in figures))
        return
    figures.insert(2, speedup("2 Gbit/s", slow, "overlap-bf16", "ddp-fp16"))
    figures += [speedup("2 Gbit/s", slow, variant) for variant in ("gossip", "ddp-fp16", "decent-dp")]
    figures += [speedup("2 Gbit/s, slowed", slow, "overlap", rival, "/slowed") for rival in rivals[:2]]
    fast = measure(*rivals, "gossip", "--memory", "gossip", "overlap", "overlap-bf16")
    figures += [speedup("Unlimited", fast, variant, at_least=0.95) for variant in ("overlap", "gossip")]
    figures.append(speedup("Unlimited", fast, "overlap", "decent-dp"))
    for variant, copies in fast["copies"].items():
        figures.append(Figure(f"Extra memory of {LABELS[variant]}", round(copies, 3), "models", at_most=2))
    report(__file__, figures)


if __name__ == "__main__":
    main()

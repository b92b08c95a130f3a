"""Streamed gossip on very slow links

The MLP and the link of the comparison with DistributedDataParallel, but the 4 ranks share 100 or 25 Mbit/s,
without added latency. Gossip has `stream=True` and `period="auto"`, and is timed once it has chosen. It takes
turns with ranks that never talk, and each time is the median of 9 runs of 10 steps. DDP is timed over 2
steps, after 2 others. Memory is the peak of all tensors, the probing of the link included, less that of
training alone; it is measured at 100 Mbit/s, where the fragments are larger. Outer momentum is 0.7.
"""

from benchmarks.common import Figure, report
from benchmarks.support.ranks import launch

LABELS = {"stream-bf16": "bf16", "stream-int8": "int8", "stream-momentum": "int8 and outer momentum"}
TIMED = ["stream-bf16", "stream-momentum"]


def measure(megabits, *arguments):
    return launch("benchmarks.support.ddp_steps", *arguments, rate=f"{megabits}mbit")


def speed(megabits, times):
    ddp, alone = measure(megabits, "ddp-fp16", "--steps", 2, "--runs", 1)["ddp-fp16"], times["alone"]
    for variant in TIMED:
        what, ours = f"{megabits} Mbit/s, {LABELS[variant]}", times[variant]
        detail = f"{1e3 * ours:.0f} ms against {1e3 * alone:.0f} ms, with period {times['periods'][variant]}"
        yield Figure(f"{what}: time over no communication", ours / alone, at_most=1.1, detail=detail)
        detail = f"against {1e3 * ddp:,.0f} ms"
        yield Figure(f"{what}: speed over DDP with its fp16 hook", ddp / ours, at_least=15, detail=detail)


def main():
    variants = ["alone", *TIMED, "--steps", 10, "--runs", 9]
    faster = measure(100, *variants, "--memory", *LABELS)
    figures = [*speed(100, faster), *speed(25, measure(25, *variants))]
    for variant, copies in faster["copies"].items():
        limit = None if variant == "stream-momentum" else 0.5
        figures.append(Figure(f"Extra memory with {LABELS[variant]}", copies, "models", at_most=limit))
    report(__file__, figures)


if __name__ == "__main__":
    main()

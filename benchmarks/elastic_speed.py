"""Elastic training without faults

The perceptron and the 2 Gbit/s link of the comparison with DDP, on 4 ranks and the one-peer exponential
graph. Each time is the median of 7 runs of 10 steps on the slowest rank. An elastic rank never waits, so
where the link is the limit it mixes less often instead, which the last row shows.
"""

from benchmarks.common import Figure, report
from benchmarks.support.ranks import launch


def main():
    sizes = ["--steps", 10, "--runs", 7]
    overlap = launch("benchmarks.support.ddp_steps", "overlap", *sizes, rate="2gbit")["overlap"]
    elastic = launch("torchdec.keep", "-m", "benchmarks.support.elastic_steps", *sizes, rate="2gbit")
    detail = f"{1e3 * elastic['seconds']:.0f} ms against {1e3 * overlap:.0f} ms"
    swapped = f"{elastic['swaps'] / elastic['seconds']:.1f} a second against {1 / overlap:.1f}"
    figures = [
        Figure(
            "Time of a step, over that with overlap",
            elastic["seconds"] / overlap,
            at_most=1.15,
            detail=detail,
        ),
        Figure("Models that a rank mixes in, in each step", elastic["swaps"], "", detail=swapped),
    ]
    report(__file__, figures)


if __name__ == "__main__":
    main()

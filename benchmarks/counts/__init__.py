"""Exact counts of rounds and oracle calls that take too long for the tests: `python -m benchmarks.counts`."""

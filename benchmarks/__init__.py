"""Speed, memory and quality, as ratios to a peer or a baseline in the same run: `python -m benchmarks.NAME`."""

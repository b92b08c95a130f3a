"""Speed, memory and quality, as ratios to a baseline in the same run: `python -m benchmarks.NAME`."""

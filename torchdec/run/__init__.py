"""Whole runs: config, training loop, monitoring, checkpoints and plots."""

"""The parts of reproduce_rates.py."""

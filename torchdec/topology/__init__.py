"""Graphs by name or file, their weights and their spectra. Knows nothing of processes."""

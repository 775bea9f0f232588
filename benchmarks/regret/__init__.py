"""Measures what a wrong learning rate costs each method: `python -m benchmarks.regret --help`."""

"""Compares AutoDrop with other learning-rate schedules: `python -m benchmarks.schedules --help`."""

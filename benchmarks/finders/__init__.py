"""Compares `find_lr` with other ways to find a rate before a run."""

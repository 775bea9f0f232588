"""Tries the run's own first steps at a few rates, puts everything back, and leaves one number."""

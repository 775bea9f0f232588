"""Counts real steps, reads the user's schedule, and sets the rate."""

"""Sees a blow-up, and under `recover` goes back to the last good weights."""

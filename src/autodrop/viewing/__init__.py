"""Reads what a run left on disk, and draws or describes it. Nothing here imports torch."""

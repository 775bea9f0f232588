"""Angles and averages of the weights."""

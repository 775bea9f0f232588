"""Weighted means of the weights, and how they get into the model."""

"""Trials and whole runs on a grid of rates, from which a rule for the rate can be judged without training."""

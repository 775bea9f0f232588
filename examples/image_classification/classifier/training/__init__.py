"""The optimizer, the metrics and the Trainer of the recipes."""

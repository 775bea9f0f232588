"""A study of rules that find the rate by the loss on a few fixed batches: `python -m benchmarks.search --help`."""
